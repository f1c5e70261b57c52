"""Which instances a comparison runs: a suite's, the collection's or a user's own."""

import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxcg.lab import _grid, _specs, _user_code, problems, suites
from jaxcg.lab.problems._definition import Definition, Objective, Sizes
from jaxcg.lab.suites import Instance, Suite

_EXAMPLE = "@jaxcg.lab.problem(x0=lambda n: jnp.ones(n))"
_CUSTOM = Suite(
    name="custom",
    paper="",
    instances=(),
    undefined=(),
    gtol=1e-6,
    norm=math.inf,
    maxiter=10_000,
    method="auto",
    rivals=("cg",),
    _own_search=True,
)


@dataclasses.dataclass(frozen=True, eq=False)
class _Marked:
    """A user's objective. It can still be called."""

    name: str
    fun: Objective
    x0: Any

    def __call__(self, x: Any) -> Any:
        return self.fun(x)

    def definition(self) -> Definition:
        n = None if callable(self.x0) else np.size(self.x0)
        sizes = Sizes(least=1) if n is None else Sizes(n, n, default=n)
        start = lambda n: np.asarray(self.x0(n) if callable(self.x0) else self.x0, float)
        return Definition(lambda _: self.fun, start, sizes)


def problem(x0: Any, *, name: str | None = None) -> Callable[[Objective], Objective]:
    """Mark an objective as a problem for `compare`.

    >>> @problem(x0=lambda n: np.ones(n))
    ... def quartic(x):
    ...     return (x**4).sum()

    Args:
        x0: The standard starting point: a function of n, or an array for a problem of one size.
        name: The problem's name in the results. The default is the name of the function.
    """

    def mark(fun: Objective) -> Objective:
        if not callable(fun):
            raise TypeError(f"problem needs a start, and then a function. Write {_EXAMPLE}.")
        label = getattr(fun, "__name__", "<none>") if name is None else name
        if not _specs.is_label(label) or (name is None and label.startswith("<")):
            raise ValueError(
                f'A problem needs a name on one line, not {label!r}. Pass name="mine".'
            )
        return _Marked(label, fun, x0)

    return mark


def select(what: Any, only: Any, sizes: Any, max_n: int | None) -> Suite:
    """The suite for `compare`'s `suite`, `problems`, `n` and `max_n`."""
    word = what.lower() if isinstance(what, str) else None
    one_by_one = False
    if isinstance(what, Suite):
        suite = what
    elif word in (*suites.names(), "cutest"):
        suite = suites.get(what)
    elif word == "all":
        suite = _custom(problems.names())
    else:
        suite, one_by_one = _custom(what), True
    if only is not None:
        suite = _narrowed(suite, only)
    if sizes is not None:
        suite = _resized(suite, _sizes(sizes), strict=one_by_one)
    instances = tuple(dict.fromkeys(i for i in suite.instances if max_n is None or i.n <= max_n))
    if not instances:
        raise ValueError(f"No instance of {suite.name} is left. Raise max_n or name more problems.")
    return dataclasses.replace(suite, instances=instances)


def _custom(what: Any) -> Suite:
    instances, own = {}, {}
    for item in _items(what):
        if isinstance(item, _Marked):
            own[item.name] = item.definition()
            name, n = item.name, own[item.name].sizes.default
        else:
            name, n = _from_collection(item)
        if name.casefold() in instances:
            raise ValueError(f"{name} is among the problems twice. Remove or rename one.")
        instances[name.casefold()] = Instance(name, name, n)
    return dataclasses.replace(_CUSTOM, instances=tuple(instances.values()), _definitions=own)


def _from_collection(name: str) -> tuple[str, int]:
    try:
        found = problems.get(name)
    except ValueError as error:
        raise ValueError(
            f"{error} Choose from those, a file that ends in .py, or one of the suites "
            f"{', '.join(suites.names())}, cutest and all."
        ) from None
    return found.name, found.n


