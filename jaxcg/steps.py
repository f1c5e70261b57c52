"""Step rules, for `Method(step=...)`."""

from jaxcg.rules.steps.custom import Custom
from jaxcg.rules.steps.formulas import ChenChen, ShiShen, SunZhang
from jaxcg.rules.steps.values import Armijo, Goldstein
from jaxcg.rules.steps.wolfe import ApproximateWolfe, GeneralizedWolfe, StrongWolfe, WeakWolfe

__all__ = [
    "ApproximateWolfe",
    "Armijo",
    "ChenChen",
    "Custom",
    "GeneralizedWolfe",
    "Goldstein",
    "ShiShen",
    "StrongWolfe",
    "SunZhang",
    "WeakWolfe",
]
