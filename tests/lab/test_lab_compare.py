import dataclasses
import gc
import re
import shutil
import weakref
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import jaxcg
from jaxcg import lab
from jaxcg.directions import Terms
from jaxcg.lab import _directory, _sharing, problems, results, suites
from jaxcg.lab.suites import Instance

LIU = suites.get("liu")
SUITE = dataclasses.replace(LIU, instances=(Instance("ROSE", "ext_rosenbrock", 2),))
METHODS = {"mprp": "mprp", "hz+": "hz+", "fr": "fr", "mine": lambda p: p.g_g / p.g0_g0}


def compare(suite=SUITE, methods=METHODS, **options):
    return lab.compare(suite, methods, progress=False, **options)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """One real comparison, made from float32, and what it did on the way."""
    out, compiled, objectives = tmp_path_factory.mktemp("first"), [], []
    minimize = jaxcg.minimize

    def spy(fun, *args, **options):
        objectives.append(weakref.ref(fun))
        return minimize(fun, *args, **options)

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    with pytest.MonkeyPatch.context() as patch, jax.enable_x64(False):
        patch.setattr(jaxcg, "minimize", spy)
        comparison = compare(out=out)
        x64 = jax.config.jax_enable_x64
    jax.monitoring.unregister_event_duration_listener(listen)
    return SimpleNamespace(**locals())


@pytest.fixture
def out(first, tmp_path, monkeypatch):
    monkeypatch.setattr(_directory, "draw", lambda *_: [])
    return shutil.copytree(first.out, tmp_path / "out")


@pytest.fixture
def solver(monkeypatch):
    """A stand-in for `minimize` that compiles nothing, and raises what `trouble` holds for an n."""
    seen = SimpleNamespace(sizes=[], trouble={})

    def minimize(fun, x0, *, maxiter, **_):
        if maxiter == 0:
            seen.sizes.append(x0.size)
        if x0.size in seen.trouble:
            raise seen.trouble[x0.size]
        return jaxcg.Result(x0, 0.0, np.zeros(2), *np.array([1, 2, 2, 0]))

    monkeypatch.setattr(jaxcg, "minimize", minimize)
    return seen


def test_a_row_is_what_the_method_gives_alone_under_the_papers_search(first):
    problem, method = problems.get("ext_rosenbrock", 2), jaxcg.methods.hz_plus(delta=0.01)
    alone = jaxcg.minimize(problem.fun, problem.x0, method=method, gtol=1e-6, norm=2)
    run = first.comparison.runs[1]
    assert (run.method, run.success, run.status) == ("hz+", True, 0)
    assert (run.nit, run.nfev, run.njev) == (alone.nit, alone.nfev, alone.njev)
    x = np.asarray(alone.x)
    assert run.fun == pytest.approx(rosen(x), abs=1e-15)
    assert run.grad_norm == pytest.approx(np.linalg.norm(rosen_der(x)), abs=1e-11)


def test_a_users_fletcher_reeves_takes_the_steps_of_ours(first):
    mprp, _, fr, mine = first.comparison.runs
    assert (mine.nit, mine.nfev) == (fr.nit, fr.nfev) != (mprp.nit, mprp.nfev)


def test_it_writes_rows_and_profiles_and_leaves_jax_as_it_was(first):
    assert tuple(results.read(first.out / "results.csv")) == first.comparison.runs
    for cost in ("iterations", "evaluations", "seconds"):
        assert (first.out / f"profile-{cost}.png").read_bytes().startswith(b"\x89PNG")
    assert first.x64 is False


def test_it_compiles_once_off_the_clock_and_keeps_no_program(first):
    longest = max(first.compiled)
    assert sum(seconds > longest / 3 for seconds in first.compiled) == 1
    assert max(run.seconds for run in first.comparison.runs) < longest / 3
    gc.collect()
    assert first.objectives and not any(objective() for objective in first.objectives)


def test_only_a_long_comparison_clears_jaxs_caches(solver, monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(len(solver.sizes)))
    monkeypatch.setattr(problems, "get", lambda *_: SimpleNamespace(fun=sum, x0=np.zeros(2)))
    compare(dataclasses.replace(LIU, instances=LIU.instances[:60]), "fr")
    assert cleared == [24, 49]


