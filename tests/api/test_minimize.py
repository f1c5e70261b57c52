"""The options and the result of `minimize`."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import Recorder, rosenbrock, start

import jaxcg
from jaxcg import Bounds, Method, Status, methods, steps


@pytest.mark.parametrize(("method", "gtol"), [("auto", None), ("cg", 1e-6), ("chen-chen", 1e-1)])
@pytest.mark.varied
def test_counts_equal_an_independent_count_and_respect_maxfev(method, gtol):
    fun = Recorder(rosenbrock)
    for maxfev in (10**6, 1, 2, 3, 4, 7, 20):
        fun.points, fun.gradients = [], 0
        result = jaxcg.minimize(fun, start(), method=method, gtol=gtol, maxfev=maxfev)
        jax.block_until_ready(result), jax.effects_barrier()
        # `nhev` counts the finish's evaluations, and also its products, which do not call f.
        in_finish = len(fun.points) - result.nfev
        assert in_finish == fun.gradients - result.njev
        assert min(result.nhev, 1) <= in_finish <= result.nhev
        assert result.nfev + result.nhev <= maxfev
        assert result.status == (Status.CONVERGED if maxfev > 20 else Status.EVALUATION_LIMIT)
        assert result.fun == pytest.approx(float(rosenbrock(result.x)), 1e-12, 1e-20)


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_success_is_the_gradient_test_recomputed(norm):
    outcomes = set()
    for maxiter in range(0, 400, 9):
        options = dict(method="cg", gtol=1e-3, norm=norm, maxiter=maxiter)
        result = jaxcg.minimize(rosenbrock, start(38), **options)
        gradient = GRADIENT(result.x)
        np.testing.assert_allclose(result.jac, gradient, atol=1e-11)
        assert result.success == (np.linalg.norm(gradient, norm) <= 1e-3)
        assert result.success or (result.status, result.nit) == (Status.ITERATION_LIMIT, maxiter)
        outcomes.add(bool(result.success))
    assert outcomes == {True, False}


GRADIENT = jax.jit(jax.grad(rosenbrock))


def with_aux(x):
    return rosenbrock(x), {"twice": 2 * x}


@pytest.mark.parametrize(
    ("fun", "jac"),
    [(with_aux, None), (with_aux, GRADIENT), (jax.value_and_grad(with_aux, has_aux=True), True)],
)
def test_aux_belongs_to_the_returned_point(fun, jac):
    for maxfev in (3, 4, 5, 6, 500):
        options = dict(method="cg", gtol=1e-8, maxfev=maxfev)
        result = jaxcg.minimize(fun, start(), jac=jac, has_aux=True, **options)
        np.testing.assert_array_equal(result.aux["twice"], 2 * result.x)
    assert result.success and (result.nfev == result.njev) == (jac is True)


def test_history_and_callback_tell_the_same_story(capsys):
    seen = []
    options = dict(method="prp+", gtol=1e-6, history=100)
    result = jaxcg.minimize(rosenbrock, start(), callback=seen.append, progress=True, **options)
    nit, history = int(result.nit), result.history
    assert [int(r.nit) for r in seen] == list(range(1, nit + 1))
    assert f"{nit}it" in capsys.readouterr().err
    np.testing.assert_array_equal(history.fun[:nit], [r.fun for r in seen])
    np.testing.assert_array_equal(history.grad_norm[:nit], [abs(r.jac).max() for r in seen])
    assert np.all(history.fun[nit:] == result.fun) and not np.any(history.step[nit:])
    x, d = start(), np.zeros(2)
    for alpha, beta, after in zip(history.step, history.beta, seen, strict=False):
        d = beta * d - GRADIENT(x)
        np.testing.assert_allclose(x + alpha * d, after.x, atol=1e-10)
        x = after.x

    def stop(result):
        if result.nit == 3:
            raise StopIteration

    stopped = jaxcg.minimize(rosenbrock, start(), callback=stop, **options)
    assert (stopped.status, stopped.nit, stopped.success) == (99, 3, False)
    np.testing.assert_array_equal(stopped.x, seen[2].x)
    with pytest.raises(ZeroDivisionError):
        jaxcg.minimize(rosenbrock, start(), callback=lambda result: 1 / 0, **options)


def test_a_callback_works_under_jit_and_is_refused_under_vmap():
    seen = []
    solve = lambda x: jaxcg.minimize(rosenbrock, x, gtol=1e-6, callback=seen.append).nit
    assert jax.jit(solve)(start()) == len(seen)
    with pytest.raises(ValueError, match="under vmap"):
        jax.vmap(solve)(np.ones((3, 2)))


def test_new_values_cause_no_new_compilation(caplog):
    def fun(x, a, data):
        return a * rosenbrock(x - data)

    def solve(k):
        options = dict(method=methods.ndcg(k / 4, k / 10), gtol=10.0**-k, maxiter=1000 * k)
        return jaxcg.minimize(fun, start() * k, (1.0 * k, np.full(2, k / 7)), **options)

    solve(1)
    with jax.log_compiles():
        result = solve(3)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(result.x, 1 + 3 / 7, atol=1e-2)


def test_an_object_in_args_is_read_again_after_it_changes():
    class Config:
        centre = 1.0

    config, fun = Config(), lambda x, config, power: (x - config.centre) ** power
    for config.centre in (1.0, 2.0):
        result = jaxcg.minimize(fun, 0.0, (config, 2), method="ndcg", gtol=1e-9)
        assert result.x == pytest.approx(config.centre)


@pytest.mark.parametrize("method", ["auto", "cg"])
def test_it_exports_for_cuda_with_no_host_callback(method):
    solve = lambda x: jaxcg.minimize(rosenbrock, x, method=method, bounds=Bounds(-5, 5)).x
    for function, x in ((solve, start(50)), (jax.vmap(solve), np.ones((3, 50)))):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(x).mlir_module()
        calls = re.findall(r"custom_call @(\w+)", text)
        assert "stablehlo.while" in text and all("syev" in name for name in calls)


def test_logistic_regression_agrees_with_scikit_learn():
    from sklearn.datasets import load_digits
    from sklearn.linear_model import LogisticRegression

    images, labels = load_digits(return_X_y=True)
    images = images / 16

    def loss(p, images, labels):
        logits = jax.nn.log_softmax(images @ p["w"] + p["b"])
        return -jnp.sum(logits * jax.nn.one_hot(labels, 10)) + jnp.sum(p["w"] ** 2) / 2

    x0 = {"w": np.zeros((64, 10)), "b": np.zeros(10)}
    result = jaxcg.minimize(loss, x0, (images, labels), gtol=1e-6)
    theirs = LogisticRegression(solver="newton-cg", tol=1e-10).fit(images, labels)
    assert result.success
    np.testing.assert_allclose(result.x["w"], theirs.coef_.T, atol=1e-5)


@pytest.mark.parametrize("n", [33, 100, 1003, 20_011, 40_005, 64_000])
def test_inner_products_cover_every_entry_at_any_size(n):
    from jaxcg.linalg import vectors

    a, b = np.random.default_rng(n).normal(size=(2, n))
    a[-1] = 50
    dot, largest = jax.jit(lambda a, b: (vectors.dot(a, b), vectors.largest(a, b)))((a,), (b,))
    np.testing.assert_allclose([dot, *largest], [a @ b, 50, abs(b).max()], rtol=1e-12)


def test_the_result_reads_well():
    result = jaxcg.minimize(rosenbrock, start(38), method="cg", gtol=1e-3, maxiter=2)
    assert "maxiter" in result.message
    assert "ITERATION_LIMIT" in repr(result) and len(repr(result)) < 500


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dict(method="NDGC"), "Did you mean 'ndcg'"),
        (lambda: dict(method=methods.ndcg), "a name or a Method"),
        (lambda: dict(method=methods.ndcg(sigma=1e-5)), "0 < delta < sigma < 1"),
        (lambda: dict(method=methods.ndcg(lam=2)), "0 <= lam <= 1"),
        (lambda: dict(method=methods.ndcg(lam=np.array([0, 1]))), "sweep"),
        (lambda: dict(method=methods.ndcg(lam="0.5")), "real number"),
        (lambda: dict(method=methods.prp(lam=0.5)), "takes sigma, delta"),
        (lambda: dict(method=methods.auto(memory=-1)), "memory must be"),
        (lambda: dict(method=Method("prp", steps.Armijo)), "jaxcg.steps"),
        (lambda: dict(method=Method(lambda p: jnp.ones(2))), "scalar β"),
        (lambda: dict(gtol=-1), "gtol must be at least 0"),
        (lambda: dict(gtol=np.nan), "gtol must be at least 0"),
        (lambda: dict(maxiter=2.5), "whole number"),
        (lambda: dict(maxfev=0), "at least 1"),
        (lambda: dict(norm="inf"), "norm must be"),
        (lambda: dict(history=True), "history must be"),
        (lambda: dict(jac="2-point"), "scipy_method"),
        (lambda: dict(jac=lambda x: x[:1]), r"shape \(1,\) where x0 has \(2,\)"),
        (lambda: dict(jac=True), r"\(value, gradient\)"),
        (lambda: dict(has_aux=True), r"\(value, aux\)"),
        (lambda: dict(bounds=Bounds(1, 0)), "lower <= upper"),
        (lambda: dict(bounds=((0, 1), (2, 3))), r"Bounds\(lower, upper\)"),
        (lambda: dict(bounds=Bounds(np.zeros(3))), "shaped like x0"),
        (lambda: dict(bounds=Bounds(0), method="chen-chen"), "with a search"),
        (lambda: dict(bounds=Bounds(0), x0=[1j, 0]), "Complex variables"),
        (lambda: dict(x0=[]), "no numbers"),
        (lambda: dict(fun=lambda x: x**2), r"shape \(2,\)"),
        (lambda: dict(fun=lambda x: 1j * x[0]), "complex"),
        (lambda: dict(fun=with_aux), "has_aux=True"),
        (lambda: dict(fun=lambda x: np.sum(np.sin(x))), "jax.numpy.*scipy_method"),
        (lambda: dict(fun=lambda x: x[0] if x[0] > 0 else x[1]), "jnp.where"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jaxcg.minimize(**{"fun": rosenbrock, "x0": start(), **call()})


def test_importing_changes_nothing_and_loads_no_extra():
    code = """
