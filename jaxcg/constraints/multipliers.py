"""What changes between the rounds of a constrained solve: λ, ρ and the constraints' scales."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.constraints.lagrangian import Limits, Parts
from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import among, first_of, in_range, over_or
from jaxcg.linalg.vectors import Vector

_FIRST_PENALTY = 10.0  # times f's slope over c's squared: the first round ends about a tenth off
_WANTED_FALL = 0.25  # of r in a round (Powell, 1969)
_GROWTH = 10.0  # of ρ, after a smaller fall
_NO_FALL = 0.9  # r has as good as stood still; the second time, ρ grows by the square of that
_STRETCH = 2.0  # the longest step of λ, in ρr, that cannot diverge on a convex problem
_WAY_OFF = 10.0  # times the record violation: a tenfold ρ would not be enough
_STIFF = 1e-3  # the share of the forces that rounding error in ρr may be, before it hides f
_ROUNDINGS = 4  # in c, from its own terms and from x


class Stage(enum.IntEnum):
    """What a round is for."""

    OPENING = 0  # one evaluation, from which ρ is chosen
    USUAL = 1
    LAST = 2  # rounding keeps the violation above ctol, so there will be no other
    RESTORING = 3  # minimises the scaled violation
    LEAST = 4  # minimises it unscaled
    SQP = 5  # one search, along the step of a quadratic model
    SETTLED = 6  # a usual one after those, which goes straight to the finish


class Scales(NamedTuple):
    """The constraints' sizes, as measured at x."""

    x: Vector
    slopes: Array  # the change in c when x moves by its own size
    level: Array  # that change and |c|, which stands for the unit of c
    size: Array  # the largest slope or violation so far
    noise: Array  # the rounding error of c

    def measured(self, x: Vector, slopes: Array, parts: Parts, eps: float) -> "Scales":
        known = jnp.where(vectors.largest(x)[0] > 0, slopes, 0)  # x = 0 has no size
        size = jnp.maximum(self.size, jnp.maximum(known, parts.violation))
        level = known + jnp.abs(parts.c)
        return Scales(x, slopes, level, size, _ROUNDINGS * eps * level)


class Progress(NamedTuple):
    """Of the round that is under way."""

    first_nit: Array
    decrease: Array
    recent_decrease: Array