def test_only_methods_of_one_shape_share_a_program():
    get = jaxcg.methods.get
    methods = {name: get(name) for name in ("fr", "dl+", "prp3", "clcs", "auto")}
    merged = _sharing.shared({**methods, "weak": get("ndcg", sigma2=np.inf)})
    shapes = [jax.tree.structure(merged[label]) for label in ("fr", "dl+", "weak")]
    assert shapes[0] == shapes[1] == shapes[2]
    assert (merged["fr"].step.sigma2, merged["weak"].step.sigma2) == (0.1, np.inf)
    assert all(merged[name] is methods[name] for name in ("prp3", "clcs", "auto"))


def test_spectral_rules_share_a_program_and_one_that_is_nan_shows_in_the_summary():
    def spectral(p):
        beta = p.g_y / p.g0_g0
        return Terms(beta, theta=1 + beta * p.g_d / p.g_g)

    rules = {"spectral": spectral, "nan": lambda p: Terms(p.g_g * np.nan, theta=p.alpha)}
    comparison = compare(methods=rules, maxiter=60)
    run, nan = comparison.runs
    assert run.success and run.restarts == 0  # g·d⁺ = −‖g‖², so it never goes uphill
    assert nan.restarts >= nan.nit - 1
    assert re.search(r"^spectral .* 0%\nnan .* (9\d|100)%$", repr(comparison), re.M)

    p = jaxcg.directions.Products(*np.arange(1.0, 15), n=2)
    merged = _sharing.shared({label: jaxcg.Method(rule) for label, rule in rules.items()})
    assert merged["spectral"].direction.rules[1] is merged["nan"].direction.rules[1]
    assert merged["spectral"].direction(p) == pytest.approx((2 / 5, 0, 1 + 2 / 5 * 3))


def test_a_torn_file_is_resumed(first, out, solver):
    path = out / "results.csv"
    path.write_bytes(path.read_bytes()[:-20])
    runs = compare(out=out).runs
    assert solver.sizes == [2]
    assert runs[:3] == first.comparison.runs[:3]
    assert tuple(results.read(path)) == runs


def test_an_interruption_loses_nothing_and_an_error_ends_nothing(out, solver):
    options = dict(problems="ext_rosenbrock", max_n=300, out=out)
    solver.trouble = {100: RuntimeError("no memory"), 300: KeyboardInterrupt()}
    warns = pytest.warns(UserWarning, match=r"fr on ext_rosenbrock \(n = 100\).*no memory")
    with warns, pytest.raises(KeyboardInterrupt):
        compare("liu", "fr", **options)
    solver.trouble, solver.sizes = {}, []
    runs = compare("liu", "fr", **options).runs
    assert solver.sizes == [300]
    assert [(run.n, run.status) for run in runs] == [(2, 0), (100, None), (200, 0), (300, 0)]
    assert [run.success for run in runs] == [True, False, True, True]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(suite="sellami"), "suite liu, not sellami"),
        (dict(gtol=1e-3), "gtol 1e-06, not 0.001"),
        (dict(maxiter=5), "maxiter 10000, not 5"),
        (dict(own_search=True), "another formula or search"),
        (dict(methods={"mine": lambda p: p.g_y / p.g0_g0}), "rows of mine"),
    ],
)
def test_another_experiments_directory_is_refused_untouched(out, change, message):
    before = {path: path.read_bytes() for path in out.iterdir()}
    with pytest.raises(ValueError, match=message):
        compare(out=out, **change)
    assert {path: path.read_bytes() for path in out.iterdir()} == before


def test_rows_of_unknown_settings_are_refused(out):
    (out / "experiment.json").unlink()
    with pytest.raises(ValueError, match="settings of its rows are unknown"):
        compare(out=out)


def test_the_default_is_the_papers_experiment(solver):
    assert [run.method for run in compare(methods=None).runs] == ["mprp", "vprp", "hz+", "dl+"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(methods=""), "no methods"),
        (dict(methods="fr,FR"), "twice"),
        (dict(methods=[lambda p: 0.0]), "Pass a dict"),
        (dict(methods={"a\nb": "fr"}), "one line"),
        (dict(methods={"mine": lambda p: p.gy}), r"AttributeError.*p\.g_y"),
        (dict(methods={"mine": lambda p: max(p.g_y, 0)}), "jax.numpy"),
        (dict(methods={"mine": lambda p: np.zeros(2)}), "scalar β"),
        (dict(methods={"mine": lambda p: (0, 0, 1, 0)}), "raised TypeError"),
        (dict(problems="rose"), "It has ext_rosenbrock"),
        (dict(max_n=1), "No instance"),
        (dict(gtol=-1), "gtol must"),
        (dict(maxiter=1.5), "maxiter must"),
    ],
)
def test_a_wrong_setting_raises_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        compare(out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
