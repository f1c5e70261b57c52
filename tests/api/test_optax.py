"""`nonlinear_cg` and `scale_by_cg`, with the real libraries around them."""

import functools
import json
import pickle
from pathlib import Path

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import quadratic, random_quadratic, rosenbrock, start

import jaxcg
from jaxcg import Status, methods

SAVED = Path(__file__).parents[1] / "data" / "optax_state_v1.json"


def stepper(opt, fun):
    """optax's own recipe for L-BFGS, unchanged but for the conjugate."""
    value_and_grad = optax.value_and_grad_from_state(fun)

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(params, state):
        value, grad = value_and_grad(params, state=state)
        updates = jax.tree.map(jnp.conj, grad)
        updates, state = opt.update(updates, state, params, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(params, updates), state

    chex.clear_trace_counter()
    return step


def run(opt, fun, params, count):
    step, state = stepper(opt, fun), opt.init(params)
    for _ in range(count):
        params, state = step(params, state)
    return params, state


@pytest.mark.parametrize("method", ["auto", "cg", "ndcg", "clcs", "mprp", "chen-chen"])
@pytest.mark.varied
def test_k_updates_are_k_iterations_with_no_evaluation_repeated(method):
    opt, x = jaxcg.nonlinear_cg(method), jnp.asarray(start(4))
    step, state, nfev = stepper(opt, rosenbrock), opt.init(x), 1
    assert state.value == np.inf
    for _ in range(12):
        x, state = step(x, state)
        nfev += state.nfev
    chex.assert_trees_all_equal_shapes_and_dtypes(state, opt.init(x))
    result = jaxcg.minimize(rosenbrock, start(4), method=method, gtol=0.0, maxiter=12)
    np.testing.assert_allclose(x, result.x, rtol=1e-7)
    assert (nfev, state.count, state.status) == (result.nfev, 12, Status.RUNNING)
    assert state.value == pytest.approx(rosenbrock(x))


def test_parameters_named_value_and_grad_and_complex_ones():
    fun = lambda p: abs(p["value"] - (2 - 1j)) ** 2 + 5 * abs(p["grad"] - p["value"].real) ** 2
    params = {"value": jnp.zeros((), jnp.complex64), "grad": jnp.zeros((), jnp.float32)}
    params, state = run(optax.chain(optax.identity(), jaxcg.nonlinear_cg()), fun, params, 40)
    np.testing.assert_allclose([params["value"], params["grad"]], [2 - 1j, 2], atol=1e-5)
    assert all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(state))


@pytest.mark.parametrize("conjugated", [True, False])
def test_a_complex_grad_may_be_conjugated_or_not(conjugated):
    opt, fun = jaxcg.nonlinear_cg(), conjugate_bowl
    z = jnp.ones(()) + 0j
    state = opt.init(z)
    for _ in range(4):
        value, grad = jax.value_and_grad(fun)(z)
        known = dict(value=value, grad=grad.conj() if conjugated else grad, value_fn=fun)
        updates, state = opt.update(grad.conj(), state, z, **known)
        z += updates
    assert complex(z) == pytest.approx(3j)


def conjugate_bowl(z):
    return abs(z - 3j) ** 2


def descend(fun, x0, *args, tol=1e-5):
    """The loop of optax's own L-BFGS tests, which passes the conjugate as `grad` too."""
    opt, fun = jaxcg.nonlinear_cg(), functools.partial(fun, *args)

    def step(carry):
        x, state, _ = carry
        value, grad = jax.value_and_grad(fun)(x)
        grad = optax.tree.conj(grad)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, updates), state, grad

    goes_on = lambda carry: (optax.tree.norm(carry[2]) >= tol) & (carry[1].count < 500)
    return jax.lax.while_loop(goes_on, step, (x0, opt.init(x0), jax.grad(fun)(x0)))[0]


