"""`nonlinear_cg` and `scale_by_cg`, with the real libraries around them."""

import json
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

SAVED = Path(__file__).parent / "data" / "optax_state_v1.json"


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
        assert state.status == status and np.all(changes <= 1e-15) and np.abs(w - x0).max() < 1e-12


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
    from flax import nnx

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
