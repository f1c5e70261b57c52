import math

import pytest

import jaxcg
from jaxcg import directions, methods, restarts, steps
from jaxcg.lab import _specs

RULES = """
import jaxcg

def beta(p, t=1.0):
    return t * p

ready = jaxcg.methods.ndcg(lam=0.25)

def make(lam=0.75):
    return jaxcg.methods.ndcg(lam=lam)

def plain(p):
    return p

def own(p, delta=1):
    return delta * p

def two(p, q):
    return p

number = 3
"""


@pytest.fixture
def rules(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rules.py").write_text(RULES)
    (tmp_path / "broken.py").write_text("1 / 0")


def test_commas_inside_brackets_do_not_separate():
    text = "hz+, chen-chen(fr, delta=1e-3),a.py:b(t=1,u=2),"
    assert _specs.split(text) == ["hz+", "chen-chen(fr, delta=1e-3)", "a.py:b(t=1,u=2)"]


@pytest.mark.parametrize(
    ("text", "label", "method"),
    [
        ("HZ+", "hz+", methods.hz_plus()),
        ("dl_plus( t = .5 )", "dl+(t=0.5)", methods.dl_plus(t=0.5)),
        ("ndcg(lam=0.3)", "ndcg(lam=0.3)", methods.ndcg(lam=0.3)),
        ("ndcg(sigma2=inf)", "ndcg(sigma2=inf)", methods.ndcg(sigma2=math.inf)),
        ("chen-chen('fr',delta=1e-3)", "chen-chen(fr, delta=0.001)", methods.chen_chen("fr", 1e-3)),
        ("auto(memory=0)", "auto(memory=0)", methods.auto(memory=0)),
        ("rules.py:ready", "rules.py:ready", methods.ndcg(lam=0.25)),
        ("rules.py:make", "rules.py:make", methods.ndcg(lam=0.75)),
        ("rules.py:make(lam=1)", "rules.py:make(lam=1)", methods.ndcg(lam=1)),
    ],
)
def test_a_spec_is_the_call_that_it_looks_like(rules, text, label, method):
    assert str(_specs.parse(text)) == label
    assert _specs.build(text) == _specs.build(label) == method


def test_a_beta_function_takes_its_settings(rules):
    assert _specs.build("rules.py:beta").direction(3) == 3
    assert _specs.build("rules.py:beta(t=2)").direction(3) == 6


def test_sigma_and_delta_go_to_the_search_unless_the_function_takes_them(rules):
    method = _specs.build("rules.py:plain(sigma=0.4, delta=0.01)", methods.clcs())
    assert method.step == steps.StrongWolfe(0.01, 0.4, approximate=True, first="unit")
    method = _specs.build("rules.py:own(delta=2, sigma=0.4)")
    assert (method.direction(3), method.step.delta, method.step.sigma) == (6, 1e-4, 0.4)


@pytest.mark.parametrize(
    ("text", "label", "memory"),
    [("SciPy:cg", "scipy:CG", None), ("scipy:l_bfgs_b(memory=3)", "scipy:L-BFGS-B(memory=3)", 3)],
)
def test_a_rival_has_one_spelling(text, label, memory):
    assert str(_specs.parse(text)) == label
    assert _specs.build(text, methods.mprp()).memory == memory


def test_a_spec_takes_the_nonmonotone_search_and_the_acceleration(rules):
    step = steps.StrongWolfe(0.01, approximate=True, nonmonotone=0.85, accelerate=True)
    for name in ("dy", "rules.py:plain"):
        assert (
            _specs.build(f"{name}(nonmonotone=0.85, accelerate=true)", methods.mprp()).step == step
        )


def test_under_a_suite_a_direction_takes_the_papers_search(rules):
    build = lambda spec: _specs.build(spec, methods.clcs())
    search = lambda sigma: steps.StrongWolfe(1e-4, sigma, approximate=True, first="unit")
    assert build("fr") == jaxcg.Method(directions.FR(), search(1e-3), restarts.Powell())
    assert build("rules.py:beta").step == search(1e-3)
    assert build("fr(sigma=0.4)").step == search(0.4)
    assert build("hybrid-dy").direction == directions.HybridDY(1e-3)
    assert build("rules.py:ready") == methods.ndcg(lam=0.25)
    for name in ("auto", "cg", "bfgs", "ssbroyden", "chen-chen", "sun-zhang", "shi-shen"):
        assert build(name) == methods.get(name)


def test_every_name_builds_under_a_suite():
    for name in methods.names():
        direction = _specs.build(name, methods.mprp()).direction
        assert type(direction) is type(methods.get(name).direction)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ndcg(lam=0.3", "Cannot read the method"),
        ("ndcg(lam=1/2)", "one number or one name"),
        ("ndcg(lam=0,3)", "unnamed ones first"),
        ("ndcg(lam=0, lam=1)", "each setting once"),
        ("ndcg(lambda=0.3)", "ndcg takes lam, sigma"),
        ("ndcg(lam=2)", "0 <= lam <= 1"),
        ("ndgc", "Did you mean 'ndcg'"),
        ("absent.py:beta", "no file absent.py"),
        ("broken.py:beta", "ZeroDivisionError"),
        ("rules.py:bet", "It has beta, ready, make, plain, own, two"),
        ("rules.py:two", "takes the inner products"),
        ("rules.py:ready(lam=1)", "takes no settings"),
        ("rules.py:make(sigma=0.4)", "has its own search"),
        ("rules.py:plain(sigma=2)", "sigma < 1"),
        ("chen-chen(accelerate=true)", "ChenChen has no accelerate"),
        ("fr(accelerate=no)", "true or false"),
        ("scipy:Newton", "Choose from cg_descent"),
        ("scipy:CG(memory=3)", "takes no settings"),
        ("cg_descent(memory=2)", "from 3"),
        ("optax:lbfgs(sigma=0.1)", "only setting is memory"),
        ("rules.py:number", "got 3"),
    ],
)
def test_a_wrong_spec_names_the_cause(rules, text, message):
    with pytest.raises((ValueError, TypeError), match=message):
        _specs.build(text)


def test_a_setting_is_never_run_as_code(rules, tmp_path):
    with pytest.raises(ValueError, match="Cannot read"):
        _specs.build("ndcg(lam=open('made','w'))")
    assert not (tmp_path / "made").exists()