def test_the_real_problems_of_optaxs_own_tests_in_float32():
    himmelblau = lambda x, y: (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2
    zakharov = lambda x, y: x**2 + y**2 + (x / 2 + y) ** 2 + (x / 2 + y) ** 4
    cases = [
        (lambda x, y: 100 * (y - x**2) ** 2 + (1 - x) ** 2, (0, 0)),
        (himmelblau, (1, 1)),
        (himmelblau, (92, 1e-3)),
        (lambda x, y: 0.26 * (x**2 + y**2) - 0.48 * x * y, (6, 6)),
        (zakharov, (600, 1e3)),
        (lambda x, y: ((1e4 * x) ** 2 + (1e4 * y) ** 2) / 2, (1, 1)),
    ]
    with jax.enable_x64(False):
        any_case = lambda i, p: jax.lax.switch(i, [fun for fun, _ in cases], *p)
        solve = jax.jit(lambda i, p: descend(any_case, p, i))
        for i, (fun, x0) in enumerate(cases):
            assert fun(*solve(i, tuple(np.float32(x0)))) < 1e-8


def test_the_complex_problems_of_optaxs_own_tests():
    a = np.array([[1, -2], [3, 4], [-4 + 2j, 5 - 3j], [-2 - 2j, 6]], np.complex64)
    cusp = lambda z: jnp.sum(jnp.abs(a @ z) ** 1.5)
    valley = lambda z: rosenbrock(jnp.concatenate([z.real, z.imag]))
    with jax.enable_x64(False):
        solve = jax.jit(lambda i, z: descend(lambda z: jax.lax.switch(i, [cusp, valley], z), z))
        np.testing.assert_allclose(solve(0, np.complex64([1 - 1j, 1j])), 0, atol=1e-5)
        np.testing.assert_allclose(solve(1, np.complex64([0, 0])), 1 + 1j, atol=1e-5)


@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "float32", "complex64", "complex128"])
def test_an_update_keeps_every_type_whatever_the_values_dtype(dtype):
    opt, fun = jaxcg.nonlinear_cg(), lambda x: jnp.sum(jnp.abs(x) ** 2)
    x = jnp.ones(3, dtype)
    state = opt.init(jax.ShapeDtypeStruct(x.shape, x.dtype))
    value = jnp.ones((), "bfloat16" if dtype == "float16" else "float16")
    update = lambda x, state: opt.update(x, state, x, value=value, grad=x, value_fn=fun)
    types = lambda tree: jax.tree.map(lambda v: (v.shape, v.dtype, v.weak_type), tree)
    assert types(jax.eval_shape(update, x, state)) == types((x, state))


def test_a_parameter_named_value_survives_optaxs_set_flax_and_pickle():
    from flax import serialization

    params = {"value": jnp.ones(2), "b": jnp.ones(())}
    blank = optax.chain(optax.identity(), jaxcg.nonlinear_cg()).init(params)
    state = optax.tree.set(optax.tree.set(blank, value=jnp.array(7.0), count=3), grad=params)
    restored = serialization.from_bytes(blank, serialization.to_bytes(state))
    for copy in (state, restored, pickle.loads(pickle.dumps(state))):
        assert jax.tree.structure(copy) == jax.tree.structure(blank)
        assert (optax.tree.get(copy, "value"), copy[1].count) == (7, 3)
        chex.assert_trees_all_equal(optax.tree.get(copy, "grad"), params)


def test_it_recovers_from_a_failed_search_within_one_update():
    """A memory that points at a wall ends the search where it began."""
    opt, a = jaxcg.nonlinear_cg(), np.array([[1.0, 3], [3, 10]])
    bowl = lambda x: x @ a @ x / 2 + jnp.sum(x**4)

    @jax.jit
    def step(x, state, normal):
        # Were x on the wall itself, a step of one rounding could slip along it.
        beyond = lambda y: (normal @ (y - x) > -1e-9 * normal @ normal) & jnp.any(y != x)
        walled = lambda y: jnp.where(beyond(y), jnp.inf, bowl(y))
        value, grad = jax.value_and_grad(bowl)(x)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=walled)
        return x + updates, state

    x = jnp.array([3.0, -0.2])
    state, unit = opt.init(x), lambda v: v / np.linalg.norm(v)
    for _ in range(4):
        x, state = step(x, state, np.zeros(2))
    learned, free = step(x, state, np.zeros(2))
    normal = unit(learned - x) + unit(jax.grad(bowl)(x))  # between that direction and −g
    moved, after = step(x, state, normal)
    assert normal @ (learned - x) > 0 and after.nfev > free.nfev
    assert bowl(moved) < bowl(x) and after.status == Status.RUNNING


def test_extra_arguments_minibatches_and_trouble():
    opt, rng = jaxcg.nonlinear_cg(), np.random.default_rng(0)
    loss = lambda w, rows: jnp.mean((rows @ (w - 1)) ** 2)

    def step(carry, rows, sign=1.0):
        w, state = carry
        value, grad = jax.value_and_grad(loss)(w, rows)
        known = dict(value=value, grad=sign * grad, value_fn=loss)
        updates, state = opt.update(sign * grad, state, w, **known, rows=rows, for_another_link=0)
        return (w + updates, state), loss(w + updates, rows) - value

    scan = jax.jit(
        lambda w, batches, sign: jax.lax.scan(
            lambda c, b: step(c, b, sign), (w, opt.init(w)), batches
        )
    )
    batches = rng.normal(size=(80, 6, 4))
    (w, _), changes = scan(np.zeros(4), batches, 1.0)
    assert np.all(changes <= 1e-25) and np.abs(w - 1).max() < 1e-6
    for x0, sign, status in (
        (1.0, 1.0, Status.CONVERGED),
        (0.0, -1.0, Status.PRECISION_LIMIT),
        (0.0, np.nan, Status.NOT_FINITE),
    ):
        (w, state), changes = scan(np.full(4, x0), batches, sign)
        assert state.status == status and np.abs(w - x0).max() < 1e-12
        assert np.all(changes <= 1e-14)  # a few roundings of the loss


