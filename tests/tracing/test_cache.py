"""A call never gets a stale answer, and equal calls share one compilation."""

import concurrent.futures
import dataclasses
import importlib
import subprocess
import sys
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg.tracing import cache

CHEAP = dict(method="cg", gtol=1e-6)


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def solved(fun, args=(), **options):
    return float(jaxcg.minimize(fun, 0.0, args, **CHEAP | options).x)


@dataclasses.dataclass
class Target:
    centre: object

    def __call__(self):
        return self.centre


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Node:
    target: object = dataclasses.field(metadata={"static": True})


def test_an_argument_changed_in_place_gives_the_new_answer():
    target = Target(1.0)
    for target.centre in (1.0, 5.0):
        assert solved(lambda x, read: bowl(x, read()), target) == pytest.approx(target.centre)
        assert solved(lambda x, n: bowl(x, n.target()), Node(target)) == pytest.approx(
            target.centre
        )


@jax.enable_x64(False)
def test_a_large_array_changed_in_place_gives_the_new_answer():
    data = np.zeros(8200)
    fun = lambda x: jnp.mean((x - data) ** 2)
    for value in (1.0, 2.0):
        data[:] = value
        assert solved(fun, gtol=1e-3) == pytest.approx(value, rel=1e-3)


def in_a_custom_rule(data):
    fun = jax.custom_vjp(lambda x: jnp.mean((x - data) ** 2))
    fun.defvjp(lambda x: (fun(x), x), lambda x, g: (2 * g * jnp.mean(x - data),))
    return fun


def in_a_new_jit(data):
    return lambda x: jax.jit(lambda x: jnp.mean((x - data) ** 2))(x)


def also_in_the_users_jit(data):
    fun = lambda x: jnp.mean((x - data) ** 2)
    jax.jit(fun)(0.0)
    return fun


@pytest.mark.parametrize("reading", [also_in_the_users_jit, in_a_custom_rule, in_a_new_jit])
@pytest.mark.varied
@jax.enable_x64(False)
def test_an_older_trace_does_not_hide_a_change_in_place(reading):
    """JAX reuses its float32 copy of an array for as long as any trace holds that copy."""
    fun = reading(data := np.zeros(8200))
    for value in (1.0, 2.0):
        data[:] = value
        assert solved(fun, gtol=1e-3) == pytest.approx(value, rel=1e-3)


def data_frame(tmp_path):
    frame = pytest.importorskip("pandas").DataFrame({"y": [0.0]})
    return lambda: frame["y"].to_numpy()[0], lambda value: frame.__setitem__("y", [value])


def scaler(tmp_path):
    fitted = pytest.importorskip("sklearn.preprocessing").StandardScaler()
    return lambda: fitted.mean_[0], lambda value: fitted.fit([[value - 1], [value + 1]])


def nnx_parameter(tmp_path):
    parameter = pytest.importorskip("flax.nnx", exc_type=ImportError).Param(jnp.zeros(()))
    return lambda: parameter[...], lambda value: parameter.set_value(jnp.asarray(value))


def computed_attribute(tmp_path):
    config, name = types.ModuleType("config"), "K"
    return lambda: getattr(config, name), lambda value: setattr(config, name, value)


def relative_import(tmp_path):
    package = tmp_path / "my-packages" / "own_project"
    package.mkdir(parents=True)
    (package / "config.py").write_text("K = 0.0")
    (package / "model.py").write_text("def read():\n    from .config import K\n    return K")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(package.parent)
        model, config = (importlib.import_module(f"own_project.{m}") for m in ("model", "config"))
    return model.read, lambda value: setattr(config, "K", value)


@pytest.mark.parametrize(
    "source", [data_frame, scaler, nnx_parameter, computed_attribute, relative_import]
)
def test_the_solve_sees_whatever_a_plain_call_would(source, tmp_path):
    read, write = source(tmp_path)
    fun = lambda x: bowl(x, read())
    for value in (1.0, 2.0):
        write(value)
        assert solved(fun) == pytest.approx(value)


def test_a_solver_traces_in_init_and_load_only(compilations):
    traces, centre = [], np.ones(())

    def fun(x, weight):
        traces.append(None)
        return weight * bowl(x, centre)

    solver = jaxcg.Solver(fun, **CHEAP)
    first = solver.init(0.0, 1.0)
    centre[...] = 2
    second = solver.load(solver.save(solver.init(0.0, 1.0)), 1.0)
    assert len(traces) == 3
    compilations.clear()
    for state, expected in (first, 1), (second, 2):
        state = solver.run(solver.step(state, 1.0), 1.0)
        assert solver.result(state).x == pytest.approx(expected)
    assert len(traces) == 3 and not compilations


def test_threads_and_optional_limits_share_one_compilation(compilations):
    barrier, fun = threading.Barrier(4), lambda x: (x - 3) ** 2 + (x - 3) ** 6
    cache.context()  # The first use of the cache compiles an empty program.
    compilations.clear()

    def first_call(_):
        barrier.wait()
        return jaxcg.minimize(fun, 0.0, method="cg")

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for result in pool.map(first_call, range(4)):
            assert float(result.x) == pytest.approx(3)
    for limit, status in [
        (dict(maxiter=1), jaxcg.Status.ITERATION_LIMIT),
        (dict(maxfev=2), jaxcg.Status.EVALUATION_LIMIT),
        (dict(ftol=1e-3), jaxcg.Status.CONVERGED),
    ]:
        assert int(jaxcg.minimize(fun, 0.0, method="cg", **limit).status) == status
    assert len(compilations) == 2  # the descent and the finish


def test_a_batchs_threads_have_the_callers_settings():
    draw = lambda: jax.random.normal(jax.random.key(0), (3,))
    fun = lambda x: jnp.sum((x - draw()) ** 2)
    usual = draw()
    with jax.threefry_partitionable(False):
        runs = jaxcg.minimize_batch(fun, np.zeros((4, 3)), chunk_size=1, **CHEAP)
        np.testing.assert_allclose(runs.x, [draw()] * 4, atol=1e-6)
    assert not np.allclose(runs.x[0], usual)


def test_a_script_with_two_lambdas_as_beta_exits_in_silence():
    script = """
import jax, jaxcg
fun = lambda x: (x - 1) ** 2
for beta in (lambda p: p.g_y / p.g0_g0, lambda p: p.g_g / p.g0_g0):
    jax.eval_shape(lambda: jaxcg.minimize(fun, 0.0, method=jaxcg.Method(beta), gtol=1e-3))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "") and "Traceback" not in done.stderr
