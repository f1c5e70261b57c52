"""`Squares`: an objective that is made of residuals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.linalg import vectors
from jaxcg.rules.settings import Requirement, Scalar, choose, part, positive, settings, static

# Each is ρ(z), where z is the square of a residual in units of `f_scale`.
LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1),
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),  # 2(√(1 + z) − 1) without cancellation
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


class Weighted(NamedTuple):
    """The flat residuals times constant weights. With the linear loss, the weights are 1."""

    for_steps: Array  # weighted by √ρ′, as in iteratively reweighted least squares
    for_errors: Array  # weighted by the root of the loss's curvature, as in SciPy


@settings
class Squares:
    """An objective: half the sum of the squares of `residual(x, *args)`.

    With a robust loss ρ it is the sum of `f_scale`² ρ((r / `f_scale`)²) / 2, as in SciPy.

    >>> float(Squares(lambda x: {"a": x - 1, "b": 2j * x})(3.0))
    20.0

    Attributes:
        residual: Returns any pytree of arrays. The real and the imaginary part of a complex entry
            count as two residuals.
        loss: "linear", "huber", "soft_l1", "cauchy" or "arctan".
        f_scale: The size of residual beyond which a robust loss reduces the weight.
    """

    residual: Callable[..., Any] = part()
    loss: str = static("linear")
    f_scale: Scalar = 1.0

    def __post_init__(self) -> None:
        if not callable(self.residual) or isinstance(self.residual, Squares):
            raise TypeError(
                f"residual must be a function (x, *args) -> residuals, not {self.residual!r}."
            )
        names = {name.replace("_", "-"): name for name in LOSSES}
        self.__dict__.update(loss=names[choose("loss", self.loss, names)])

    def requirements(self) -> list[Requirement]:
        is_valid = np.ndim(self.f_scale) == 0 and positive(self.f_scale)
        return [(is_valid, "an f_scale that is one positive, finite number")]

    def __call__(self, x: Any, *args: Any) -> Array:
        parts = self._real_parts(x, args)
        if self.loss == "linear":
            return sum(jnp.sum(r**2) for r in parts) / 2  # type: ignore[return-value]
        total = sum(jnp.sum(LOSSES[self.loss]((r / self.f_scale) ** 2)) for r in parts)
        # A traced f_scale could not be checked, so an invalid one makes the value NaN.
        return jnp.where(self.f_scale > 0, total * self.f_scale * self.f_scale / 2, jnp.nan)

    def _weighted(self, x: Any, args: tuple[Any, ...], dtype: Any) -> Weighted:
        r = vectors.ravel(tuple(part.astype(dtype) for part in self._real_parts(x, args)))
        if self.loss == "linear":
            return Weighted(r, r)
        z = lax.stop_gradient((r / self.f_scale) ** 2).astype(dtype)
        derivative = jax.grad(lambda z: jnp.sum(LOSSES[self.loss](z)))
        slope, curvature = jax.jvp(derivative, (z,), (2 * z,))
        return Weighted(*(r * jnp.sqrt(jnp.maximum(w, 0)) for w in (slope, slope + curvature)))

    def _real_parts(self, x: Any, args: tuple[Any, ...]) -> list[Array]:
        parts = []
        for leaf in map(jnp.asarray, jax.tree.leaves(self.residual(x, *args))):
            leaf = leaf.astype(jnp.promote_types(leaf.dtype, jnp.float32))
            parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
        if all(0 in part.shape for part in parts):
            raise ValueError(
                "The residual has no entries, so there is nothing to fit. Check that the function "
                "returns its arrays, and that the data are not empty."
            )
        return parts