def test_no_search_needs_no_value_and_works_masked_partitioned_and_scheduled():
    a, b = random_quadratic(4, condition=10)
    make = lambda lam: jaxcg.nonlinear_cg(methods.chen_chen(jaxcg.directions.NDCG(lam), 0.09))
    scheduled = optax.inject_hyperparams(make)(lam=optax.linear_schedule(1.0, 0.0, 10))
    parts = {
        "x": scheduled,
        "y": optax.masked(make(0.5), {"x": False, "y": True, "z": False}),
        "z": optax.set_to_zero(),
    }
    opt = optax.partition(parts, {name: name for name in "xyz"})
    gradient = jax.grad(lambda p: sum(quadratic(x, a, b) for x in p.values()))

    def step(carry, _):
        updates, state = opt.update(gradient(carry[0]), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), carry[0]

    params = dict.fromkeys("xyz", jnp.zeros(4))
    (params, _), path = jax.lax.scan(step, (params, opt.init(params)), length=600)
    np.testing.assert_allclose([params["x"], params["y"]], [np.linalg.solve(a, b)] * 2, atol=1e-6)
    method = methods.chen_chen(jaxcg.directions.NDCG(0.5), 0.09)
    result = jaxcg.minimize(quadratic, np.zeros(4), (a, b), method=method, gtol=0.0, maxiter=9)
    np.testing.assert_allclose(path["y"][9], result.x)
    assert not np.any(params["z"])


def test_it_works_outside_jit_and_compiles_once(caplog):
    opt, x = jaxcg.nonlinear_cg("prp+"), jnp.asarray(start())
    state, both = opt.init(x), jax.jit(jax.value_and_grad(rosenbrock))
    for k in range(40):
        value, grad = both(x)
        with jax.log_compiles(k > 1):
            updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        x = x + updates
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(x, 1)


INPUTS = np.linspace(-1, 1, 8, dtype=np.float32)[:, None]


def test_a_flax_nnx_optimizer():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it lags behind JAX's releases
    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, jaxcg.nonlinear_cg(), wrt=nnx.Param)
    loss = lambda model: jnp.mean((model(INPUTS) - (2 * INPUTS - 1)) ** 2)

    @nnx.jit
    def step(model, optimizer):
        graph = nnx.graphdef(model)
        value, grad = nnx.value_and_grad(loss)(model)
        value_fn = lambda state: loss(nnx.merge(graph, state))
        optimizer.update(model, grad, value=value, grad=grad, value_fn=value_fn)

    for _ in range(8):
        step(model, optimizer)
    assert loss(model) < 1e-10


def test_an_equinox_model():
    model = eqx.nn.MLP(1, 1, 6, 1, jnp.tanh, key=jax.random.key(0))
    params, rest = eqx.partition(model, eqx.is_array)
    loss = lambda p: jnp.mean((jax.vmap(eqx.combine(p, rest))(INPUTS) - INPUTS**2) ** 2)
    assert loss(run(jaxcg.nonlinear_cg("cg"), loss, params, 300)[0]) < 1e-4


def test_optimistix_can_drive_it():
    import optimistix

    solver = optimistix.OptaxMinimiser(jaxcg.nonlinear_cg(), rtol=1e-10, atol=1e-10)
    solution = optimistix.minimise(lambda x, _: rosenbrock(x), solver, jnp.asarray(start()))
    np.testing.assert_allclose(solution.value, 1)


@pytest.mark.parametrize("name", ["x", "value"])
def test_a_loop_saved_with_orbax_goes_on_bit_for_bit(name, tmp_path):
    import orbax.checkpoint as ocp

    opt, params = jaxcg.nonlinear_cg(), {name: jnp.asarray(start(4))}
    step, blank = stepper(opt, lambda p: rosenbrock(p[name])), (params, opt.init(params))
    carry = blank
    for _ in range(5):
        carry = step(*carry)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "loop", carry)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "loop", blank)
    restored = jax.device_put(jax.device_get(restored))
    for _ in range(5):
        carry, restored = step(*carry), step(*restored)
    chex.assert_trees_all_equal(carry, restored)


