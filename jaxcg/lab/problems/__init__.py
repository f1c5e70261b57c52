"""The 91 test problems of the CG papers, as vectorised JAX functions.

>>> problem = get("ext_rosenbrock", 4)
>>> round(float(problem.fun(problem.x0)), 1)
48.4
"""

import difflib
import numbers
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from jaxcg.lab.problems import _andrei, _blocks, _cute, _mgh_fixed, _mgh_scalable
from jaxcg.lab.problems._definition import Definition, MinimumKind, Objective

__all__ = ["Problem", "get", "names"]

_DEFINITIONS = {
    name: definition
    for section in (_blocks, _andrei, _cute, _mgh_fixed, _mgh_scalable)
    for name, definition in section.problems.items()
}


@dataclass(frozen=True, eq=False)
class Problem:
    """A test problem at one size.

    Attributes:
        name: Its name in the collection.
        n: The number of variables; for `jennrich_sampson`, the number of residuals.
        fun: The objective. It computes in the dtype of its argument.
        x0: The standard start, in JAX's default float dtype.
        minimum: The known minimum value at this size, or None.
        minimum_kind: "exact" or "approximate" (a rounded figure) for the global minimum,
            "local" for a rounded local one that descent from `x0` commonly reaches, or None.
        sizes: The valid values of `n`, in words.
        source: The collection whose formula and start these are.
        note: What else to know about the problem, or "".
    """

    name: str
    n: int
    fun: Objective = field(repr=False)
    x0: jax.Array = field(repr=False)
    minimum: float | None
    minimum_kind: MinimumKind | None
    sizes: str
    source: str
    note: str


def names() -> tuple[str, ...]:
    """The names of all the problems, in alphabetical order."""
    return tuple(sorted(_DEFINITIONS))


def get(name: str, n: int | None = None) -> Problem:
    """Return a problem of the collection.

    The same name and size always give the same `fun` object, so compilations are reused.

    Args:
        name: One of `names()`, in any letter case.
        n: The size of the problem, or None for its default size.

    Raises:
        ValueError: There is no such problem, or it is not defined at that size.
    """
    return _sized(str(name).lower(), _definition_of(name), n)


def _definition_of(name: str) -> Definition:
    key = str(name).lower()
    if key not in _DEFINITIONS:
        nearest = difflib.get_close_matches(key, names(), n=3, cutoff=0.5)
        hint = f" Did you mean {' or '.join(map(repr, nearest))}?" if nearest else ""
        raise ValueError(
            f"There is no problem {name!r}.{hint} jaxcg.lab.problems.names() lists them all."
        )
    return _DEFINITIONS[key]


def _sized(key: str, definition: Definition, n: int | None) -> Problem:
    if n is None:
        n = definition.sizes.default
    if not isinstance(n, numbers.Integral):
        raise ValueError(f"n must be an int, not {n!r}: {key} takes {definition.sizes}.")
    n = int(n)
    if n not in definition.sizes:
        raise ValueError(f"{key} is not defined for n = {n}: it takes {definition.sizes}.")
    minimum = definition.minimum(n)
    return Problem(
        name=key,
        n=n,
        fun=definition.objective(n),
        x0=jnp.asarray(definition.start(n)),
        minimum=None if minimum is None else float(minimum),
        minimum_kind=None if minimum is None else definition.minimum_kind,
        sizes=str(definition.sizes),
        source=definition.source,
        note=definition.note,
    )
