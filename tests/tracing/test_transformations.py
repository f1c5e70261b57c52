"""Named axes, checkify and refs. Those that need several devices are in programs/."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

import jaxcg
from jaxcg.tracing.traced import trace

CHEAP = dict(method="cg", gtol=1e-7)
CENTRES = np.array([[1.0, 2], [3, 6]])


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2 + (x - centre) ** 4)


def total(x, centre):
    return lax.psum(bowl(x, centre), "i")


@pytest.mark.slow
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


def test_refs_in_loops_and_branches_and_with_any_index():
    table = jax.new_ref(jnp.arange(4.0))

    def fun(x):
        work = jax.new_ref(x)
        work[1:3] += table[2:]
        jax.ref.addupdate(work, jnp.array([0, 0]), x[2:])
        work.at[::2][1] *= 2.0

        def trip(i, total):
            work[i] = jnp.sin(work[i]) * table[i]
            return total + jnp.sum(work[jax.ds(i, 2)])

        total = lax.fori_loop(0, 3, trip, 0.0)
        lax.cond(x[0] > 0, lambda: jax.ref.set(work, 3, total), lambda: None)
        return jax.jit(lambda ref: ref[0] * table[3])(work) + jnp.sum(jax.freeze(work) ** 2)

    x = np.array([0.1, 0.2, 0.3, 0.4])
    program, constants = trace(fun, x)
    own, (f, g) = jax.jit(fun), jax.jit(jax.value_and_grad(lambda x: program(constants, x)))(x)
    slopes = [(own(x + h) - own(x - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose([f, *g], [own(x), *slopes], rtol=1e-6)