def stored_optimisers():
    scaled = optax.chain(jaxcg.scale_by_cg("dl"), optax.scale(-1e-3))
    return {**{name: jaxcg.nonlinear_cg(name) for name in ("auto", "cg")}, "scale_by_cg": scaled}


@pytest.mark.parametrize("name", stored_optimisers())
def test_a_version_1_state_still_opens_and_goes_on(name):
    """The file holds 5 updates on Rosenbrock, leaf by leaf, and where the sixth led."""
    opt, saved = stored_optimisers()[name], json.loads(SAVED.read_text())[name]
    paths, tree = jax.tree.flatten_with_path(opt.init(jnp.zeros(2)))
    assert [jax.tree_util.keystr(path) for path, _ in paths] == list(saved["state"])
    leaves = [np.array(leaf["data"], leaf["dtype"]) for leaf in saved["state"].values()]
    chex.assert_trees_all_equal_shapes_and_dtypes(leaves, [leaf for _, leaf in paths])
    x = jnp.array(saved["x"])
    value, grad = jax.value_and_grad(rosenbrock)(x)
    known = dict(value=value, grad=grad, value_fn=rosenbrock)
    updates, _ = opt.update(grad, tree.unflatten(leaves), x, **known)
    np.testing.assert_allclose(x + updates, saved["next"], rtol=1e-8)


def test_scale_by_cg_gives_the_formulas_direction_and_recovers_alpha():
    a, b = random_quadratic(4, condition=10)
    opt = optax.chain(
        jaxcg.scale_by_cg("dl", None),
        optax.clip_by_global_norm(0.5),
        optax.scale_by_learning_rate(0.1),
    )
    x = jnp.zeros(4)
    state, d, g = opt.init(x), b, -b
    for _ in range(6):
        s, state = opt.update(jnp.asarray(g), state, x)
        np.testing.assert_allclose(s, 0.1 * d * min(1, 0.5 / np.linalg.norm(d)), rtol=1e-8)
        x, g, y = x + s, g + a @ s, a @ s
        d = -g + (g @ y - 0.1 * g @ s) / (d @ y) * d


def test_scale_by_cg_with_optaxs_own_search():
    search = optax.scale_by_zoom_linesearch(30, curv_rtol=0.1)
    opt = optax.chain(jaxcg.scale_by_cg("prp+"), optax.scale(-1.0), search)
    value_and_grad = optax.value_and_grad_from_state(rosenbrock)

    def step(carry, _):
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        return (x + updates, state), None

    x = jnp.asarray(start())
    np.testing.assert_allclose(jax.lax.scan(step, (x, opt.init(x)), length=60)[0][0], 1, 1e-5)


def test_a_missing_argument_shows_the_right_call():
    x = jnp.ones(2)
    for opt, arguments, words in (
        (jaxcg.nonlinear_cg(), (x,), "value and value_fn.*value_fn=f"),
        (jaxcg.nonlinear_cg(methods.chen_chen(delta=0.1)), (), r"update\(grad, state, params\)"),
        (jaxcg.scale_by_cg("clcs"), (), r"update\(grad, state, params\)"),
    ):
        with pytest.raises(ValueError, match=words):
            opt.update(x, opt.init(x), *arguments)
    with pytest.raises(ValueError, match="never sees f"):
        jaxcg.scale_by_cg(lambda p: p.f / p.f0)


def test_a_mask_may_choose_no_leaf_and_a_partition_may_pass_on_the_value():
    f = lambda p: jnp.sum((p["a"] - 1) ** 2 + (p["b"] - 2) ** 2)
    params = {"a": jnp.zeros(2), "b": jnp.zeros(2)}
    for inner in jaxcg.nonlinear_cg("cg"), jaxcg.scale_by_cg():
        opt = optax.masked(inner, {"a": False, "b": False})
        updates, _ = opt.update(params, opt.init(params), params)
        jax.tree.map(np.testing.assert_array_equal, updates, params)
    parts = {"a": jaxcg.nonlinear_cg("chen-chen"), "b": optax.set_to_zero()}
    opt = optax.partition(parts, {"a": "a", "b": "b"})

    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(f)(params)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=f)
        return (optax.apply_updates(params, updates), state), None

    (params, _), _ = jax.lax.scan(step, (params, opt.init(params)), length=100)
    np.testing.assert_allclose(jnp.stack([params["a"], params["b"]]), [[1, 1], [0, 0]], atol=1e-6)
