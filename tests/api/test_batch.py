"""`minimize_batch` and `sweep`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import lennard_jones, rosenbrock, start

import jaxcg
from jaxcg import Method, Status, methods, steps


def shifted(x, data):
    return rosenbrock(x - data["shift"]) + data["offset"]


RNG = np.random.default_rng(0)
STARTS, SHIFTS, OFFSETS = RNG.normal(size=(37, 2)), RNG.normal(size=(2, 37)), RNG.normal(size=37)
STARTS[5] = np.nan
DATA = dict(args=({"shift": SHIFTS, "offset": OFFSETS},), args_axes=({"shift": 1, "offset": 0},))


@pytest.mark.parametrize(
    "how",
    [
        {},
        dict(chunk_size=8, progress=True),
        dict(strategy="vmap"),
        dict(strategy="vmap", chunk_size=10),
    ],
)
@pytest.mark.varied
def test_lanes_end_at_their_own_minima_however_they_run(how, capsys):
    runs = jaxcg.minimize_batch(shifted, STARTS, **DATA, gtol=1e-8, **how)
    sound = np.arange(37) != 5
    assert runs.status.tolist() == np.where(sound, 0, Status.NOT_FINITE).tolist()
    np.testing.assert_allclose(runs.x[sound], 1 + SHIFTS.T[sound], atol=1e-6)
    assert runs.best().fun == pytest.approx(OFFSETS[sound].min())
    assert ("37/37" in capsys.readouterr().err) == ("progress" in how)
    assert "36 CONVERGED, 1 NOT_FINITE" in repr(runs) and len(repr(runs)) < 250


def test_a_batch_goes_through_jit_and_grad():
    fun = lambda x, a, gain: jnp.sum((x - gain * a) ** 2)
    options = dict(x0_axis=None, args_axes=(0, None), chunk_size=2, method="ndcg", gtol=1e-9)
    total = lambda gain: jaxcg.minimize_batch(fun, 0.0, (np.arange(5.0), gain), **options).x.sum()
    assert jax.jit(jax.grad(total))(2.0) == pytest.approx(10)


def test_other_leaves_of_x0_pass_through_and_best_picks_them_too():
    x0s = {"x": np.array([-2.0, 2.0, 3.0]), "label": np.arange(3), "tilt": 0.1, "name": "well"}
    fun = lambda p: (p["x"] ** 2 - 1) ** 2 + p["tilt"] * p["label"]
    best = jaxcg.minimize_batch(fun, x0s, gtol=1e-9, method="ndcg").best()
    assert (best.x["label"], best.x["tilt"], best.x["name"]) == (0, 0.1, "well")


def test_best_prefers_a_success_to_a_lower_failure():
    def best(status):
        fields = dict.fromkeys(("x", "jac", "nit", "nfev", "njev"), np.arange(4))
        return (
            jaxcg.Result(fun=np.array([3, np.nan, 1, 2]), status=np.array(status), **fields)
            .best()
            .x
        )

    assert (best([0, 0, 1, 0]), best([1, 3, 1, 1])) == (3, 2)


def test_a_sweep_is_traced_once_and_equals_single_solves():
    fun = chex.assert_max_traces(lambda x: rosenbrock(x), n=1)
    axes = {"sigma": [0.05, 0.1, 0.4], "lam": np.array([0.0, 0.7])}
    grid = jaxcg.sweep(fun, start(), methods.ndcg, axes, gtol=1e-6)
    assert grid.x.shape == (3, 2, 2) and list(grid.axes) == ["sigma", "lam"]
    assert jax.jit(lambda result: result)(grid).axes["sigma"].tolist() == axes["sigma"]

    def own(lam, sigma):
        beta = lambda p: (lam * p.g_g + (1 - lam) * p.g_y) / p.g0_g0
        return Method(beta, steps.StrongWolfe(sigma=sigma, approximate=True))

    by_hand = jaxcg.sweep(rosenbrock, start(), own, axes, gtol=1e-6, strategy="vmap")
    for i, j in np.ndindex(3, 2):
        method = methods.ndcg(axes["lam"][j], axes["sigma"][i])
        alone = jaxcg.minimize(rosenbrock, start(), method=method, gtol=1e-6)
        assert grid.nfev[i, j] == alone.nfev
        assert by_hand.nit[i, j] == pytest.approx(alone.nit, abs=2)


def test_many_starts_find_the_lennard_jones_13_icosahedron():
    starts = np.random.default_rng(0).uniform(-1, 1, (200, 13, 3))
    best = jaxcg.minimize_batch(lennard_jones, starts, gtol=1e-6).best()
    assert best.fun == pytest.approx(-44.326801, abs=1e-6)  # Wales and Doye (1997)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (dict(x0s=STARTS[:9]), r"x0s has 9, args\[0\]\['offset'\] has 37"),
        (dict(args_axes=2), r"args\[0\]\['offset'\] has shape \(37,\)"),
        (dict(args_axes=(0, 0)), "do not fit args"),
        (dict(x0_axis=None, args_axes=None), "Nothing is batched"),
        (dict(strategy="pmap"), "auto, map, vmap"),
        (dict(chunk_size=0), "chunk_size"),
        (dict(mesh=2), "jax.make_mesh"),
        (dict(callback=print), "no callback"),
        (dict(tol=1), "no option 'tol'"),
    ],
)
def test_a_bad_batch_names_its_cause(changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jaxcg.minimize_batch(**{"fun": shifted, "x0s": STARTS, **DATA, **changes})


@pytest.mark.parametrize(
    ("factory", "grid", "words"),
    [
        ("ndcg", {"lam": [0.5, 2]}, r"0 <= lam <= 1, but got NDCG\(lam=2.0\)"),
        ("ndcg", {"sigma": [0.1, 0.01], "delta": [1e-4, 0.05]}, "0 < delta < sigma"),
        ("ndcg", {"lambda": [0.5]}, "lambda"),
        ("ndcg", {"lam": 0.5}, "flat list"),
        ("ndcg", {}, "grid must"),
        ("auto", {"memory": [1, 2]}, "memory must be|cannot branch"),
        (methods.ndcg(), {"lam": [0.5]}, "no parentheses"),
    ],
)
def test_a_bad_sweep_names_its_cause(factory, grid, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jaxcg.sweep(rosenbrock, start(), factory, grid)


def test_padding_leaves_the_users_flags_alone():
    flags = np.array([True, False, True])
    fun = lambda x, flag: (x - jnp.where(flag, 1.0, 2.0)) ** 2
    runs = jaxcg.minimize_batch(fun, np.zeros(3), flags, args_axes=0, chunk_size=2, gtol=1e-9)
    np.testing.assert_allclose(runs.x, [1, 2, 1])


def test_a_batch_of_no_lanes_is_empty():
    runs = jaxcg.minimize_batch(rosenbrock, np.zeros((0, 3)), method="cg", gtol=1e-3, history=2)
    assert (runs.x.shape, runs.success.shape, runs.history.fun.shape) == ((0, 3), (0,), (0, 2))
    assert "lanes: 0" in repr(runs)


def test_a_traced_batch_runs_in_step_only_when_lowered_for_an_accelerator():
    solve = lambda x: jaxcg.minimize_batch(rosenbrock, x, method="cg", gtol=1e-3).x
    traced = jax.jit(solve).trace(np.zeros((7, 3)))
    # Only lanes in step make a flag for each lane.
    texts = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    on_cpu, on_gpu = (text.count("tensor<7xi1>") for text in texts)
    assert on_gpu > 10 * on_cpu
