"""Learned preconditioners, for `Method(preconditioner=...)`."""

from jaxcg.rules.preconditioners import Diagonal, LimitedMemory

__all__ = [
    "Diagonal",
    "LimitedMemory",
]