import sys, jax, jaxcg
assert not jax.config.jax_enable_x64
assert not {"jaxcg.lab", "matplotlib", "tqdm"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.slow
def test_arguments_that_the_compiler_finds_unused():
    def fun(x, unused, count, flag):
        return rosenbrock(x) + 0 * count + jnp.where(True, 0.0, flag)

    args = (np.ones(3), np.int32(4), 2.0)
    assert jaxcg.minimize(fun, start(2, np.float32), args).success
    assert jax.jit(lambda *args: jaxcg.minimize(fun, start(), args).success)(*args)


def test_constant_settings_of_a_solve_within_a_solve():
    def quartic(x, centre):
        return jnp.sum((x - centre) ** 2 + (x - centre) ** 4)

    @jax.jit
    def mean_of_inner_solution(centre):
        def distance(b):
            inner = jaxcg.minimize(quartic, jnp.zeros(5), (centre,), method="cg", gtol=1e-8)
            return jnp.sum((inner.x - b) ** 2)

        return jaxcg.minimize(distance, 0.0, gtol=1e-5).x

    assert mean_of_inner_solution(1.5) == pytest.approx(1.5, abs=1e-5)


@pytest.mark.parametrize("shape", [(5000,), (1, 5000), (3, 5000)])
def test_long_products_compile(shape):
    rows = np.random.default_rng(0).uniform(1, 2, shape)
    fun = lambda x: (rows @ jnp.exp(x * rows.ravel()[:5000])).ravel()[0] - 1e5 * x
    result = jaxcg.minimize(fun, 0.0, method="ndcg", gtol=1e-3)
    assert result.success and abs(jax.grad(fun)(result.x)) <= 1e-3


def test_sizes_that_cannot_fit_are_refused_by_name(monkeypatch):
    monkeypatch.setattr("jaxcg.api.options._available_bytes", lambda: 64e9)
    method, x0 = jaxcg.methods.auto(memory=1000), np.zeros(10**7, np.float32)
    with pytest.raises(ValueError, match="memory=1,000 needs 80 GB"):
        jaxcg.minimize(jnp.sum, x0, method=method)
    with pytest.raises(ValueError, match="memory=1,000 needs 80 GB"):
        jaxcg.nonlinear_cg(method).init(x0)
    with pytest.raises(ValueError, match="history=10,000,000 needs 160 GB for 1,000 lanes"):
        jaxcg.minimize_batch(jnp.sum, np.zeros((1000, 2), np.float32), history=10**7)


def test_a_cpu_does_not_blame_a_kink_on_tf32():
    rng = np.random.default_rng(0)
    a, b = np.float32(rng.normal(size=(30, 4))), np.float32(rng.normal(size=30))
    fun = lambda x: jnp.sum(jnp.abs(jnp.matmul(a, x, precision="default") - b))
    assert "A kink in f" in jaxcg.minimize(fun, np.zeros(4, np.float32)).message
