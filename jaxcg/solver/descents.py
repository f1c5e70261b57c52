"""From a new gradient to a new direction. A `Method` resolves to one descent.

With no preconditioner, P is c times the identity, where the power of two c keeps ‖g‖² in range.
The stored direction and products are then c times the paper's, and the stored step is α / c.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import in_range, over_or, safe_scale
from jaxcg.linalg.vectors import Vector
from jaxcg.methods import Method
from jaxcg.rules import directions, preconditioners, restarts
from jaxcg.rules.products import Products
from jaxcg.rules.steps.line import Line, first_trial
from jaxcg.solver.geometries import Geometry
from jaxcg.solver.objective import Objective, Operator
from jaxcg.solver.state import DescentState, Point

FIRST_MOVE = 0.01  # of ‖x‖∞: a first trial so short cannot leap onto a plateau
_FIRST_SLOPE = 0.1  # an empty memory takes its scale from the first step, so that is near exact
# A step that no rule can divide by zero on. It stands in where there is no last one.
_NO_STEP = dict(g_y=1, g_d=0, d_y=1, g0_g0=1, g0_d=-1, y_y=1, d_d=1, g_g0=0, alpha=1)


class AcceptedStep(NamedTuple):
    """The step that led from one point to the next. A `fresh` one has length 0."""

    before: Point
    point: Point
    step: Array
    g_d: Array
    k: Array
    noise: Array  # the change in f that may be rounding error
    fresh: Array  # head along −Pg
    forget: Array  # and empty the memory
    failed: Any = False  # the search failed, and the descent is to recover
    wanted: Any = True  # False in a lane whose memory must stay as it is


class Direction(NamedTuple):
    """A descent's answer."""

    state: DescentState
    step: Array  # the first trial
    beta: Array
    restarted: Array
    g_sum: Array  # the 1-norm of the gradient that counts
    excess: Array  # the sum of `excess` over it
    finite: Array  # whether x is, at a fresh start


class Descent(Protocol):
    """The owner of the direction, its memory and its recovery from a failed search."""

    def init(self, like: Vector) -> DescentState:
        """A state for a fresh step to fill."""

    def update(self, old: DescentState, move: AcceptedStep, excess: Any) -> Direction:
        """The next direction. `excess` is an elementwise term, summed in the same pass."""

    def recovers(self, state: DescentState) -> Any:
        """Whether a failed search along this direction is worth another from the same memory."""

    def must_forget(self, direction: Direction) -> Any:
        """Whether the direction is void, and a restart has to follow."""

    def target_slope(self, state: DescentState) -> Array | None:
        """A slope for the search to get under."""

    @property
    def learns_scale(self) -> bool:
        """Whether `rescale` does anything."""

    def rescale(self, state: DescentState, when: Array, diagonal: Vector) -> DescentState:
        """Start the memory again from this inverse Hessian."""


def resolve(method: Method, geometry: Geometry, objective: Objective) -> Descent:
    """With a secant memory Py = s, which makes the β of `DK` zero."""
    secant = isinstance(
        method.preconditioner, preconditioners.LimitedMemory | preconditioners.Dense
    )
    kind = QuasiNewton if secant and isinstance(method.direction, directions.DK) else Conjugate
    return kind(method, geometry, objective)


