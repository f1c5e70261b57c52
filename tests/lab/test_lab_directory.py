import dataclasses
import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import pytest

from jaxcg import Method, directions, lab, methods, restarts, steps
from jaxcg.lab import _description, _description_v1, _directory, results

# Written by the first release. Never regenerate it: every release must resume it.
VERSION_1 = Path(__file__).parent / "comparison_v1"
LABELS = list(json.loads((VERSION_1 / "experiment.json").read_text())["methods"])


@pytest.fixture
def old(tmp_path, monkeypatch):
    monkeypatch.setattr(_directory, "draw", lambda *_: [])
    monkeypatch.chdir(shutil.copytree(VERSION_1, tmp_path / "old"))


def resume(methods=LABELS, problems="beale"):
    return lab.compare("liu", methods, problems=problems, out=".", progress=False).runs


def test_the_first_releases_directory_resumes(old):
    stored = tuple(results.read(VERSION_1 / "results.csv"))
    assert len(stored) == 9
    assert resume() == resume() == stored
    bard, beale = sorted(resume("mprp", "beale,bard"), key=lambda run: run.problem)
    assert beale == stored[0] and bard.success
    assert results.read("results.csv") == [*stored, bard]


@pytest.mark.parametrize("migrated", [False, True])
def test_an_edited_formula_or_search_is_refused(old, migrated):
    if migrated:
        resume()
    with pytest.raises(ValueError, match="rows of mprp with another"):
        resume({"mprp": "mprp(sigma=0.2)"})
    Path("mine.py").write_text("def beta(p):\n    return p.g_g / p.d_y\n")
    with pytest.raises(ValueError, match=r"rows of mine\.py:beta with another"):
        resume("mine.py:beta")


def test_the_description_is_frozen():
    """As version 2 wrote it. Never regenerate it."""
    search = {"delta": "0.0001", "sigma": "0.1", "approximate": True, "first": "ratio"}
    parts = {
        "direction": {"formula": "f8d7499df9e2"},
        "step": {"kind": "StrongWolfe", "settings": {**search, "max_step": None}},
        "restart": {"kind": "Uphill", "settings": {}},
        "preconditioner": None,
    }
    recorded = {"kind": "Method", "settings": parts}
    assert _description.matches(recorded, Method(lambda p: jnp.maximum(p.g_y / p.d_y, 0.01)))


def test_a_step_rule_may_gain_a_setting_with_a_default():
    fields = [("added", float, 0.0)]
    newer = dataclasses.make_dataclass("Armijo", fields, bases=(steps.Armijo,), frozen=True)
    newer.__module__ = "jaxcg.moved"
    recorded, line = _description.describe(steps.Armijo()), _description_v1.describe(steps.Armijo())
    assert _description.matches(recorded, newer()) and line == _description_v1.describe(newer())
    assert not _description.matches(recorded, newer(added=1.0))
    assert line != _description_v1.describe(newer(added=1.0))


def guarded(floor):
    return lambda p: jnp.where(p.d_y > floor, p.g_y / p.d_y, 0)


def every(k):
    return restarts.AnyOf(restarts.Powell(), lambda p, slope: p.k % k == 0)


@pytest.mark.parametrize(
    ("first", "second", "same"),
    [
        (Method(lambda p: p.g_g / p.g0_g0), Method(lambda p: (directions.FR()(p), 0.0)), True),
        (Method(guarded(1e-30)), Method(guarded(1e-30)), True),
        (Method(guarded(1e-30)), Method(guarded(1e-20)), False),
        (Method(lambda p: p.g_y / p.d_y), Method(lambda p: abs(p.g_y) / p.d_y), False),
        (Method("fr", restart=every(5)), Method("fr", restart=every(5)), True),
        (Method("fr", restart=every(5)), Method("fr", restart=every(6)), False),
        (methods.auto(), methods.auto(memory=3), False),
    ],
)
def test_a_method_is_known_by_what_it_does(first, second, same):
    recorded = json.loads(json.dumps(_description.describe(first)))
    assert _description.matches(recorded, second) == same
