import math

import pytest

from jaxcg.lab import problems, suites
from jaxcg.lab.results import Run

SELLAMI = ("ndcg", "ndcg(sigma2=inf)", "prp", "prp+")


@pytest.mark.parametrize(
    ("name", "count", "undefined", "rule", "methods"),
    [
        # The papers' rows, less those of the names with no definition.
        ("sellami", 204 - 9, ("PPQ2", "SQ1", "SQ2"), (1e-5, math.inf), SELLAMI),
        ("salihu", 250 - 10, ("Extended Powel 1",), (1e-4, math.inf), ("clcs", "lscdcc", "hs-dy")),
        ("liu", 104, (), (1e-6, 2), ("mprp", "vprp", "hz+", "dl+")),
    ],
)
def test_each_suite_is_its_papers_experiment(name, count, undefined, rule, methods):
    suite = suites.get(name.upper())
    # Results are keyed by problem and size, so two of a paper's names must never share them.
    assert len(suite.instances) == len({(i.problem, i.n) for i in suite.instances}) == count
    assert suite.undefined == undefined
    assert (suite.gtol, suite.norm, suite.maxiter) == (*rule, 10_000)
    assert suite.methods == methods


def test_every_instance_builds_and_every_problem_is_used():
    instances = [i for name in suites.names() for i in suites.get(name).instances]
    assert {problems.get(i.problem, i.n).name for i in instances} == set(problems.names())


def test_a_wrong_name_lists_the_suites():
    with pytest.raises(ValueError, match="sellami, salihu, liu"):
        suites.get("lui")


def test_lius_table_has_every_run_of_the_suite():
    suite, table = suites.get("liu"), suites.liu_table(include_suspect=True)
    assert sorted((run.problem, run.n, run.method) for run in table) == sorted(
        (i.problem, i.n, method) for i in suite.instances for method in suite.methods
    )
    assert table[0] == Run("ext_rosenbrock", 2, "mprp", True, nit=24, nfev=109, njev=90)
    failures = [run for run in table if not run.success]
    assert failures[0] == Run("jennrich_sampson", 11, "mprp", False)
    assert [sum(run.method == m for run in failures) for m in suite.methods] == [1, 3, 5, 4]


def test_lius_suspect_rows_are_left_out_by_default():
    suspect = set(suites.liu_table(include_suspect=True)) - set(suites.liu_table())
    assert {run.problem for run in suspect} == {"meyer", "gulf", "box_3d", "osborne_1"}
    assert {run.nit for run in suspect} == {1}
