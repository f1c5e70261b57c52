"""The dense factorisation and linear CG, on explicit matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg.finish import krylov
from jaxcg.linalg import vectors
from jaxcg.linalg.cg import LinearCG
from jaxcg.linalg.spectrum import Spectrum

EPS = float(np.finfo(np.float32).eps)
refined = jax.jit(lambda spectrum: spectrum.refined(jnp.full(4, 7, "f"), EPS, 1e3, 1.01))


def measure(product, passes, lengths=(1, 1, 1, 1)):
    """The spectrum after each pass, in float32."""
    spectrum, found = Spectrum.axes(jnp.array(lengths, "f")), []
    for _ in range(passes):
        images = np.float32([*map(product, np.asarray(spectrum.directions))])
        found.append(spectrum := refined(spectrum._replace(images=images)))
    return found


def gram(columns):
    columns = np.float32(columns)
    return lambda v: (columns @ v) @ columns


def test_an_indefinite_matrix_in_odd_units_with_an_empty_row():
    units = np.array([1e-9, 1, 1e7, 1])
    inner = np.array([[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 5, 0], [0, 0, 0, 0]])
    matrix = inner / np.outer(units, units)
    [spectrum] = measure(lambda v: matrix @ v, 1, units)
    assert spectrum.curved.tolist() == [True, True, True, False] and spectrum.wanted == 0
    np.testing.assert_allclose(spectrum.values, [-1, 1, 1, 1], rtol=1e-5)
    np.testing.assert_allclose(spectrum.scale, [1e-9, 1, 1e7 / 5**0.5, 7], rtol=1e-5)
    v = np.float64(spectrum.directions)
    posed = matrix + np.diag([0, 0, 0, 1 / 49])
    np.testing.assert_allclose(v @ posed @ v.T, np.diag(spectrum.curvatures), atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_a_curvature_far_below_eps_repeats_and_a_symmetrys_falls(seed):
    rng = np.random.default_rng(seed)
    t, other = rng.integers(1995, 2025, 1000) * 1.0, np.float32(rng.normal(size=1000))
    columns = np.c_[t**0, t, t**2, other]
    first, *_, last = measure(gram(columns), 4)
    exact = np.linalg.svd(columns * np.float64(last.scale), compute_uv=False)[::-1] ** 2
    assert exact[0] < EPS / 1000 and first.wanted >= 2
    np.testing.assert_allclose(last.values, exact, rtol=0.2)

    dummies = np.eye(3)[rng.integers(0, 3, 1000)]
    *_, last = measure(gram(np.c_[np.ones(1000), dummies]), 4)
    assert abs(last.values[0]) < 32 * EPS**2
    np.testing.assert_allclose(last.values[1:], [1, 1, 2], rtol=1e-4)


def test_linear_cg_ends_in_as_many_steps_as_there_are_eigenvalues():
    weights, b = np.repeat([1.0, 5, 40], 20), np.random.default_rng(0).normal(size=60)
    cg = LinearCG.start((jnp.asarray(b),))
    for _ in range(3):
        p = cg.direction(cg.r)
        r_p, ap = vectors.dot(cg.r, p), (weights * p[0],)
        cg = cg.step(p, ap, r_p, r_p / vectors.dot(p, ap))
    np.testing.assert_allclose(cg.u[0], b / weights, rtol=1e-10)


def test_random_products_find_units_that_are_decades_apart():
    rng = np.random.default_rng(0)
    units, inner = 10 ** rng.uniform(-9, 9, 200), 3 * np.eye(200) - np.eye(200, k=1)
    matrix = (inner + inner.T) / np.outer(units, units)
    scale = (jnp.asarray(units * 10 ** rng.uniform(-2, 2, 200)),)
    for count in map(jnp.int32, range(krylov.SCALE_PRODUCTS)):
        hv = matrix @ (scale[0] * vectors.scatter(scale, count)[0])
        scale = krylov.rescaled(scale, (hv,), count, scale)
    diagonal = np.diag(matrix) * scale[0] ** 2
    assert diagonal.min() > 0.1 and diagonal.max() < 10
