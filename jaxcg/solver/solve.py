"""A solve: three machines that take turns, and `ask` and `tell` over them all.

    request = solve.ask(task, state)      # None if the task needs no evaluation
    state = solve.tell(task, state, request, reply)

`task(state)` says which piece of work is next. The compiled driver knows the order of the tasks,
so it calls their pieces directly, each in a loop of its own.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import among, first_of
from jaxcg.linalg.vectors import Vector
from jaxcg.rules.settings import static
from jaxcg.solver.iteration import Iteration, Outcome
from jaxcg.solver.line_search import LineSearch, SearchState
from jaxcg.solver.problem import Problem
from jaxcg.solver.result import History, Status
from jaxcg.solver.state import FRESH, Counts, Request, SolverState, Turn
from jaxcg.spaces.space import Point


class Task(enum.IntEnum):
    OPEN = 0  # a search whose rule needs a value or a product first
    TRY = 1  # a trial, and the end of the iteration if it is the last
    FINISH = 2  # a whole run of Newton's method, which calls the objective itself
    SURVEY = 3  # a value of the constraints or a row of their Jacobian
    UPDATE = 4  # the multipliers and the penalty
    PROBE = 5  # a product for the multilevel preconditioner


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solve:
    """Everything about a solve but its state and its objective.

    Attributes:
        finish_for: Makes the machine that judges a stall, from a `Problem`.
        rounds: The machine of the constraints, or None.
        report: `(solve, state)` -> the iteration after which to call it again, or −1 to stop.
        fit: The machine of Levenberg-Marquardt, or None.
    """

    problem: Problem
    finish_for: Callable[[Problem], Any] = static()
    rounds: Any = None
    report: Callable[["Solve", SolverState], Array] | None = None
    history: int = static(0)
    fit: Any = dataclasses.field(default=None, kw_only=True, metadata={"static": True})

    @property
    def iteration(self) -> Iteration:
        return Iteration(self.problem)

    @property
    def finish(self) -> Any:
        return self.finish_for(self.problem)

    @property
    def penalty(self) -> Any:
        """What a driver must add to f before it replies, or None."""
        return None

    def current(self, state: SolverState) -> "Solve":
        """The solve whose descent and finish act now: with constraints, that of this round."""
        now = self
        if (machine := self.problem.multilevel) is not None:
            now = dataclasses.replace(self, problem=machine.measured(self.problem, state))
        return now if self.rounds is None else self.rounds.subproblem(now, state.rounds)

    def init(self, x0: Vector, outputs: tuple[Any, Any]) -> SolverState:
        """The state before any evaluation. `outputs` has the types of f and aux."""
        problem = self.problem
        f, aux = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), outputs)
        # XLA would take seconds to fold the first evaluation of a large constant start.
        x = jax.lax.optimization_barrier(xla.select(problem.valid, problem.space.nearest(x0), x0))
        count, rows = jnp.zeros((), jnp.int32), functools.partial(jnp.zeros, self.history)
        state = SolverState(
            status=first_of(otherwise=Status.RUNNING),
            turn=first_of(otherwise=Turn.DESCENT),
            point=Point(x, f, vectors.filled(x, 0), aux),
            counts=Counts(*[count] * 5),
            descent=self.iteration.init(x, f),
            finish=self.finish.init(x, f),
            rounds=None,
            history=History(rows(f.dtype), *[rows(x[0].dtype)] * 3) if self.history else None,
            next_report=None if self.report is None else count + 1,
            multilevel=problem.multilevel and problem.multilevel.init(x),
        )
        state = state if self.fit is None else self.fit.init(state)
        return state if self.rounds is None else self.rounds.init(self, state)

    def task(self, state: SolverState) -> Array:
        own, needs = state.descent, self.problem.method.step.needs
        opens = (needs.probe or needs.hessian) and own.search.done & ~among(own.move, FRESH)
        surveys = self.rounds and self.rounds.survey(self, state).goes_on(state.rounds.survey)
        return first_of(
            (state.multilevel is not None and state.turn == Turn.MULTILEVEL.value, Task.PROBE),
            (state.turn == Turn.FINISH.value, Task.FINISH),
            (False if surveys is None else surveys, Task.SURVEY),
            (state.turn == Turn.CONSTRAINTS.value, Task.UPDATE),
            (opens, Task.OPEN),
            otherwise=Task.TRY,
        )

    def ask(self, task: Task, state: SolverState) -> Request | None:
        now = self.current(state)
        match task:
            case Task.OPEN:
                return now.iteration.line(state).opening()
            case Task.TRY:
                line = now.iteration.line(state)
                return line.ask(_opened(line, state))
            case Task.SURVEY:
                return self.rounds.survey(self, state).ask(state.rounds.survey)
            case Task.PROBE:
                return now.problem.multilevel.ask(now.problem, state)
        return None

    def tell(self, task: Task, state: SolverState, request: Any, reply: Any) -> SolverState:
        now = self.current(state)
        match task:
            case Task.OPEN:
                line = now.iteration.line(state)
                return state.with_descent(search=line.start(line.first_trial(request, reply)))
            case Task.TRY:
                line, point = now.iteration.line(state), now.valued(reply)
                search = line.tell(_opened(line, state), point, now.budget(state))
                state = state.with_descent(search=search)
                return xla.when(search.done, lambda: now.accept(state, point), state)
            case Task.FINISH:
                return now.resumed(state, reply)
            case Task.SURVEY:
                survey = self.rounds.survey(self, state).tell(state.rounds.survey, reply)
                return state._replace(rounds=state.rounds._replace(survey=survey))
            case Task.PROBE:
                return now.problem.multilevel.tell(now.problem, state, request, reply)
        return self.rounds.update(self, state, self.rounds.survey(self, state))

    def valued(self, point: Point) -> Point:
        """A driver's reply, with what the space adds to f."""
        return point._replace(f=self.problem.space.value(point.x, point.f), g=xla.once(point.g))

    def budget(self, state: SolverState) -> Any:
        """The evaluations that this search may take."""
        return self.iteration.budget(state.counts)

    def accept(self, state: SolverState, point: Point, wanted: Any = True) -> SolverState:
        """End the iteration whose search has led to `point`, in lanes where that is `wanted`."""
        point = point._replace(x=xla.select(wanted, point.x, state.point.x))
        new, outcome = self.iteration.accept(state, point, wanted)
        new = self._reported(self._noticed(state, new, outcome), outcome.is_iteration & wanted)
        if (machine := self.problem.multilevel) is not None:
            new = machine.notice(self.problem, new, outcome)
        if self.fit is not None:
            new = self.fit.notice(self.problem, new)
        # x, the memory and the history mask their own writes, which saves a pass over each.
        history = self._recorded(new, state.descent.direction.scale, outcome)
        direction = state.descent.direction._replace(memory=new.descent.direction.memory)
        kept = state.with_descent(direction=direction)._replace(
            point=state.point._replace(x=point.x)
        )
        return xla.select(wanted, new, kept)._replace(history=history)

    def stepped(self, state: SolverState, moved: Array) -> SolverState:
        """Record and report an iteration that has `moved` x by a whole step, with no search."""
        if state.history is not None:
            index = jnp.where(moved, state.counts.nit - 1, self.history)
            row = state.point.f, self.problem.gradient_norm(state.point), 1, 0
            pairs = zip(state.history, row, strict=True)
            history = History(*(column.at[index].set(v, mode="drop") for column, v in pairs))
            state = state._replace(history=history)
        return self._reported(state, moved)

    def resumed(self, state: SolverState, finished: Any) -> SolverState:
        """The state after a run of Newton's method."""
        state = self.finish.resumed(state, finished)
        return state if self.fit is None else self.fit.reviewed(self, state)

    def close(self, state: SolverState) -> SolverState:
        """The state as a result shows it."""
        nit = state.counts.nit
        if (history := state.history) is not None:
            rows = jnp.arange(self.history, dtype=jnp.int32)
            last = jnp.minimum(rows, jnp.maximum(nit - 1, 0))
            beta = jnp.where(rows < nit, history.beta, 0)
            history = History(history.fun[last], history.grad_norm[last], history.step, beta)
        return state._replace(status=self.finish.closed(state, state.status), history=history)

    def _noticed(self, old: SolverState, new: SolverState, outcome: Outcome) -> SolverState:
        """The state once the other machines have seen the iteration."""
        return self.finish.notice(new, outcome)

    def _shown(self, point: Point) -> Array:
        """The value that users see."""
        return point.f

    def _recorded(self, state: SolverState, scale: Array, outcome: Outcome) -> History | None:
        """The history with this iteration's row. Until there is one, the first holds the start."""
        if state.history is None:
            return None
        nit, step, wanted = state.counts.nit, outcome.step.step, outcome.step.wanted
        index = jnp.where(
            (outcome.is_iteration | (nit == 0)) & wanted, jnp.maximum(nit - 1, 0), self.history
        )
        # β belongs to the new direction, and so to the next row.
        places = index, index, index, jnp.where(wanted, nit, self.history)
        norm = self.problem.gradient_norm(state.point)
        row = self._shown(state.point), norm, step * scale, outcome.update.beta
        columns = zip(state.history, places, row, strict=True)
        return History(*(column.at[i].set(v, mode="drop") for column, i, v in columns))

    def _reported(self, state: SolverState, moved: Array) -> SolverState:
        report, due = self.report, state.next_report
        if report is None or due is None:
            return state
        due = _alone(state.status, due)
        due = jax.lax.cond(
            moved & (state.counts.nit >= due), lambda: report(self, state), lambda: due
        )
        stop = (due < 0) & (state.status != Status.CONVERGED.value)
        status = first_of((stop, Status.STOPPED), otherwise=state.status)
        return state._replace(status=status, next_report=due)


def _opened(line: LineSearch, state: SolverState) -> SearchState:
    search = state.descent.search
    return xla.select(search.done, line.start(line.first), search)


@jax.custom_batching.custom_vmap
def _alone(lane: Array, value: Array) -> Array:
    return value


@_alone.def_vmap
def _refuse_lanes(*_: Any) -> Any:
    raise ValueError(
        "callback and progress do not work under vmap, because the host cannot stop one lane. "
        "Use history=, or minimize_batch(..., progress=True)."
    )