@dataclasses.dataclass(frozen=True)
class Conjugate(Descent):
    """d⁺ = −θPg + βd + γPy, from a direction rule and a restart."""

    method: Method
    geometry: Geometry
    objective: Objective

    def init(self, like: Vector) -> DescentState:
        zero, learner = jnp.zeros((), like[0].dtype), self.method.preconditioner
        memory = () if learner is None else learner.init(like, zero + 1, self._given(like))
        scalars = zero + 1, zero, zero, zero, jnp.zeros((), jnp.int32)
        restart = restarts.initial_state(self.method.restart)
        return DescentState(vectors.filled(like, 0), *scalars, restart, memory)

    def recovers(self, state: DescentState) -> Any:
        return False

    def must_forget(self, direction: Direction) -> Any:
        return False

    def target_slope(self, state: DescentState) -> Array | None:
        return None

    @property
    def learns_scale(self) -> bool:
        return self.method.preconditioner is not None and self.objective.preconditioner is None

    def rescale(self, state: DescentState, when: Array, diagonal: Vector) -> DescentState:
        if not self.learns_scale:
            return state
        memory = self.method.preconditioner.reset(state.memory, when, diagonal, None)
        return state._replace(memory=memory, since_restart=jnp.where(when, 0, state.since_restart))

    def update(self, old: DescentState, move: AcceptedStep, excess: Any) -> Direction:
        point, fresh = move.point, move.fresh
        free, g = self.geometry.free(point), self.geometry.gradient(point)
        c0, guess, extent = xla.when(fresh, lambda: self._opening(point.x, g), (old.scale,) * 3)
        d, y, raw = self._step_taken(old, move)
        memory, pg = self._learn(old.memory, move, d, y, raw, g, c0, guess)
        precondition = functools.partial(self._precondition, point.x, free, c0, memory)
        y, pg = vectors.masked(free, y), vectors.masked(free, pg)
        g0 = move.before.g if free is None else vectors.subtract(g, y)
        py = self._py(precondition, y, vectors.scaled(move.step, d))

        def terms(g: Array, g0: Array, y: Array, pg: Array, py: Array) -> list[Array]:
            return [g * pg, y * pg, g0 * pg, y * py, jnp.abs(g), excess(g)]

        g_g, g_y, g_g0, y_y, g_sum, excess_sum = vectors.totals(terms, g, g0, y, pg, py)
        raw.update(g_g=g_g, g_y=g_y, g_g0=g_g0, y_y=y_y, g0_g0=self._g0_g0(old, g0, precondition))
        scale, unit = self._units(c0, jnp.where(fresh, g_g, old.g_g))
        p = self._products(old, move, {k: unit(v) for k, v in raw.items()}, c0, scale)
        (beta, gamma, theta), restart, restart_state = self._terms(p, old.restart, fresh)

        c = safe_scale(g_sum) if self._plain else c0
        rescale = c / c0 if self._plain else jnp.ones_like(c)
        new = vectors.scaled(-(rescale * theta), pg)
        for weight, v in ((beta, vectors.masked(free, d)), (gamma, py)):
            if isinstance(weight, jax.Array):
                v = vectors.each(lambda v: jnp.where(fresh, 0, v), v)
                new = vectors.add(new, vectors.scaled(rescale * weight, v))
        slope, d_d = xla.select(fresh, (-g_g, g_g), _after(raw, beta, gamma, theta))
        new, slope = self.geometry.feasible(point, new, rescale * slope)
        # A memory that a fresh start keeps does not count as empty.
        kept = jnp.where(move.forget, 0, jnp.minimum(old.since_restart, 1))
        since_restart = jnp.where(fresh, kept, jnp.where(restart, 0, p.since_restart))
        restart_state = xla.select(
            fresh, restarts.initial_state(self.method.restart), restart_state
        )
        scalars = c, slope, rescale * g_g, rescale * d_d, since_restart

        line = Line(
            slope=unit(slope / rescale),
            g_g=p.g_g,
            d_d=unit(d_d),
            scale=scale,
            fresh=fresh,
            last=p,
            guess=jnp.where(fresh, guess if self._plain else 1, jnp.abs(p.alpha)),
            preconditioned=not self._plain,
            curvature=functools.partial(self._curvature, point.x, new, scale / c),
        )
        state, step = (
            DescentState(new, *scalars, restart_state, memory),
            self._first_trial(line),
        )
        shown = beta * jnp.ones_like(c), restart & ~fresh, g_sum, excess_sum, jnp.isfinite(extent)
        return Direction(state, step / c, *shown)

    @property
    def _plain(self) -> bool:
        return self.objective.preconditioner is None and self.method.preconditioner is None

    def _opening(self, x: Vector, g: Vector) -> tuple[Array, Array, Array]:
        """c, a cautious multiple of −g for a first trial, and ‖x‖∞."""
        steepest, extent = vectors.largest(g, x)
        guess = in_range(over_or(1, jnp.where(extent > 0, extent * FIRST_MOVE, 1), steepest))
        return safe_scale(steepest) if self._plain else jnp.ones_like(guess), guess, extent

    def _step_taken(self, old: DescentState, move: AcceptedStep) -> tuple[Vector, Vector, Any]:
        """The direction that the step took, y, and the products with that direction."""
        before, point = move.before, move.point
        if bent := self.geometry.bent_step(before, point, move.step):
            d, y = bent
            g0_d, d_y = vectors.dot(self.geometry.gradient(before), d), vectors.dot(d, y)
            d_d = vectors.dot(d, d) / old.scale if self._plain else old.d_d
            return d, y, dict(g_d=g0_d + d_y, g0_d=g0_d, d_y=d_y, d_d=d_d)
        d, y = old.d, vectors.subtract(point.g, before.g)
        # Where the two slopes are kept apart, their difference loses no digits.
        d_y = move.g_d - old.slope if self.method.step.needs.wolfe else vectors.dot(d, y)
        return d, y, dict(g_d=move.g_d, g0_d=old.slope, d_y=d_y, d_d=old.d_d)

    def _learn(
        self,
        memory: Any,
        move: AcceptedStep,
        d: Vector,
        y: Vector,
        raw: dict[str, Array],
        g: Vector,
        c: Array,
        guess: Array,
    ) -> tuple[Any, Vector]:
        """The learned preconditioner's state after the step, and Pg."""
        x, step = move.point.x, move.step
        if (learner := self.method.preconditioner) is None:
            return memory, self._precondition(x, None, c, memory, g)
        drop = (move.before.f - move.point.f).astype(step.dtype)
        misfit = 2 * drop + step * (raw["g0_d"] + raw["g_d"])
        misfit = jnp.where(jnp.abs(misfit) > move.noise, misfit, 0)
        s_y = jnp.where(move.wanted & ~(move.fresh | move.failed), step * raw["d_y"], 0)
        s, s_bs = vectors.scaled(step, d), -step * (step * raw["g0_d"])
        straight = self.geometry.free(move.point) is None
        secant = preconditioners.Secant(s, y, s_y, misfit, s_bs, move.failed, move.wanted, straight)
        forget, diagonal = move.forget & move.wanted, vectors.filled(g, guess)
        return learner.advance(memory, secant, forget, diagonal, g, self._given(x))

    def _precondition(
        self, x: Vector, free: Vector | None, c: Array, memory: Any, v: Vector
    ) -> Vector:
        given, learner = self._given(x), self.method.preconditioner
        if learner is not None:
            return vectors.masked(free, learner.apply(memory, v, given))
        return vectors.masked(free, given(v)) if given else vectors.scaled(c, v)

    def _first_trial(self, line: Line) -> Array:
        return self.method.step.propose(line)

    def _py(self, precondition: Any, y: Vector, s: Vector) -> Vector:
        return precondition(y)

    def _g0_g0(self, old: DescentState, g0: Vector, precondition: Any) -> Array:
        return old.g_g if self._plain else vectors.dot(g0, precondition(g0))

    def _products(
        self, old: DescentState, move: AcceptedStep, fields: dict[str, Any], c: Array, scale: Array
    ) -> Products:
        fields.update(alpha=move.step * c)
        fields |= {k: jnp.where(move.fresh, v, fields[k]) for k, v in _NO_STEP.items()}
        f, f0 = (at.f.astype(scale.dtype) * scale * scale for at in (move.point, move.before))
        fields.update(k=move.k, since_restart=old.since_restart + 1, n=vectors.size(old.d))
        return Products(f=f, f0=f0, scale=scale, **fields)

    def _terms(self, p: Products, state: Any, fresh: Array) -> tuple[Any, Array, Any]:
        """β, γ and θ after any restart, whether there was one, and the restart's state."""
        terms = xla.once(directions.as_terms(self.method.direction(p), p.g_g.dtype))
        slope, d_d = _after(vars(p), *directions.Terms(**terms))
        asked, state = restarts.ask(self.method.restart, p, slope, state)
        searches = self.method.step.needs.search
        restart = asked | ~jnp.isfinite(slope) | (slope >= 0 if searches else slope == 0)
        if self._plain or not searches:
            restart |= ~jnp.isfinite(d_d)
        steepest = dict(beta=0, gamma=0, theta=1)
        terms = {name: jnp.where(restart | fresh, steepest[name], t) for name, t in terms.items()}
        return directions.Terms(**xla.once(terms)), restart, state

    def _given(self, x: Vector) -> preconditioners.Given:
        own = self.objective.preconditioner
        return None if own is None else functools.partial(own, x)

    def _units(self, c: Array, g_g: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The `scale` of `Products`, and the map from a stored product to one of those."""
        if self._plain:
            return c, lambda product: product * c
        scale = safe_scale(jnp.sqrt(jnp.abs(g_g)))
        return scale, lambda product: product * scale * scale

    def _curvature(self, x: Vector, d: Vector, factor: Array, q: Operator | None) -> Array:
        """d·Qd in the units of `Products`, in which the direction is `factor` times the stored."""
        d = vectors.scaled(factor, d)
        return vectors.dot(d, (self.objective.hessian if q is None else q)(x, d))


class QuasiNewton(Conjugate):
    """d⁺ = −Pg, where P is a limited or a dense memory. A restart empties it."""

    def recovers(self, state: DescentState) -> Any:
        # In a narrow valley, a fresh start along −g could not find the way again.
        return state.since_restart > 0

    def must_forget(self, direction: Direction) -> Any:
        return direction.restarted

    def target_slope(self, state: DescentState) -> Array:
        return jnp.where(state.since_restart == 0, _FIRST_SLOPE, jnp.inf)

    def _first_trial(self, line: Line) -> Array:
        step = super()._first_trial(line)
        if self.method.preconditioner != preconditioners.Dense(self_scaled=True):
            return step
        # Self-scaling only ever enlarges H, so a unit step is mostly too long.
        ratio = first_trial("ratio", line)
        return jnp.where(ratio > 0, jnp.minimum(step, ratio), step)

    def _py(self, precondition: Any, y: Vector, s: Vector) -> Vector:
        return s

    def _g0_g0(self, old: DescentState, g0: Vector, precondition: Any) -> Array:
        return old.g_g

    def _terms(self, p: Products, state: Any, fresh: Array) -> tuple[Any, Array, Any]:
        return directions.Terms(0), *restarts.ask(self.method.restart, p, -p.g_g, state)


def _after(p: dict[str, Array], beta: Any, gamma: Any, theta: Any) -> tuple[Array, Array]:
    """g·d⁺ and d⁺·P⁻¹d⁺, with no pass over the vectors. A term that is no array is absent."""
    slope, d_d = -theta * p["g_g"], theta * theta * p["g_g"]
    if not isinstance(beta, jax.Array):
        return slope, d_d
    slope += beta * p["g_d"]
    d_d += beta * (beta * p["d_d"] - 2 * theta * p["g_d"])
    if isinstance(gamma, jax.Array):
        slope += gamma * p["g_y"]
        d_d += gamma * (gamma * p["y_y"] - 2 * theta * p["g_y"] + 2 * beta * p["d_y"])
    # Cauchy and Schwarz give a floor, for when the sum cancels.
    return slope, jnp.maximum(d_d, slope * over_or(0, slope, p["g_g"]))
