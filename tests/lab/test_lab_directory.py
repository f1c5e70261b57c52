import json
import shutil
from pathlib import Path

import pytest

from jaxcg import lab
from jaxcg.lab import _directory, results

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
