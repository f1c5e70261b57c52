"""The small eigendecomposition, against NumPy."""

import jax
import numpy as np
import pytest

from jaxcg.linalg.factorizations import eigh_in_loop


@pytest.mark.parametrize("n", [1, 3, 6])
def test_definite_indefinite_singular_and_repeated_spectra(n):
    rng, decompose = np.random.default_rng(n), jax.jit(eigh_in_loop)
    for _ in range(100):
        axes, _ = np.linalg.qr(rng.normal(size=(n, n)))
        spectrum = np.sort(rng.choice([-1, -1e-9, 0, 1e-13, 1e-6, 0.5, 1], n))
        matrix = (axes * spectrum) @ axes.T
        values, found = map(np.asarray, decompose(matrix))
        np.testing.assert_allclose(values, spectrum, rtol=0, atol=3e-15)
        np.testing.assert_allclose((found * values) @ found.T, matrix, rtol=0, atol=3e-15)
        np.testing.assert_allclose(found.T @ found, np.eye(n), rtol=0, atol=5e-15)
