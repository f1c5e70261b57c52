"""Assemble a `Solve` from its parts. `minimize`, the SciPy front and the optax front share this."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp

from jaxcg import methods
from jaxcg.finish.handover import finish_for
from jaxcg.linalg.packing import Packing
from jaxcg.methods import Method
from jaxcg.multilevel import measurement
from jaxcg.rules import settings
from jaxcg.solver.criteria import Criteria
from jaxcg.solver.problem import Problem
from jaxcg.solver.solve import Solve
from jaxcg.spaces.space import Space


def build_solve(
    method: Method,
    packing: Packing,
    criteria: Criteria,
    space: Space,
    *,
    bind: Callable[[Method], Method] = lambda method: method,
    checks: Sequence[Any] = (),
    outer: Any = None,
    multilevel: Sequence[bool] | None = None,
    fit: Any = None,
    report: Any = None,
    history: int = 0,
    **problem_fields: Any,
) -> Solve:
    """Check that the parts suit each other, and join them.

    Args:
        method: The method, whose numbers are converted to the working dtype here.
        packing: The layout of x.
        criteria: The tolerances and limits.
        space: The points that are allowed.
        bind: Puts the user's own functions into the method, after that conversion.
        checks: Further conditions on traced settings. If one is false, the solve is invalid.
        outer: The outer iteration of a constrained solve.
        multilevel: For the multilevel preconditioner, whether each array lies on a manifold.
        fit: Levenberg-Marquardt, if it is to run before the method.
        report: As in `Solve`.
        history: The number of iterations to record.
        **problem_fields: The remaining fields of `Problem`.
    """
    if (space.box is not None or outer is not None) and not method.step.needs.search:
        raise ValueError(
            'constraints, bounds and l1 need a method with a search, such as "auto" or "cg". So '
            "does fixed, where it holds only a part of an array."
        )
    method = methods.fitted(method, packing.size, packing.dtype)
    checks = [*checks, *criteria.checks(), space.is_valid(), outer is None or outer.is_valid()]
    valid = functools.reduce(jnp.logical_and, checks, settings.all_valid(method))
    problem = Problem(bind(method), space, criteria, packing, valid, **problem_fields)
    if multilevel is not None:
        problem = measurement.added_to(problem, tied=multilevel)
    return Solve(problem, finish_for, outer, report, history, fit=fit)
