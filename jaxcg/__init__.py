"""Nonlinear conjugate gradient minimisation for JAX."""

from jaxcg import directions, methods, preconditioners, restarts, steps
from jaxcg.api.minimize import minimize
from jaxcg.methods import Method
from jaxcg.solver.bounds import Bounds
from jaxcg.solver.result import Result, Status

__all__ = [
    "Bounds",
    "Method",
    "Result",
    "Status",
    "directions",
    "methods",
    "minimize",
    "preconditioners",
    "restarts",
    "steps",
]
