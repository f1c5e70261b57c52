"""The quadratic model of SQP: a Jacobian and an inverse Hessian, both learned from the steps.

Arrays here are flat. Each row of the Jacobian is measured in the metric of the inverse Hessian H,
in which its squared length is the change in c for a unit of its multiplier.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import qp, varying
from jaxcg.linalg.precision import full
from jaxcg.linalg.scalars import over_or

_STALE = 0.2  # of a step's length: a row that has missed by more is not worth a secant update
_DAMPING = 0.2  # the least share of the expected curvature that an update keeps (Powell, 1978)
_SINGULAR = 1e3  # the multipliers' step over the violation, for rows that contradict each other


class Step(NamedTuple):
    d: Array
    push: Array  # H⁻¹d
    multipliers: Array  # of the constraints, and then of any bounds
    norms: Array  # of the Jacobian's rows
    elastic: Array  # whether the linearised constraints could not all be met


class Model(NamedTuple):
    """At x, with the step that it has proposed from there."""

    x: Array
    g: Array
    c: Array
    jacobian: Array
    exact: Array  # the rows that were measured at x
    inverse: Array
    updates: Array  # that the inverse has had, or −1 before it has a scale
    step: Step

    @classmethod
    def blank(cls, x: Array, c: Array, bounded: bool) -> "Model":
        zeros = lambda *shape: jnp.zeros(shape, x.dtype)
        step = Step(x, x, zeros(c.size + x.size * bounded), c, jnp.asarray(False))
        jacobian, inverse = zeros(c.size, x.size), zeros(x.size, x.size)
        return cls(x, x, c, jacobian, c != 0, inverse, jnp.int32(-1), step)

    def stale(self, x: Array, c: Array, excess: Array) -> Array:
        """The rows that the step to x has shown to be wrong, by enough to matter."""
        s, pushed, miss = self._secant(x, c)
        reach = self.step.norms * jnp.sqrt(jnp.abs(_times(s, pushed)))
        return ~(jnp.abs(miss) <= _STALE * jnp.maximum(reach, -excess))

    def moved(
        self, x: Array, g: Array, c: Array, pull: tuple[Array, Array], rows: Array, exact: Array
    ) -> "Model":
        """The model at x, where the `exact` ones of the `rows` were measured.

        `pull` is some λ and Jᵀλ at x. That product, and the change in c, mend the other rows
        (Broyden, 1965; Schlenkrich, Griewank and Walther, 2010).
        """
        (s, pushed, miss), (weights, pulled) = self._secant(x, c), pull
        jacobian = self.jacobian + jnp.outer(miss, over_or(0, pushed, _times(s, pushed)))
        jacobian = jnp.where(exact[:, None], rows, jacobian)
        # Shares from the Jacobian's own range keep redundant rows redundant.
        guessed = _times(jnp.where(exact, 0, weights), jacobian)
        shares = jnp.where(exact, 0, _times(jacobian, _times(self.inverse, guessed)))
        shares = over_or(0, shares, _times(shares, weights))
        jacobian += jnp.outer(shares, pulled - _times(weights, jacobian))
        y = (g - self.g) + (pulled - _times(weights, self.jacobian))
        inverse, updates = self._learned(s, pushed, y)
        exact |= self.exact & jnp.all(s == 0)
        return Model(x, g, c, jacobian, exact, inverse, updates, self.step)

    def proposing(self, lower: Array, upper: Array) -> "Model":
        """The model with its step. The limits are those of c, and then of any bounded x."""
        m, bounded = self.c.size, lower.size > self.c.size
        forward = lambda d: jnp.concatenate([_times(self.jacobian, d), d][: 1 + bounded])
        back = lambda mu: _times(mu[:m], self.jacobian) + (mu[m:] if bounded else 0)
        jh = _times(self.jacobian, self.inverse)
        matrix = _times(jh, self.jacobian.T)
        if bounded:
            matrix = jnp.block([[matrix, jh], [jh.T, self.inverse]])
        norms = jnp.sqrt(jnp.maximum(jnp.diagonal(matrix), 0))
        unit, at = over_or(0, 1.0, norms), jnp.concatenate([self.c, self.x][: 1 + bounded])
        low = jnp.where(norms > 0, (lower - at) * unit, -jnp.inf)
        high = jnp.where(norms > 0, (upper - at) * unit, jnp.inf)
        matrix, free = unit[:, None] * matrix * unit, unit * forward(-_times(self.inverse, self.g))
        active, elastic = _regularised(matrix, free, low, high, norms * self.step.multipliers, m)

        push = -(self.g + back(unit * active.multipliers))
        d = _times(self.inverse, push)
        # One refinement takes out the regularisation, and the cancellation in `push`.
        misses = unit * forward(d) - jnp.where(active.side > 0, high, low)
        more = unit * jnp.where(elastic, 0, active.correction(misses))
        d, push = d - _times(self.inverse, back(more)), push - back(more)
        if bounded:  # a bound is met exactly
            held, walls = active.side[m:], (lower[m:] - self.x, upper[m:] - self.x)
            d = jnp.where(held < 0, walls[0], jnp.where(held > 0, walls[1], jnp.clip(d, *walls)))
        multipliers = unit * active.multipliers + more
        sound = ~elastic & ((multipliers * active.side > 0) | (lower == upper))
        step = Step(d, push, jnp.where(sound, multipliers, 0), norms[:m], elastic)
        return self._replace(step=step)

    def _secant(self, x: Array, c: Array) -> tuple[Array, Array, Array]:
        """The step s to x, H⁻¹s, and the change in c that the Jacobian has missed."""
        s, (d, push, *_) = x - self.x, self.step
        pushed = over_or(0, _times(s, push), _times(d, push)) * push
        return s, pushed, c - self.c - _times(self.jacobian, s)

    def _learned(self, s: Array, pushed: Array, y: Array) -> tuple[Array, Array]:
        """The damped BFGS update. The first one also sets the scale (Shanno and Phua, 1978)."""
        s_y, y_y = _times(s, y), _times(y, _times(self.inverse, y))
        scale = jnp.where((self.updates == 0) & (s_y > 0), over_or(1, s_y, y_y), 1)
        inverse, pushed = scale * self.inverse, pushed / scale
        s_s = _times(s, pushed)
        kept = jnp.where(s_y < _DAMPING * s_s, over_or(0, (1 - _DAMPING) * s_s, s_s - s_y), 1)
        y = kept * y + (1 - kept) * pushed
        s_y, h_y = _times(s, y), _times(inverse, y)
        half = (1 + over_or(0, _times(y, h_y), s_y)) / 2 * s - h_y
        change = jnp.outer(over_or(0, s, s_y), half)
        sound = (s_s > 0) & (s_y > 0) & (self.updates >= 0)
        inverse = jnp.where(sound, inverse + (change + change.T), self.inverse)
        return inverse, self.updates + jnp.int32(sound)


def _regularised(
    matrix: Array, free: Array, low: Array, high: Array, last: Array, m: int
) -> tuple[qp.ActiveSet, Array]:
    """The active set, and whether the first m rows had to be made elastic.

    A slight pull towards the `last` multipliers lets redundant rows share their force. Where rows
    contradict each other, they become a quadratic penalty instead.
    """
    slight, soft = float(jnp.finfo(free.dtype).eps) ** 0.5, jnp.arange(free.size) < m
    values = free - _times(matrix, last)
    violation = jnp.max(jnp.abs(values - jnp.clip(values + last, low, high)))
    most = min(_SINGULAR, 0.1 / slight) * (violation + slight * jnp.max(jnp.abs(last)))

    def attempt(carry: tuple[Array, qp.ActiveSet]) -> tuple[Array, qp.ActiveSet]:
        elastic = carry[0] > 0
        ridge = jnp.where(elastic & soft, 1, slight).astype(free.dtype)
        pulled = free + jnp.where(elastic, 0, slight * last)
        return carry[0] + 1, qp.solve(matrix + jnp.diag(ridge), pulled, low, high)

    fails = lambda active: jnp.max(jnp.abs(active.multipliers - last)) > most
    goes_on = lambda c: (c[0] == 0) | ((c[0] == 1) & fails(c[1]))
    start = jnp.int32(0), qp.ActiveSet(matrix, free, free)
    attempts, active = varying.while_loop(goes_on, attempt, start)
    return active, attempts > 1


def _times(a: Array, b: Array) -> Array:
    if a.ndim == 1 and b.ndim == 2:
        return jnp.sum(a[:, None] * b, 0)
    return jnp.sum(a * b, -1) if b.ndim == 1 else full(jnp.matmul, a, b)
