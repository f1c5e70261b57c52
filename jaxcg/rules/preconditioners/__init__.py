"""Estimates of the inverse Hessian that are learned from the steps s and gradient changes y.

Where the user gives a preconditioner too, it arrives as `given` and replaces the diagonal.
"""

from jaxcg.rules.preconditioners.by_size import BySize, Cost
from jaxcg.rules.preconditioners.dense import Dense
from jaxcg.rules.preconditioners.diagonal import Diagonal
from jaxcg.rules.preconditioners.limited_memory import LimitedMemory
from jaxcg.rules.preconditioners.protocol import Given, Preconditioner, Secant

__all__ = [
    "BySize",
    "Cost",
    "Dense",
    "Diagonal",
    "Given",
    "LimitedMemory",
    "Preconditioner",
    "Secant",
]