class OuterState(NamedTuple):
    """What one round hands to the next. `force` is the change in f when x moves by its own size."""

    multipliers: Array
    root_penalty: Array
    unit: Array  # of c, for which ρ was chosen
    residual: Array  # r after the last round
    step: Array  # the last change in λ, over ρ
    anchor: Vector  # where the last round that helped ended
    scales: Scales
    stage: Array
    rounds: Array
    idle_rounds: Array  # in a row
    retries: Array  # for want of a stiffer ρ
    relaxations: Array
    first_force: Array
    least_force: Array  # what f's curvature gives where its gradient vanishes, if that is known
    progress: Progress
    ending: Array  # the status with which the round has ended
    was_feasible: Array  # at any iterate
    unmet: Array  # whether the solve has ended short of ctol
    model: Any = None  # SQP's

    @classmethod
    def blank(cls, x: Vector, zeros: Array) -> "OuterState":
        count, zero = jnp.zeros((), jnp.int32), jnp.zeros((), zeros.dtype)
        stage, progress = first_of(otherwise=Stage.OPENING), Progress(count, zero, zero)
        scales = Scales(x, zeros, zeros, zeros, zeros)
        return cls(
            multipliers=zeros,
            root_penalty=zeros,
            unit=zeros + 1,
            residual=zeros,
            step=zeros,
            anchor=x,
            scales=scales,
            stage=stage,
            rounds=count,
            idle_rounds=count,
            retries=count,
            relaxations=count,
            first_force=zero,
            least_force=zero,
            progress=progress,
            ending=count,
            was_feasible=jnp.asarray(False),
            unmet=jnp.asarray(False),
        )

    def having_seen(self, parts: Parts, ctol: Array) -> "OuterState":
        feasible = jnp.all((parts.violation <= ctol) & (ctol < jnp.inf))  # c's size may overflow
        return self._replace(was_feasible=self.was_feasible | feasible)

    def opened(self, x: Vector, parts: Parts, force: Array) -> "OuterState":
        """A first ρ, from the scales of f and c. Where they are in doubt, it errs low."""
        force = _positive(force, _positive(jnp.abs(parts.f).astype(force.dtype), 1))
        unit = self._unit(parts)
        share = force / unit.size**0.5  # of each constraint, if their normals are at right angles
        root = jnp.sqrt(_FIRST_PENALTY * share) / unit
        root *= _GROWTH ** (self.retries / 2).astype(root.dtype)  # not the same way again
        warm = (self.stage == Stage.OPENING.value) & (self.root_penalty > 0)
        new = self._replace(root_penalty=jnp.where(warm, self.root_penalty, root), anchor=x)
        usual = first_of(otherwise=Stage.USUAL)
        new = new._replace(first_force=force, unit=unit)
        return new._replace(residual=unit, stage=usual, idle_rounds=jnp.int32(0))

    def balanced(self, parts: Parts) -> "OuterState":
        """ρ shared out by the constraints' sizes here: those at a rough start were chance."""
        change = jnp.clip(self.unit / self._unit(parts), 1 / _GROWTH, _GROWTH)
        root = self.root_penalty * (change / vectors.spread((change,))[0])
        return self._replace(root_penalty=root, unit=self._unit(parts))

    def _unit(self, parts: Parts) -> Array:
        return in_range(_positive(jnp.maximum(self.scales.slopes, jnp.abs(parts.excess)), 1))

    def updated(self, x: Vector, parts: Parts, tolerance: Array) -> "OuterState":
        """The next λ and, if r has not fallen enough, a larger ρ for those still unmet."""
        r, root = parts.residual, self.root_penalty
        unit, unmet = in_range(jnp.maximum(self.scales.size, abs(r))), abs(r) > tolerance
        fall = xla.once(over_or(1, *vectors.largest((r / unit,), (self.residual / unit,))))
        idle, raised = (fall > _NO_FALL) | ~jnp.any(unmet), (fall > _WANTED_FALL) & unmet
        growth = jnp.where(idle & (self.idle_rounds > 0), _GROWTH, _GROWTH**0.5).astype(r.dtype)
        # The dual's gradient is r, so two rounds give a step after Barzilai and Borwein (1988).
        s, y = root * self.step, root * (self.residual - r)
        secant = over_or(1, jnp.sum(s * s), jnp.sum(s * y))
        stretch = jnp.where(jnp.any(raised) | ~(secant > 1), 1, jnp.minimum(secant, _STRETCH))
        further = parts.multipliers + (stretch - 1) * root * (root * r)
        same_sign = jnp.sign(further) == jnp.sign(parts.multipliers)
        return self._replace(
            multipliers=jnp.where(same_sign, further, parts.multipliers),
            root_penalty=jnp.where(raised, growth * root, root),
            residual=r,
            step=jnp.where(jnp.any(raised), 0, stretch * r),
            anchor=xla.select(fall < 1, x, self.anchor),
            idle_rounds=jnp.where(idle, self.idle_rounds + 1, 0),
        )

    @property
    def restores(self) -> Array:
        """Whether the round minimises the violation alone."""
        return among(self.stage, (Stage.RESTORING, Stage.LEAST))

    @property
    def record(self) -> Array:
        """The most that each constraint has been off, or could be expected to be."""
        return jnp.maximum(self.scales.size, jnp.abs(self.residual))

    def is_way_off(self, parts: Parts) -> Array:
        return jnp.any(parts.violation > _WAY_OFF * self.record)

    def stiffened(self, much: Array) -> "OuterState":
        growth = jnp.where(much, _GROWTH, _GROWTH**0.5).astype(self.root_penalty.dtype)
        return self._replace(root_penalty=growth * self.root_penalty)

    def stiffest(self, limits: Limits, multipliers: Array, force: Array, f: Array) -> Array:
        """The largest √ρ whose rounding error is slight beside the forces, or 0 for any."""
        forces = force + self.least_force + jnp.sum(jnp.abs(multipliers) * self.scales.slopes)
        # Where f cannot show a move of x's size, x has to be free to go further.
        shown = jnp.minimum(over_or(1, forces, limits.eps * jnp.abs(f).astype(force.dtype)), 1)
        most = jnp.sqrt(forces) * jnp.sqrt(shown * (_STIFF / limits.eps))
        return over_or(0, most, self.scales.slopes)

    def relaxed(self, limits: Limits, parts: Parts, force: Array) -> "OuterState":
        """A lower ρ where its rounding error may have hidden a slope of f along the constraints."""
        multipliers = parts.multipliers
        blur = self.root_penalty * (self.root_penalty * self.scales.noise)
        real = jnp.where(jnp.abs(multipliers) > blur, multipliers, 0)
        times = over_or(0, self.root_penalty, self.stiffest(limits, real, force, parts.f))
        near = limits.binds(multipliers) | (parts.excess >= -2 * self.scales.noise)
        stiff = near & (force > 0) & (times > 1)
        root = self.root_penalty / jnp.where(stiff, times * _GROWTH**0.5, 1)
        # What such a ρ has made of λ is rounding error too.
        new = self._replace(multipliers=jnp.where(stiff, 0, multipliers), root_penalty=root)
        new = new._replace(relaxations=self.relaxations + 1)
        return new._replace(residual=self.scales.size, idle_rounds=jnp.int32(0))

    def restoring(self, parts: Parts) -> "OuterState":
        """The violation alone: first with each constraint in its own unit, then as users see it."""
        last, size = self.restores, self.scales.size
        unit = jnp.where(last | (size == 0), jnp.max(parts.violation), size)
        return self._replace(
            multipliers=jnp.zeros_like(self.multipliers),
            root_penalty=1 / in_range(jnp.where(unit > 0, unit, 1)),
            stage=first_of((last, Stage.LEAST), otherwise=Stage.RESTORING),
        )


def _positive(value: Array, otherwise: Any) -> Array:
    return jnp.where(value > 0, value, otherwise)
