"""Named axes, checkify and refs. Those that need several devices are in programs/."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

import jaxcg

CHEAP = dict(method="cg", gtol=1e-7)
CENTRES = np.array([[1.0, 2], [3, 6]])


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2 + (x - centre) ** 4)


def total(x, centre):
    return lax.psum(bowl(x, centre), "i")


def test_a_psum_under_vmap_gives_one_minimum_for_one_start_and_each_lanes_for_its_own():
    solve = lambda x, c, **options: jaxcg.minimize(total, x, c, **options)
    shared = jax.vmap(solve, (None, 0), axis_name="i")(np.zeros(2), CENTRES)
    np.testing.assert_allclose(shared.x, [CENTRES.mean(0)] * 2, rtol=1e-6)
    own = jax.vmap(lambda x, c: solve(x, c, **CHEAP), axis_name="i")(0 * CENTRES, CENTRES)
    np.testing.assert_allclose(own.x, CENTRES, rtol=1e-6)
    assert shared.success.all() and own.success.all()


def test_checkify_hears_a_check_in_f():
    def fun(x, most):
        checkify.check(jnp.all(x < most), "too far")
        return bowl(x, 3.0)

    solve = jax.jit(checkify.checkify(lambda most: jaxcg.minimize(fun, np.zeros(2), most, **CHEAP)))
    error, result = solve(1e9)
    assert error.get() is None and result.success and "too far" in solve(2.0)[0].get()
    with pytest.raises(ValueError, match="checkify"):
        jaxcg.minimize(fun, np.zeros(2), 2.0, **CHEAP)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_f_reads_a_refs_present_value_and_may_use_refs_of_its_own(wrap):
    centre = jax.new_ref(jnp.zeros(2))

    def fun(x):
        scratch = jax.new_ref(jnp.zeros(2))
        scratch[...] = x
        return bowl(scratch[...], centre[...])

    solve = wrap(lambda x: jaxcg.minimize(fun, x, **CHEAP).x)
    for centre[...] in CENTRES:
        np.testing.assert_allclose(solve(np.zeros(2)), centre[...], rtol=1e-6)


def test_writing_to_an_outer_ref_is_refused():
    calls = jax.new_ref(0)

    def fun(x):
        calls[...] += 1
        return bowl(x, 1.0)

    with pytest.raises(TypeError, match="writes to a ref"):
        jaxcg.minimize(fun, np.zeros(2))
