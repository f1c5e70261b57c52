"""Noticing a stall, measuring the curvature there, and the verdict."""
