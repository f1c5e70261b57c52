"""Experiments: the instances, stopping rule and methods of three papers, and of CUTEst."""

import csv
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import resources
from typing import Any, NamedTuple

from jaxcg.lab import problems
from jaxcg.lab.problems import _sif2jax
from jaxcg.lab.problems._definition import Definition
from jaxcg.lab.results import Run

__all__ = ["Instance", "Suite", "get", "liu_table", "names"]


class Instance(NamedTuple):
    """One row of an experiment: `suite.load(instance)` builds it."""

    paper_name: str
    problem: str
    n: int


@dataclass(frozen=True)
class Suite:
    """One paper's experiment.

    Attributes:
        name: The suite's name.
        paper: The authors and the year, or "" if it is no paper's.
        instances: What to solve, in the paper's order.
        undefined: The paper's names for which no definition is known. They have no instances.
        gtol, norm, maxiter: The paper's stopping rule, as `jaxcg.minimize` takes it.
        method: The name of the method that the paper proposes.
        rivals: Those it is compared with, as `compare` takes them.
        note: Where the suite departs from the paper, or "".
        budget: The most that a successful run may cost in evaluations, or None.
    """

    name: str
    paper: str
    instances: tuple[Instance, ...] = field(repr=False)
    undefined: tuple[str, ...]
    gtol: float
    norm: float
    maxiter: int
    method: str
    rivals: tuple[str, ...]
    note: str = ""
    budget: int | None = None
    # The problems that are not the collection's.
    _definitions: Mapping[str, Definition] = field(default_factory=dict, repr=False, compare=False)
    # With no paper's search to share, each method keeps its own.
    _own_search: bool = field(default=False, repr=False)

    @property
    def methods(self) -> tuple[str, ...]:
        """The paper's own method, then its rivals."""
        return (self.method, *self.rivals)

    def load(self, instance: Instance) -> problems.Problem:
        """The objective and the standard start of one of the instances."""
        if instance.problem in self._definitions:
            return problems._sized(
                instance.problem, self._definitions[instance.problem], instance.n
            )
        return problems.get(instance.problem, instance.n)


_SETTINGS: dict[str, dict[str, Any]] = {
    "sellami": dict(
        paper="Sellami, Belloufi and Chaib (2017)",
        gtol=1e-5,
        norm=math.inf,
        maxiter=10_000,
        method="ndcg",
        rivals=("ndcg(sigma2=inf)", "prp", "prp+"),
        note=(
            "The paper gives no iteration limit; 10,000 is that of the other two suites. ROSEN and "
            "SROSENBR are read as one problem, as are POWELL and POWELLSG; their sizes differ, so "
            "each instance runs once."
        ),
    ),
    "salihu": dict(
        paper="Salihu et al. (2020)",
        gtol=1e-4,
        norm=math.inf,
        maxiter=10_000,
        method="clcs",
        rivals=("lscdcc", "hs-dy"),
        note="Both rivals are derived from the paper's prose; hs-dy stands in for its HCG.",
    ),
    "liu": dict(
        paper="Liu, Zou and Song (2011)",
        gtol=1e-6,
        norm=2,
        maxiter=10_000,
        method="mprp",
        rivals=("vprp", "hz+", "dl+"),
    ),
}

_LIU_METHODS = {"MPRP": "mprp", "VPRP": "vprp", "CG-DESCENT": "hz+", "DL+": "dl+"}
_LIU_SUSPECT = ("MEYER", "GULF", "BOX", "OSB1")


def names() -> tuple[str, ...]:
    """The names of the papers' suites, whose problems are the collection's."""
    return tuple(_SETTINGS)


def get(name: str) -> Suite:
    """Return the suite with this name.

    >>> get("liu").method
    'mprp'

    Args:
        name: One of `names()`, or "cutest", in any letter case.

    Raises:
        ValueError: There is no such suite.
    """
    key = str(name).lower()
    if key == "cutest":
        return _cutest()
    if key not in _SETTINGS:
        raise ValueError(f"There is no suite {name!r}. Choose from {', '.join(names())}, cutest.")
    rows = [row for row in _data("suites.csv") if row["suite"] == key]
    return Suite(
        name=key,
        instances=tuple(
            Instance(row["paper_name"], row["name"], int(row["n"])) for row in rows if row["name"]
        ),
        undefined=tuple(dict.fromkeys(row["paper_name"] for row in rows if not row["name"])),
        **_SETTINGS[key],
    )


def _cutest() -> Suite:
    sizes = {row["problem"]: int(row["n"]) for row in _data("cutest.csv")}
    return Suite(
        name="cutest",
        paper="",
        instances=tuple(Instance(name, name, n) for name, n in sizes.items()),
        undefined=(),
        gtol=1e-6,
        norm=math.inf,
        maxiter=20_000,  # as many as the budget can pay for
        method="auto",
        rivals=("cg",),
        budget=60_000,
        _own_search=True,
        _definitions={name: _sif2jax.definition(name, n) for name, n in sizes.items()},
    )


def liu_table(*, include_suspect: bool = False) -> list[Run]:
    """Tables 1 to 4 of Liu, Zou and Song (2011), under this package's problem and method names.

    Each run has `success` and, where it succeeded, `nit`, `nfev` and `njev`.

    Args:
        include_suspect: Keep MEYER, GULF, BOX and OSB1. As printed, every method solves them in
            one iteration from a start that is not stationary, which cannot be right.
    """
    problem_of = {instance.paper_name: instance.problem for instance in get("liu").instances}
    return [
        Run(
            problem=problem_of[row["paper_name"]],
            n=int(row["n"]),
            method=_LIU_METHODS[row["method"]],
            success=row["failed"] == "0",
            nit=_count(row["iterations"]),
            nfev=_count(row["f_evals"]),
            njev=_count(row["g_evals"]),
        )
        for row in _data("liu_tables.csv")
        if include_suspect or row["paper_name"] not in _LIU_SUSPECT
    ]


def _count(cell: str) -> int | None:
    return int(cell) if cell else None


def _data(file_name: str) -> list[dict[str, str]]:
    text = (resources.files("jaxcg.lab") / "data" / file_name).read_text(encoding="utf-8")
    return list(csv.DictReader(text.splitlines()))
