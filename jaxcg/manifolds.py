"""The manifolds that `minimize` takes as `manifold=`. Each reads its sizes from x0."""

from jaxcg.spaces.custom import Custom
from jaxcg.spaces.positive_definite import PositiveDefinite
from jaxcg.spaces.sphere import Sphere
from jaxcg.spaces.stiefel import Grassmann, Stiefel

__all__ = ["Custom", "Grassmann", "PositiveDefinite", "Sphere", "Stiefel"]
