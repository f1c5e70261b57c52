"""From a new gradient to a new direction: inner products, the direction rule, the restart.

With no preconditioner, P is c times the identity, where the power of two c keeps ‖g‖² in range.
The stored direction and products are then c times the paper's, and the stored step is α / c.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.methods import Method
from jaxcg.rules import directions, preconditioners, restarts, vectors
from jaxcg.rules.products import Products, once, over_or
from jaxcg.rules.steps.formulas import Formula
from jaxcg.rules.steps.line import Line
from jaxcg.rules.steps.wolfe import Wolfe
from jaxcg.rules.vectors import Vector
from jaxcg.solver.bounds import Box

Operator = Callable[[Vector, Vector], Vector]  # (x, v) -> Av
_FIRST_MOVE = 0.01  # the first trial changes x by this share of ‖x‖∞


class Point(NamedTuple):
    x: Vector
    f: Array
    g: Vector
    aux: Any = None


class Course(NamedTuple):
    """A direction, and what the next one needs to know."""

    d: Vector
    c: Array
    slope: Array  # g·d
    g_g: Array
    d_d: Array
    since_restart: Array
    restart: Any  # the restart's state
    learned: Any  # the preconditioner's state


class Heading(NamedTuple):
    """A course, and what else its iteration needs."""

    course: Course
    step: Array  # the first trial
    beta: Array
    g_sum: Array  # the 1-norm of the projected gradient
    excess: Array  # the sum of `Pilot.excess` over it


class Move(NamedTuple):
    """The step that led from one point to the next."""

    step: Array
    g_d: Array
    k: Array
    noise: Array  # the change in f that may be rounding error
    stumbled: Array | None = None  # the search failed, and the memory's newest pair gets the blame


@dataclasses.dataclass(frozen=True)
class Pilot:
    """A method, and the problem's parts that bear on its directions."""

    method: Method
    box: Box | None = None
    preconditioner: Operator | None = None
    hessian: Operator | None = None
    # The stopping test's elementwise term, which is summed in the same pass as the products.
    excess: Callable[[Array], Array] = jnp.abs

    @property
    def searches(self) -> bool:
        return not isinstance(self.method.step, Formula)

    @property
    def remembers(self) -> bool:
        """Whether the method is L-BFGS, where Py = s, β = 0 and a restart empties the memory."""
        limited = isinstance(self.method.preconditioner, preconditioners.LimitedMemory)
        return limited and isinstance(self.method.direction, directions.DK)

    def must_forget(self, course: Course) -> Array:
        """Whether a `turn` ended in a restart that has to be followed by `begin`."""
        return (course.since_restart == 0) & self.remembers

    def aim(self, course: Course) -> Array | None:
        """A slope for the search to get under. An empty memory takes its scale from that step."""
        return jnp.where(course.since_restart == 0, 0.1, jnp.inf) if self.remembers else None

    @property
    def _plain(self) -> bool:
        return self.preconditioner is None and self.method.preconditioner is None

    def free(self, point: Point) -> Vector | None:
        return None if self.box is None else self.box.free(point.x, point.g)

    def begin(self, point: Point, only: Vector | None = None) -> Heading:
        """Head along −Pg with nothing remembered, moving `only` some variables if it is given."""
        free = self.free(point)
        projected = vectors.masked(free, point.g)
        g = vectors.masked(only, projected)
        steepest, extent = vectors.largest(g, vectors.masked(only, point.x))
        one = jnp.ones_like(steepest)
        guess = _in_range(over_or(1, jnp.where(extent > 0, extent * _FIRST_MOVE, 1), steepest))
        given, learner = self._given(point.x), self.method.preconditioner
        learned = () if learner is None else learner.init(g, guess, given)

        c = vectors.safe_scale(steepest) if self._plain else one
        pg = (
            vectors.masked(free, given(g))
            if given
            else vectors.scaled(c if self._plain else guess, g)
        )
        terms = lambda g, pg, whole: (g * pg, jnp.abs(whole), self.excess(whole))
        g_g, g_sum, excess = vectors.totals(terms, g, pg, projected)
        d, slope = self._feasible(point, vectors.scaled(-one, pg), -g_g)
        state = restarts.initial_state(self.method.restart)
        course = Course(d, c, slope, g_g, g_g, jnp.zeros((), jnp.int32), state, learned)

        scale, unit = self._units(c, g_g)
        line = Line(
            slope=unit(slope),
            g_g=unit(g_g),
            d_d=unit(g_g),
            scale=scale,
            last=None,
            guess=guess if self._plain else one,
            preconditioned=not self._plain,
            curvature=functools.partial(self._curvature, point.x, d, c, scale / c),
        )
        return Heading(course, self.method.step.propose(line) / c, 0 * one, g_sum, excess)

    def turn(self, old: Course, before: Point, point: Point, move: Move) -> Heading:
        """The next heading, after `move` has led along `old` from `before` to `point`."""
        free = self.free(point)
        g, g0 = vectors.masked(free, point.g), vectors.masked(free, before.g)
        d, y, raw = self._along(old, before, point, move, free)
        s = vectors.scaled(move.step, d)
        learned = self._learn(old.learned, s, y, raw, before, point, move)

        precondition = functools.partial(self._precondition, point.x, free, old.c, learned)
        pg = precondition(g)
        py = s if self.remembers else precondition(vectors.masked(free, y))

        def terms(g: Array, g0: Array, y: Array, pg: Array, py: Array) -> list[Array]:
            return [g * pg, y * pg, g0 * pg, y * py, jnp.abs(g), self.excess(g)]

        g_g, g_y, g_g0, y_y, g_sum, excess = vectors.totals(terms, g, g0, y, pg, py)
        g0_g0 = old.g_g if self._plain or self.remembers else vectors.dot(g0, precondition(g0))
        raw.update(g_g=g_g, g_y=g_y, g_g0=g_g0, y_y=y_y, g0_g0=g0_g0)

        scale, unit = self._units(old.c, old.g_g)
        f, f0 = (value.astype(scale.dtype) * scale * scale for value in (point.f, before.f))
        fields: dict[str, Any] = {name: unit(value) for name, value in raw.items()}
        fields.update(k=move.k, since_restart=old.since_restart + 1, n=vectors.size(g))
        p = Products(f=f, f0=f0, alpha=move.step * old.c, scale=scale, **fields)
        beta, gamma, restart, restart_state = self._coefficients(p, old.restart)

        c = vectors.safe_scale(g_sum) if self._plain else old.c
        rescale = c / old.c if self._plain else jnp.ones_like(c)
        new = vectors.scaled(-rescale, pg)
        for weight, v in ((beta, vectors.masked(free, d)), (gamma, py)):
            if isinstance(weight, jax.Array):
                new = vectors.each(operator.add, new, vectors.scaled(rescale * weight, v))
        slope, d_d = _after(raw, beta, gamma)
        new, slope = self._feasible(point, new, rescale * slope)
        memory = jnp.where(restart, 0, p.since_restart), restart_state, learned
        course = Course(new, c, slope, rescale * g_g, rescale * d_d, *memory)

        line = Line(
            slope=unit(slope / rescale),
            g_g=p.g_g,
            d_d=unit(d_d),
            scale=scale,
            last=p,
            guess=jnp.abs(p.alpha),
            preconditioned=not self._plain,
            curvature=functools.partial(self._curvature, point.x, new, c, scale / c),
        )
        step = self.method.step.propose(line) / c
        return Heading(course, step, beta * jnp.ones_like(c), g_sum, excess)

    def _along(
        self, old: Course, before: Point, point: Point, move: Move, free: Vector | None
    ) -> tuple[Vector, Vector, dict[str, Array]]:
        """The direction that the move took, y, and the products with that direction."""
        d, y = old.d, vectors.subtract(point.g, before.g)
        g_d, g0_d, d_d = move.g_d, old.slope, old.d_d
        if free is not None:
            d, y = _taken(before, point, move.step, free, y)
            g_d, g0_d = vectors.dot(point.g, d), vectors.dot(before.g, d)
            d_d = vectors.dot(d, d) / old.c if self._plain else d_d
        # Wolfe's test keeps the two slopes apart, so their difference loses no digits.
        apart = free is None and isinstance(self.method.step, Wolfe)
        d_y = g_d - g0_d if apart else vectors.dot(d, y)
        return d, y, dict(g_d=g_d, g0_d=g0_d, d_y=d_y, d_d=d_d)

    def _learn(
        self,
        learned: Any,
        s: Vector,
        y: Vector,
        raw: dict[str, Array],
        before: Point,
        point: Point,
        move: Move,
    ) -> Any:
        """The state of the method's preconditioner after the step s."""
        if (learner := self.method.preconditioner) is None:
            return learned
        drop = (before.f - point.f).astype(move.step.dtype)
        misfit = 2 * drop + move.step * (raw["g0_d"] + raw["g_d"])
        misfit = jnp.where(jnp.abs(misfit) > move.noise, misfit, 0)
        s_y = move.step * raw["d_y"]
        if move.stumbled is not None:
            s_y = jnp.where(move.stumbled, 0, s_y)
            learned = learner.step_back(learned, move.stumbled)
        secant = preconditioners.Secant(s, y, s_y, misfit)
        return learner.update(learned, secant, self._given(point.x))

    def _precondition(
        self, x: Vector, free: Vector | None, c: Array, learned: Any, v: Vector
    ) -> Vector:
        given, learner = self._given(x), self.method.preconditioner
        if learner is not None:
            return vectors.masked(free, learner.apply(learned, v, given))
        return vectors.masked(free, given(v)) if given else vectors.scaled(c, v)

    def _coefficients(self, p: Products, state: Any) -> tuple[Any, Array | None, Array, Any]:
        """β and γ after any restart, whether there was one, and the restart's state."""
        if self.remembers:
            return 0.0, None, *restarts.ask(self.method.restart, p, -p.g_g, state)
        answer = self.method.direction(p)
        terms = answer if isinstance(answer, tuple | list) else (answer,)
        terms = [jnp.asarray(term).astype(p.g_g.dtype) for term in terms]
        if len(terms) not in (1, 2) or any(term.shape for term in terms):
            raise TypeError(f"A direction rule must return a scalar β, or (β, γ); got {answer!r}.")
        beta, *third = once(*terms)
        gamma = third[0] if third else None
        slope, d_d = _after(vars(p), beta, gamma)
        asked, state = restarts.ask(self.method.restart, p, slope, state)
        restart = asked | ~jnp.isfinite(slope) | (slope >= 0 if self.searches else slope == 0)
        if self._plain or not self.searches:
            restart |= ~jnp.isfinite(d_d)
        beta, *third = once(*(jnp.where(restart, 0, term) for term in (beta, *third)))
        return beta, third[0] if third else None, restart, state

    def _given(self, x: Vector) -> preconditioners.Given:
        return None if self.preconditioner is None else functools.partial(self.preconditioner, x)

    def _units(self, c: Array, g_g: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The `scale` of `Products`, and the map from a stored product to one of those."""
        if self._plain:
            return c, lambda product: product * c
        scale = vectors.safe_scale(jnp.sqrt(jnp.abs(g_g)))
        return scale, lambda product: product * scale * scale

    def _feasible(self, point: Point, d: Vector, slope: Array) -> tuple[Vector, Array]:
        if self.box is None:
            return d, slope
        d = vectors.masked(self.box.allows(point.x, d), d)
        return d, vectors.dot(point.g, d)

    def _curvature(
        self, x: Vector, d: Vector, c: Array, factor: Array, q: Operator | None
    ) -> Array:
        """d·Qd in the units of `Products`, in which the direction is `factor` times the stored."""
        operator = self.hessian if q is None else q
        assert operator is not None
        d = vectors.scaled(factor, d)
        return vectors.dot(d, operator(x, d))


def _taken(
    before: Point, point: Point, step: Array, free: Vector, y: Vector
) -> tuple[Vector, Vector]:
    """The direction that the projected step took, and y without the variables that stayed held."""
    s = vectors.subtract(point.x, before.x)
    involved = vectors.each(lambda free, s: free | (s != 0), free, s)
    return vectors.scaled(over_or(0, jnp.ones_like(step), step), s), vectors.masked(involved, y)


def _after(p: dict[str, Array], beta: Array, gamma: Array | None) -> tuple[Array, Array]:
    """g·d⁺ and d⁺·P⁻¹d⁺ for d⁺ = −Pg + βd + γPy, with no pass over the vectors."""
    slope = beta * p["g_d"] - p["g_g"]
    d_d = p["g_g"] + beta * (beta * p["d_d"] - 2 * p["g_d"])
    if gamma is not None:
        slope += gamma * p["g_y"]
        d_d += gamma * (gamma * p["y_y"] - 2 * p["g_y"] + 2 * beta * p["d_y"])
    # Cauchy and Schwarz give a floor, for when the sum cancels.
    return slope, jnp.maximum(d_d, slope * over_or(0, slope, p["g_g"]))


def _in_range(step: Array) -> Array:
    tiny = jnp.finfo(step.dtype).tiny
    return jnp.clip(step, 4 * tiny, 0.25 / tiny)
