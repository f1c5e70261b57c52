"""The compiled solve for one call's functions and shapes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcg.methods import Method
from jaxcg.rules import settings, vectors
from jaxcg.rules.steps.formulas import Formula
from jaxcg.solver import implicit, staging
from jaxcg.solver.bounds import Box
from jaxcg.solver.course import Point
from jaxcg.solver.given import Tracing, is_users
from jaxcg.solver.objective import Objective
from jaxcg.solver.result import Result
from jaxcg.solver.solve import MOST, Solve, Tally, fitted
from jaxcg.solver.space import Space
from jaxcg.solver.variables import Variables


class Shape(NamedTuple):
    """The options that shape the program."""

    x_tree: Any
    x_types: tuple[Any, ...]
    has_aux: bool
    norm: float
    history: int


class Inputs(NamedTuple):
    """The options that do not."""

    x0: list[Any]
    data: list[Any]
    bounds: tuple[list[Any], list[Any]] | None
    gtol: Any
    maxiter: Any
    maxfev: Any
    listener: Any = None
    wanted: Any = None  # False for a lane that only pads a batch


class Call(NamedTuple):
    """One call of `minimize`, checked."""

    flat: staging.Flat  # of a `Given`
    variables: Variables
    shape: Shape
    inputs: Inputs

    def compiled(self, report: Callable[..., Array]) -> tuple[Callable[..., Result], Any]:
        """`run(constants, inputs)`, and the constants. Its x and jac are lists of arrays.

        `run` refers to no function of the user's, so that the cache keeps none alive.
        """

        def build() -> tuple[Callable[..., Result], Any]:
            space = Space.of(self.variables.arrays)
            tracing = Tracing(self.flat, self.variables, space, self.shape.has_aux)
            programs, constants = tracing.programs()
            forward = isinstance(self.flat.rebuild(self.flat.data).jac, str)
            run = functools.partial(_run, programs, forward, space, self.shape, report)
            return jax.jit(run), constants

        return staging.remembered(self.flat, self.shape, build)


def _run(
    programs: dict[str, Any],
    forward: bool,
    space: Space,
    shape: Shape,
    report: Callable[..., Array],
    constants: dict[str, Any],
    inputs: Inputs,
) -> Result:
    bound = {name: Partial(p, constants[name], inputs.data) for name, p in programs.items()}
    objective = Objective(bound.get("fun"), bound.get("both"), bound.get("preconditioner"), forward)
    x0 = space.vector(inputs.x0)
    n = vectors.size(x0)

    method = fitted(bound["method"](), space, n)
    checks: list[Any] = [
        settings.all_valid(method),
        True if inputs.wanted is None else inputs.wanted,
    ]
    own = (bound[str(index)] for index in range(len(bound)))
    method = jax.tree.map(lambda r: next(own) if is_users(r) else r, method, is_leaf=is_users)
    maxiter = _count(_default_maxiter(method, n) if inputs.maxiter is None else inputs.maxiter)
    checks.append(maxiter >= 0)
    box = gtol = maxfev = tell = None
    if inputs.bounds is not None:
        require_search(method)
        box = Box.of(*inputs.bounds, space)
        checks.append(box.is_valid())
    if inputs.gtol is not None:
        gtol = jnp.asarray(inputs.gtol).astype(space.dtype)
        checks.append(gtol >= 0)
    if inputs.maxfev is not None:
        maxfev = _count(inputs.maxfev)
        checks.append(maxfev >= 1)
    if inputs.listener is not None:
        tell = Partial(functools.partial(_tell, report, space), inputs.listener)

    valid = functools.reduce(jnp.logical_and, checks)
    limits = gtol, maxiter, maxfev
    solve = Solve(objective, method, box, *limits, valid, tell, space, shape.norm, shape.history)
    result = _result(space, *implicit.run(solve, x0))
    if tell is not None:
        report(inputs.listener, jax.lax.stop_gradient(result), last=True)
    return result


def require_search(method: Method) -> None:
    if isinstance(method.step, Formula):
        raise ValueError('bounds need a method with a search, such as "auto" or "cg".')


def _default_maxiter(method: Method, n: int) -> int:
    """Steps with no search are about as slow as gradient descent, so they get more."""
    return min(max(200 * n, 200_000 if isinstance(method.step, Formula) else 20_000), MOST)


def _result(space: Space, point: Point, tally: Tally) -> Result:
    x, jac = space.arrays(point.x), space.arrays(point.g, gradient=True)
    counts = tally.nit, tally.nfev, tally.njev
    return Result(x, point.f, jac, *counts, tally.status, point.aux, tally.history)


def _tell(report: Any, space: Space, listener: Array, point: Point, tally: Tally) -> Array:
    return report(listener, _result(space, point, tally), last=False)


def _count(limit: Any) -> Array:
    limit = jnp.asarray(limit)
    if jnp.issubdtype(limit.dtype, jnp.floating):
        return jnp.where(limit >= 0, jnp.minimum(limit, 2e9), -1).astype(jnp.int32)
    return (jnp.minimum(limit, MOST) if limit.dtype.itemsize >= 4 else limit).astype(jnp.int32)
