"""Derivatives through constraints, against closed forms and a dense solve of the conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import random_quadratic

import jaxcg
from jaxcg import Constraint

CHEAP = dict(method="cg", gtol=1e-10, ctol=1e-11)


def assert_close(ours, theirs, atol=1e-7):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=atol), ours, theirs)


@pytest.mark.slow
def test_a_projection_onto_a_ball_within_bounds_to_second_order():
    def ours(p):
        target, radius, floor = p[:3], p[3], p[4]
        result = jaxcg.minimize(
            lambda x: jnp.sum((x - target) ** 2) / 2,
            np.zeros(3),
            constraints=[Constraint(lambda x: x @ x, upper=radius**2), Constraint(jnp.sum, -9)],
            bounds=jaxcg.Bounds(jnp.array([floor, -9, -9])),
            **CHEAP,
        )
        return jnp.hstack([result.x, result.fun, *result.multipliers])

    def exact(p):
        target, radius, floor = p[:3], p[3], p[4]
        shrink = jnp.sqrt(radius**2 - floor**2) / jnp.linalg.norm(target[1:])
        x = jnp.append(floor, shrink * target[1:])
        return jnp.hstack([x, jnp.sum((x - target) ** 2) / 2, (1 / shrink - 1) / 2, 0])

    def two_orders(f):
        first = lambda p: (jax.jacrev(f)(p),) * 2
        return jax.jit(jax.jacfwd(first, has_aux=True))(np.array([-1, 2, 3, 1.5, 0.4]))

    assert_close(two_orders(ours), two_orders(exact))


@pytest.mark.slow
def test_many_variables_in_float32_with_respect_to_the_constraints_matrix():
    rng, (a, b) = np.random.default_rng(0), random_quadratic(80, 20)
    rows, sides, weights = rng.normal(size=(5, 80)), rng.normal(size=5), rng.normal(size=80)

    def ours(b, rows, sides):
        f = lambda x, b, rows: x @ np.float32(a) @ x / 2 - b @ x
        equal = Constraint(lambda x, b, rows: rows @ x, sides, sides)
        return weights @ jaxcg.minimize(f, np.zeros(80, "f"), (b, rows), constraints=equal).x

    def exact(b, rows, sides):
        matrix = jnp.block([[a, rows.T], [rows, jnp.zeros((5, 5))]])
        return weights @ jnp.linalg.solve(matrix, jnp.append(b, sides))[:80]

    slopes = lambda f, *args: jax.jit(jax.grad(f, (0, 1, 2)))(*args)
    single = map(np.float32, (b, rows, sides))
    assert_close(slopes(ours, *single), slopes(exact, b, rows, sides), atol=2e-3)


@pytest.mark.slow
def test_what_the_conditions_do_not_determine_is_nan():
    @jax.jit
    def slopes(target, curvature, rows, lower, upper):
        """Of x[0] and of fun, with respect to the target and the lower limits."""

        def solution(target, lower):
            f = lambda x: curvature @ (x - target) ** 2 / 2
            limits = Constraint(lambda x: rows @ x, lower, lower + upper)
            result = jaxcg.minimize(f, np.ones(2), constraints=limits, **CHEAP)
            return result.x[0], result.fun

        return jax.jacrev(solution, (0, 1))(target, lower)

    def case(curvature, rows, lower, width):
        return slopes(*(np.array(v, float) for v in ([1, 1], curvature, rows, lower, width)))

    (x_target, x_lower), (f_target, f_lower) = case([1, 1], [[1, 1], [2, 2]], [4, 8], [0, 0])
    assert_close((x_target, f_target), (np.array([0.5, -0.5]), np.array([-1, -1])))
    assert np.isnan(x_lower).all() and np.isnan(f_lower).all()  # of redundant constraints

    (x_target, _), (_, f_lower) = case([1, 1], [[1, 1], [0, 1]], [2, -5], [9, 9])
    assert np.isnan(x_target).all() and not f_lower.any()  # it only touches its limit

    (_, x_lower), (_, f_lower) = case([0, 1], [[0, 1], [0, 1]], [3, -5], [0, 9])
    assert np.isnan(x_lower[0]) and np.isclose(f_lower[0], 2)  # x[0] is not unique

    (x_target, _), (f_target, _) = case([1, 1], [[1, 1], [1, 1]], [4, 6], [1, 1])
    assert np.isnan(x_target).all() and np.isnan(f_target).all()  # no point is feasible


@pytest.mark.slow
def test_second_derivatives_where_the_hessian_is_constant():
    free = lambda a: jaxcg.minimize(lambda x: jnp.sum((x - a) ** 2), jnp.zeros(2)).x[0] ** 2

    def tied(a):
        total = jaxcg.Constraint(jnp.sum, a, a)
        return jaxcg.minimize(lambda x: jnp.sum(x**2), jnp.zeros(2), constraints=total).x[0] ** 2

    assert abs(jax.jit(jax.hessian(free))(0.7) - 2) < 1e-6
    assert abs(jax.jit(jax.hessian(tied))(0.7) - 0.5) < 1e-6
