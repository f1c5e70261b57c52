"""Derivatives of a minimum, and its inverse Hessian."""
