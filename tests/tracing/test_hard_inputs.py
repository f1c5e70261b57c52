"""What people pass, and JAX's own modes."""

import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import rosenbrock, start

import jaxcg
from jaxcg import Bounds, Status, methods


def bowl(x):
    return sum(jnp.sum((leaf - 3) ** 2) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(
    "x0",
    [[1.0, 2], (1, 2), np.array([1, 2]), jnp.array([1, 2]), 1.5, 2, [[1, 2], [3, 4]], np.eye(2)],
)
@pytest.mark.varied
def test_numbers_of_any_kind_become_one_array(x0):
    result = jaxcg.minimize(bowl, x0)
    assert result.success and result.x.shape == np.shape(x0)
    np.testing.assert_allclose(result.x, 3)


@pytest.mark.parametrize("method", ["auto", "cg"])
@pytest.mark.varied
def test_a_tree_keeps_its_structure_its_dtypes_and_its_other_leaves(method):
    variables = {
        "a": np.ones(2, np.float32),
        "b": {"c": np.ones(()), "none": None, "empty": np.ones(0)},
    }
    others = {"rate": 2, "count": jnp.array(7), "key": jax.random.key(0), "name": "model"}
    fun = lambda p: bowl(p[0]) * p[1]["rate"] * p[1]["count"]
    result = jaxcg.minimize(fun, (variables, others), method=method)
    assert result.success and all(result.x[1][name] is others[name] for name in others)
    assert jax.tree.all(jax.tree.map(lambda a, b: a.dtype == b.dtype, result.x[0], variables))
    np.testing.assert_allclose(jnp.hstack(jax.tree.leaves(result.x[0])), 3, rtol=1e-6)


def test_float32_variables_with_a_float64_constant():
    centre = np.array([0.1, 0.7])
    result = jaxcg.minimize(lambda x: rosenbrock(x - centre).reshape(1), start(2, np.float32))
    assert result.success and (result.x.dtype, result.fun.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(result.x, centre + 1, atol=1e-3)


INPUTS = np.linspace(-1, 1, 8)[:, None]


def test_an_equinox_model():
    model = eqx.nn.MLP(1, 1, 6, 1, jnp.tanh, key=jax.random.key(0))
    loss = lambda model: jnp.mean((jax.vmap(model)(INPUTS) - INPUTS**2) ** 2)
    result = jaxcg.minimize(loss, model, gtol=1e-5)
    assert result.success and isinstance(result.x, eqx.nn.MLP) and loss(result.x) < 1e-4


def test_a_flax_nnx_state():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it lags behind JAX's releases
    graph, state = nnx.split(nnx.Linear(1, 1, rngs=nnx.Rngs(0)))
    loss = lambda state: jnp.mean((nnx.merge(graph, state)(INPUTS) - (2 * INPUTS - 1)) ** 2)
    result = jaxcg.minimize(loss, state)
    assert result.success and jax.tree.structure(result.x) == jax.tree.structure(state)
    np.testing.assert_allclose(nnx.merge(graph, result.x)(np.array([[3.0]])), 5, rtol=1e-5)


@pytest.mark.parametrize("method", ["auto", "cg"])
@pytest.mark.varied
def test_complex64(method):
    fun = lambda z: abs(z[0] - (2 - 1j)) ** 2 + 5 * abs(z[1] - 1j * z[0]) ** 2
    result = jaxcg.minimize(fun, np.zeros(2, np.complex64), method=method)
    assert result.success and result.x.dtype == np.complex64
    np.testing.assert_allclose(result.x, [2 - 1j, 1 + 2j], atol=1e-5)


@pytest.mark.slow
def test_phase_retrieval_takes_the_steps_of_the_real_problem():
    rng = np.random.default_rng(0)
    a, (truth, z0) = (rng.normal(size=(2, *s)).T @ [1, 1j] for s in ((4, 40), (4, 2)))
    seen = abs(a @ truth) ** 2

    def misfit(z, gain):
        return jnp.mean((gain * abs(a @ z) ** 2 - seen) ** 2) + (gain - 1) ** 2

    mixed, real = lambda p: misfit(*p), lambda v: misfit(v[:4] + 1j * v[4:8], v[8])
    x0 = z0, np.ones(())
    early = jaxcg.minimize(mixed, x0, gtol=1e-8, norm=1, maxiter=5)
    (z, gain), twin = early.x, jaxcg.minimize(real, np.r_[z0.real, z0.imag, 1], gtol=0.0, maxiter=5)
    np.testing.assert_allclose(np.r_[z.real, z.imag, gain], twin.x, rtol=1e-8)
    np.testing.assert_allclose(early.jac[0], jax.grad(mixed)(early.x)[0], rtol=1e-9)
    result = jaxcg.minimize(mixed, x0, gtol=1e-8, norm=1, maxiter=1000)
    assert result.success and abs(result.jac[0]).sum() + abs(result.jac[1]) <= 1e-8
    assert abs(np.vdot(result.x[0], truth)) == pytest.approx(np.vdot(truth, truth).real)


def test_forward_mode_goes_through_a_while_loop():
    def fun(x):
        step = lambda carry: (carry[0] + 1, carry[1] * x)
        return jnp.sum((jax.lax.while_loop(lambda c: c[0] < 2, step, (0, x))[1] - 8) ** 2)

    result = jaxcg.minimize(fun, [1.0, 3.0], jac="forward")
    assert result.success
    np.testing.assert_allclose(result.x, 2)


def test_the_cache_lets_go_of_dead_functions():
    data = jnp.arange(3.0)
    fun = lambda x, data=data: jnp.sum((x - data) ** 2)
    jax.make_jaxpr(lambda x, fun=fun: jaxcg.minimize(fun, x).x)(np.zeros(3))
    assert jaxcg.minimize(fun, np.zeros(3), method="ndcg", gtol=1e-9).success
    references = weakref.ref(fun), weakref.ref(data)
    del fun, data
    jax.clear_caches(), gc.collect()
    assert [reference() for reference in references] == [None, None]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_closed_over_array_is_not_baked_into_the_program(wrap):
    from jaxcg.api.minimize import compiled, prepare
    from jaxcg.tracing.variables import Variables

    if wrap is jax.jit and jax.__version_info__ < (0, 11):
        pytest.skip("the user's own jit has baked the array in")
    big = np.random.default_rng(0).normal(size=1_000_000)
    call = prepare(wrap(lambda x: jnp.sum((x - big) ** 2)), Variables.of(0.0), ())
    program, constants = compiled(call)
    assert len(program.run.lower(constants, call.inputs).as_text()) < big.size


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "cg", "chen-chen"])
def test_jax_s_strict_modes(method):
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.check_tracer_leaks(),
        jax.debug_nans(),
    ):
        bounds = Bounds(-5, 5) if method == "auto" else None
        fun = lambda x, a: jnp.sum((x - a) ** 2 + x**4)
        solve = lambda a: jaxcg.minimize(
            fun, start(40, np.float32), a, method=method, bounds=bounds, history=2
        )
        assert solve(jnp.float32(3)).success
        slopes = jax.vmap(jax.grad(lambda a: solve(a).x[0]))(jnp.float32([3, 18]))
    np.testing.assert_allclose(slopes, [1 / 7, 1 / 25], rtol=1e-3)  # x + 2x³ = a


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "cg"])
def test_without_jit_f_sees_numbers_and_no_nan_is_made(method, capsys):
    def fun(x):
        print(float(jax.lax.stop_gradient(x)[0]))
        return jnp.sum((x - 3) ** 2 + x**4)

    with jax.disable_jit(), jax.debug_nans():
        result = jaxcg.minimize(fun, [0.5, 2.0], method=method)
    printed = capsys.readouterr().out
    assert result.success and printed.count("\n") == result.nfev + result.nhev and "0.5" in printed
    np.testing.assert_allclose(result.x, 1)


def test_lanes_under_vmap_end_as_they_would_alone(capfd):
    def solve(x0, lam, gtol):
        return jaxcg.minimize(rosenbrock, x0, method=methods.ndcg(lam), gtol=gtol)

    starts = np.array([start(), [np.nan, 1], [1, 1], [3, -2]])
    lams, gtols = np.array([0.0, 0.3, 2.0]), np.array([1e-3, 1e-8, 1e-6])
    grid = jax.vmap(jax.vmap(solve, (None, 0, 0)), (0, None, None))(starts, lams, gtols)
    assert np.all(grid.status[:, 2] == Status.INVALID_SETTING) and not np.any(grid.nit[:, 2])
    for i, j in np.ndindex(4, 2):
        alone = solve(starts[i], lams[j], gtols[j])
        assert (grid.status[i, j], grid.nfev[i, j]) == (alone.status, alone.nfev)
        np.testing.assert_allclose(grid.x[i, j], alone.x, atol=1e-7)
    assert capfd.readouterr() == ("", "")
