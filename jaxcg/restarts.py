"""Restarts, for `Method(restart=...)`. Any function `(p, slope) -> bool` is one too."""

from jaxcg.rules.restarts import AnyOf, Every, Never, Powell, Quadratic, Uphill

__all__ = [
    "AnyOf",
    "Every",
    "Never",
    "Powell",
    "Quadratic",
    "Uphill",
]
