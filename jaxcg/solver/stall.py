"""Noticing that progress has stopped, and the finish of a solve that only a `gtol` can end."""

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

_IDLE_STEPS = 10  # and a tenth of the iterations: a long solve has long spells with no record
_FAR = 1e3  # times the start: a variable whose unit is huge is not on its way to infinity


class Records(NamedTuple):
    """The lowest f and ‖g‖₁ since the last fresh start."""

    f: Array
    g: Array
    idle_steps: Array  # in a row, that lowered neither

    @classmethod
    def blank(cls, f: Array, dtype: Any) -> "Records":
        return cls(jnp.full_like(f, jnp.inf), jnp.full((), jnp.inf, dtype), jnp.int32(0))

    def after(self, outcome: Outcome, share: float) -> tuple["Records", Array]:
        """The new ones, and whether none has been set for too long. One of g needs this `share`."""
        f, g_sum = outcome.step.point.f, outcome.update.g_sum
        old = xla.select(outcome.step.fresh, self.blank(f, g_sum.dtype), self)
        lower_g = g_sum < share * old.g
        idle = jnp.where((f < old.f) | lower_g, 0, old.idle_steps + 1)
        patience = _IDLE_STEPS + lax.div(outcome.step.k, jnp.int32(_IDLE_STEPS))
        return Records(
            jnp.minimum(f, old.f), jnp.where(lower_g, g_sum, old.g), idle
        ), idle > patience


def is_far(state: SolverState, f: Array) -> Array:
    """Whether x or f has left for infinity."""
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
    """At a stall, start again along −Pg, for as long as that still lowers f or halves g."""

    problem: Problem

    def init(self, x: Vector, f: Array) -> Any:
        records = Records.blank(f, x[0].dtype)
        return RestartState(vectors.largest(x)[0], records, records.f, records.g)

    def renewed(self, state: SolverState) -> Any:
        """The state for another objective from the same start."""
        return self.init(state.point.x, state.point.f)._replace(start_size=state.finish.start_size)

    def with_scales(self, state: SolverState, wanted: Array) -> SolverState:
        """The state that asks the Hessian for the variables' scales, if it can."""
        return state

    def with_test(self, state: SolverState, wanted: Array) -> SolverState:
        """The state that asks the Hessian if x is a minimum, if it can."""
        return state

    def tests(self, state: SolverState) -> Any:
        """Whether it is about to ask the Hessian if x is a minimum."""
        return False

    def cause(self, state: SolverState) -> Any:
        return Cause.UNKNOWN

    def notice(self, state: SolverState, outcome: Outcome, may_settle: Any = True) -> SolverState:
        """The state after an iteration, with its status and what comes next."""
        problem, own, f = self.problem, state.finish, state.point.f
        records, idle = own.records.after(outcome, 1)
        stalled = xla.once(outcome.stuck | (idle & problem.method.step.needs.value))
        g_sum = outcome.update.g_sum
        helped = (problem.ceiling(f) < problem.wide(own.stall_f)) | (g_sum < own.stall_g / 2)
        noted = stalled | among(outcome.move, STARTS)
        own = own._replace(
            records=records,
            stall_f=jnp.where(noted, jnp.minimum(own.stall_f, f), own.stall_f),
            stall_g=jnp.where(stalled, jnp.minimum(own.stall_g, g_sum), own.stall_g),
        )
        status = first_of(
            (state.status != Status.RUNNING.value, state.status),
            (outcome.blocked & ~helped, Status.SEARCH_FAILED),
            (stalled & ~helped, Status.PRECISION_LIMIT),
            otherwise=problem.limit(state.counts),
        )
        move = first_of((stalled, Move.RESTART), otherwise=state.descent.move)
        return state.with_descent(move=move)._replace(status=status, finish=own)

    def closed(self, state: SolverState, status: Array) -> Array:
        """A failure at the edge of the range is unbounded."""
        doubtful = among(status, (Status.PRECISION_LIMIT, Status.SEARCH_FAILED))
        gone = doubtful & (state.counts.nit > 0) & is_far(state, state.point.f)
        return first_of((gone, Status.UNBOUNDED), otherwise=status)
