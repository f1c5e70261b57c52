"""Vectors, linear solves, and every workaround for XLA."""
