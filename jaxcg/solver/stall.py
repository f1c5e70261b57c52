"""Detect that the descent has stalled, and handle that in a solve that has only a `gtol`."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import among, first_of
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.iteration import Outcome
from jaxcg.solver.problem import Problem
from jaxcg.solver.result import Cause, Status
from jaxcg.solver.state import STARTS, Move, SolverState

# The descent has stalled after this many steps without a new record, plus a tenth of its
# iterations, because a long solve has long stretches without one.
_IDLE_STEPS = 10
_FAR = 1e3  # x must also exceed the start by this factor, as its unit may simply be huge.


class Records(NamedTuple):
    """The lowest f and ‖g‖₁ since the last fresh start."""

    f: Array
    g: Array
    idle_steps: Array  # consecutive steps that lowered neither

    @classmethod
    def blank(cls, f: Array, dtype: Any) -> "Records":
        return cls(jnp.full_like(f, jnp.inf), jnp.full((), jnp.inf, dtype), jnp.int32(0))

    def after(self, outcome: Outcome, share: float) -> tuple["Records", Array]:
        """The updated records, and whether too many steps have passed without a new one.

        The gradient sets a record only if it shrinks to `share` of the last.
        """
        f, g_sum = outcome.step.point.f, outcome.update.g_sum
        old = xla.select(outcome.step.fresh, self.blank(f, g_sum.dtype), self)
        has_lower_g = g_sum < share * old.g
        idle = jnp.where((f < old.f) | has_lower_g, 0, old.idle_steps + 1)
        patience = _IDLE_STEPS + lax.div(outcome.step.k, jnp.int32(_IDLE_STEPS))
        return Records(
            jnp.minimum(f, old.f), jnp.where(has_lower_g, g_sum, old.g), idle
        ), idle > patience


def is_far(state: SolverState, f: Array) -> Array:
    """Whether x or −f is so large that it must be on its way to infinity."""
    [size] = vectors.largest(state.point.x)
    edge = jnp.maximum(float(jnp.finfo(size.dtype).max) ** 0.5, _FAR * state.finish.start_size)
    return (size > edge) | (f < -float(jnp.finfo(f.dtype).max) / 16)


class RestartState(NamedTuple):
    start_size: Array  # ‖x0‖∞
    records: Records
    stall_f: Array  # the lowest at any stall
    stall_g: Array


@dataclasses.dataclass(frozen=True)
class GradientFinish:
    """At a stall, restart along −Pg for as long as that still lowers f or halves the gradient.

    This is also the interface of a finish. `NewtonFinish` overrides what needs a Hessian.
    """

    problem: Problem

    def init(self, x: Vector, f: Array) -> Any:
        records = Records.blank(f, x[0].dtype)
        return RestartState(vectors.largest(x)[0], records, records.f, records.g)

    def renewed(self, state: SolverState) -> Any:
        """The state for another objective from the same start."""
        return self.init(state.point.x, state.point.f)._replace(start_size=state.finish.start_size)

    def with_scales(self, state: SolverState, wanted: Array) -> SolverState:
        """Hand over to the finish to measure the variables' scales, if it has a Hessian."""
        return state

    def with_test(self, state: SolverState, wanted: Array) -> SolverState:
        """Hand over to the finish to test whether x is a minimum, if it has a Hessian."""
        return state

    def tests(self, state: SolverState) -> Any:
        """Whether the finish is about to test whether x is a minimum."""
        return False

    def cause(self, state: SolverState) -> Any:
        return Cause.UNKNOWN

    def notice(self, state: SolverState, outcome: Outcome, may_settle: Any = True) -> SolverState:
        """The state after an iteration, with its status and what comes next."""
        problem, own, f = self.problem, state.finish, state.point.f
        records, is_idle = own.records.after(outcome, 1)
        is_stalled = xla.once(outcome.is_stuck | (is_idle & problem.method.step.needs.value))
        g_sum = outcome.update.g_sum
        has_improved = (problem.ceiling(f) < problem.wide(own.stall_f)) | (g_sum < own.stall_g / 2)
        is_reference = is_stalled | among(outcome.move, STARTS)
        own = own._replace(
            records=records,
            stall_f=jnp.where(is_reference, jnp.minimum(own.stall_f, f), own.stall_f),
            stall_g=jnp.where(is_stalled, jnp.minimum(own.stall_g, g_sum), own.stall_g),
        )
        status = first_of(
            (state.status != Status.RUNNING.value, state.status),
            (outcome.is_blocked & ~has_improved, Status.SEARCH_FAILED),
            (is_stalled & ~has_improved, Status.PRECISION_LIMIT),
            otherwise=problem.limit(state.counts),
        )
        move = first_of((is_stalled, Move.RESTART), otherwise=state.descent.move)
        return state.with_descent(move=move)._replace(status=status, finish=own)

    def closed(self, state: SolverState, status: Array) -> Array:
        """The final status. A failure at the edge of the float range means that f is unbounded."""
        has_failed = among(status, (Status.PRECISION_LIMIT, Status.SEARCH_FAILED))
        has_run_off = has_failed & (state.counts.nit > 0) & is_far(state, state.point.f)
        return first_of((has_run_off, Status.UNBOUNDED), otherwise=status)