def _items(what: Any) -> Iterator[str | _Marked]:
    """The collection's names and the marked objectives in `what`."""
    if isinstance(what, _Marked):
        yield what
    elif isinstance(what, os.PathLike):
        yield from _marked_in(os.fspath(what))
    elif isinstance(what, str):
        for item in [what] if os.path.isfile(what) else _specs.split(what):
            yield from _marked_in(item) if item.endswith(".py") else [item]
    elif isinstance(what, Iterable):
        for item in what:
            yield from _items(item)
    else:
        raise TypeError(f"{what!r} is not a suite, a name or a problem. Mark it with {_EXAMPLE}.")


def _marked_in(file: str) -> list[_Marked]:
    found: dict[_Marked, None] = {}
    for name, value in vars(_user_code.load(file)).items():
        if isinstance(value, _Marked):
            found[value] = None
        elif getattr(value, "__qualname__", None) == "problem.<locals>.mark":
            raise ValueError(f"{name} in {file} has no start. Mark it with {_EXAMPLE}.")
    if not found:
        raise ValueError(f"{file} has no problem. Mark each objective with {_EXAMPLE}.")
    return list(found)


def _narrowed(suite: Suite, only: str | Iterable[str]) -> Suite:
    chosen = {name.lower() for name in (_specs.split(only) if isinstance(only, str) else only)}
    present = {instance.problem.lower(): instance.problem for instance in suite.instances}
    if absent := sorted(chosen - present.keys()):
        has = ", ".join(present.values())
        raise ValueError(f"{suite.name} has no problem {', '.join(absent)}. It has {has}.")
    instances = tuple(i for i in suite.instances if i.problem.lower() in chosen)
    return dataclasses.replace(suite, instances=instances)


def _sizes(given: Any) -> list[int]:
    sizes = _specs.split(given) if isinstance(given, str) else np.ravel(given).tolist()
    if not sizes or not all(str(n).isdecimal() and int(n) > 0 for n in sizes):
        raise ValueError(f"n must be whole numbers from 1, as in 100,1000, not {given!r}.")
    return [int(n) for n in sizes]


def _resized(suite: Suite, sizes: list[int], strict: bool) -> Suite:
    """The suite's problems at these sizes. One that has a single size keeps it."""
    instances, invalid = [], []
    for name, first in {i.problem: i for i in suite.instances}.items():
        valid = (suite._definitions.get(name) or problems._definition_of(name)).sizes
        for n in [valid.least] if valid.least == valid.most else sizes:
            if n in valid:
                instances.append(first._replace(n=n))
            else:
                invalid.append(f"{name} at n = {n} (it takes {valid})")
    if invalid and (strict or not instances):
        raise ValueError(f"There is no {_grid.listed(invalid)}.")
    if not any(instance.n in sizes for instance in instances):
        fixed = _grid.listed([f"{i.problem} has n = {i.n}" for i in instances])
        raise ValueError(f"None of these problems takes that n: {fixed}. Leave n out.")
    if invalid:
        warnings.warn(f"Left out: {_grid.listed(invalid)}.", stacklevel=4)
    return dataclasses.replace(suite, instances=tuple(instances))


def is_users(suite: Suite, instance: Instance) -> bool:
    definition = suite._definitions.get(instance.problem)
    return definition is not None and not definition.source


def check(suite: Suite) -> None:
    """Raise now, before any run is recorded, if an instance cannot be built."""
    for instance in suite.instances:
        if not is_users(suite, instance):
            suite.load(instance)
            continue
        where = _grid.describe(instance[1:])
        try:
            loaded = suite.load(instance)
            jax.eval_shape(jax.grad(loaded.fun), loaded.x0)
        except Exception as error:
            raise ValueError(
                f"{where} raised {_user_code.brief(error)}. x0 must give one array, and the "
                "objective one real number from it, with jax.numpy."
            ) from error
        if not loaded.x0.size or not np.isfinite(np.asarray(loaded.x0)).all():
            raise ValueError(f"The start of {where} is empty or not finite. Correct its x0.")
