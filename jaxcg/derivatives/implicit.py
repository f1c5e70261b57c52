"""Derivatives of the solution, by the implicit function theorem.

Where a solve has not converged, or a derivative needs a Hessian that is singular or too rough for
the dtype, it is NaN.
"""

import functools
from typing import Any

import jax
from jax import Array, lax

from jaxcg.derivatives import constrained
from jaxcg.derivatives.inverse import Inverse
from jaxcg.derivatives.tangents import Moving, only_if, zero
from jaxcg.drivers import compiled
from jaxcg.drivers.objective import Objective
from jaxcg.finish.site import Site
from jaxcg.linalg import vectors
from jaxcg.linalg.precision import full_precision
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.result import Status
from jaxcg.solver.solve import Solve
from jaxcg.solver.state import SolverState
from jaxcg.spaces.space import Point


@jax.custom_jvp
def run(solve: Solve, objective: Objective, state: SolverState) -> SolverState:
    return compiled.run_whole(solve, objective, state)


@functools.partial(run.defjvp, symbolic_zeros=True)
def _run_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    state = run(*primals)
    moving = Moving.of(state.point, primals[:2], tangents[:2])
    rule = _point_tangent if state.rounds is None else constrained.point_tangent
    with full_precision():
        point_dot = rule(
            primals[0], primals[1], state, moving, state.status == Status.CONVERGED.value
        )
    return state, jax.tree.map(zero, state)._replace(point=point_dot)


def _point_tangent(
    solve: Solve, objective: Objective, state: SolverState, moving: Moving, converged: Array
) -> Point:
    """The gradient stays zero along the free directions."""
    point, space = state.point, solve.problem.space
    tangent, held = space.tangent(point), moving.held()
    # At the minimum f does not feel the free variables move, so this needs no linear solve.
    f_dot = moving.along(lambda objective, space, _, x: space.value(x, objective.value(x)), held)
    gradient = lambda objective, space, _, x: space.gradient_near(point, x, objective.evaluate(x).g)

    def hessian(u: Vector) -> Vector:
        at = functools.partial(gradient, objective, space, None)
        product = jax.jvp(at, (point.x,), (space.lift(point, tangent(u)),))[1]
        return vectors.add(tangent(product), vectors.subtract(u, tangent(u)))

    def residual(u: Vector | None) -> Vector:
        x_dot = held if u is None else vectors.subtract(held, space.lift(point, u))
        return only_if(converged, tangent(moving.along(gradient, x_dot)))

    problem, fixed, at = lax.stop_gradient((solve.current(state).problem, objective, point))
    shift = Inverse.of(Site(problem, at, weak=False), fixed).root(hessian, residual)
    x_dot = vectors.subtract(only_if(converged, held), space.lift(point, shift))
    _, _, g_dot, aux_dot = moving.along(lambda objective, _, __, x: objective.evaluate(x), x_dot)
    return Point(x_dot, only_if(converged, f_dot), g_dot, aux_dot)
