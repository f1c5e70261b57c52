"""Dense BFGS and self-scaled Broyden, and what `auto` chooses."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from cases import quadratic, random_quadratic

import jaxcg
from jaxcg import Bounds
from jaxcg.rules.preconditioners import Dense, Secant


def matrix_after(learner, pairs, n):
    """H, from the identity and past the first update's own scaling."""
    state = learner.init((np.zeros(n),), jnp.asarray(1.0), None)._replace(empty=jnp.asarray(False))
    whole = lambda state: np.array([learner.apply(state, (e,), None)[0] for e in np.eye(n)])
    for s, y in pairs:
        s_bs = s @ np.linalg.solve(whole(state), s)
        state = learner.update(state, Secant((s,), (y,), jnp.asarray(s @ y), 0.0, s_bs), None)
    return whole(state)


def test_one_update_by_hand():
    """With H = I, s = (1, 0) and y = (2, 1): s·y = 2, y·Hy = 5, and v = (1/10, −1/5).

    Self-scaling has h = 5/2, b = 1/2 and a = 1/4, so ρ = 1, θ = 1, σ = 5/4, φ = 0 and τ = 4/5.
    """
    pair = [(np.array([1.0, 0]), np.array([2.0, 1]))]
    np.testing.assert_allclose(matrix_after(Dense(False), pair, 2), [[0.75, -0.5], [-0.5, 1]])
    np.testing.assert_allclose(matrix_after(Dense(True), pair, 2), [[0.75, -0.5], [-0.5, 1]])
    # A third variable, which the step leaves alone, shows τ = σ^(−1/2).
    pair = [(np.array([1.0, 0, 0]), np.array([2.0, 1, 0]))]
    k = 1.25**0.5
    by_hand = [[0.5 + 0.2 * k, -0.4 * k, 0], [-0.4 * k, 0.8 * k, 0], [0, 0, k]]
    np.testing.assert_allclose(matrix_after(Dense(True), pair, 3), by_hand)


@pytest.mark.parametrize("self_scaled", [False, True])
def test_the_matrix_meets_the_secant_equation_and_stays_positive(self_scaled):
    rng = np.random.default_rng(0)
    pairs = [(s, random_quadratic(7, 1e3, k)[0] @ s) for k, s in enumerate(rng.normal(size=(9, 7)))]
    h = matrix_after(Dense(self_scaled), pairs, 7)
    np.testing.assert_allclose(h @ pairs[-1][1], pairs[-1][0], rtol=1e-7)
    np.testing.assert_allclose(h, h.T, atol=1e-12)
    assert np.linalg.eigvalsh(h).min() > 0


def test_bfgs_takes_the_directions_of_the_textbook_formula():
    (a, b), path = random_quadratic(6), [np.zeros(6)]
    note = lambda result: path.append(result.x)
    jaxcg.minimize(quadratic, path[0], (a, b), method="bfgs", gtol=0.0, maxiter=5, callback=note)
    steps, h = np.diff(path, axis=0), None
    for s, x, following in zip(steps, path[1:], steps[1:], strict=False):
        y = a @ s
        h = np.eye(6) * (s @ y) / (y @ y) if h is None else h
        v = np.eye(6) - np.outer(y, s) / (s @ y)
        h = v.T @ h @ v + np.outer(s, s) / (s @ y)
        d = h @ (b - a @ x)
        np.testing.assert_allclose(
            following / np.linalg.norm(following), d / np.linalg.norm(d), 1e-6
        )


def test_float32_in_a_batch_with_bounds_and_a_preconditioner():
    a, b = (v.astype(np.float32) for v in random_quadratic(8, 1e3))
    starts = np.random.default_rng(0).normal(size=(20, 8)).astype(np.float32)
    jacobi = lambda x, v, a, b: v / a.diagonal()
    options = dict(method="ssbroyden", bounds=Bounds(0), preconditioner=jacobi, gtol=1e-4)
    runs = jaxcg.minimize_batch(quadratic, starts, (a, b), strategy="vmap", **options)
    root = np.linalg.cholesky(a.astype(float))
    theirs = scipy.optimize.nnls(root.T, np.linalg.solve(root, b))[0]
    assert runs.success.all() and runs.memory == "dense"
    np.testing.assert_allclose(runs.x, np.broadcast_to(theirs, (20, 8)), atol=1e-4)


def test_complex_variables():
    fun = lambda z: abs(z[0] - (2 - 1j)) ** 2 + 50 * abs(z[1] - 1j * z[0]) ** 2
    result = jaxcg.minimize(fun, np.zeros(2, complex), method="ssbroyden", gtol=1e-9)
    np.testing.assert_allclose(result.x, [2 - 1j, 1 + 2j], atol=1e-8)
