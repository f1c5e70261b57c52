"""The Hessian of f, for the finish, derivatives, `covariance` and the multilevel preconditioner."""
