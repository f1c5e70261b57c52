"""Least squares: the objective, its Jacobian, and the Levenberg-Marquardt descent."""
