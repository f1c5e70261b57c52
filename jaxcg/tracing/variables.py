"""Which leaves of a user's tree are variables, and how trees shaped like it are read."""

import dataclasses
import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.solver.result import Result
from jaxcg.spaces.manifold import Manifold

_ARRAYS = (jax.Array, np.ndarray, jax.ShapeDtypeStruct)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounds:
    """lower ≤ x ≤ upper.

    Each is None, a scalar, or shaped like x0, where a scalar or None may stand for any subtree.
    A dict may leave out keys. Equal bounds fix a variable.
    """

    lower: Any = None
    upper: Any = None


class Variables(NamedTuple):
    """A tree, split. `rest` is its leaves, with None in each variable's place."""

    arrays: list[Any]
    rest: list[Any]
    tree: Any

    @classmethod
    def of(cls, x0: Any, *, vary_floats: bool = True) -> "Variables":
        """Split x0. Without `vary_floats`, a Python float beside arrays stays fixed."""
        if isinstance(x0, Result):
            raise TypeError("The point must be the variables, not a whole Result. Pass result.x.")
        leaves, tree = jax.tree.flatten(x0)
        if not has_arrays(leaves) or (vary_floats and any(map(_is_python_float, leaves))):
            leaves, tree = jax.tree.flatten(with_floats(x0))
        rest = [None if _is_inexact(leaf) else leaf for leaf in leaves]
        arrays = [leaf for leaf, other in zip(leaves, rest, strict=True) if other is None]
        if not any(array.size for array in arrays):
            raise ValueError(
                f"x0 holds no numbers to vary. Give it an array of floats, not {x0!r}."
            )
        return cls(arrays, rest, tree)

    def join(self, arrays: Iterable[Any], *, others: bool = True) -> Any:
        """The tree with these variables. Without `others`, every other leaf is None."""
        new = iter(arrays)
        leaves = (next(new) if leaf is None else leaf if others else None for leaf in self.rest)
        return self.tree.unflatten(leaves)

    def pick(self, like: Any, name: str) -> list[Any]:
        """The variables' entries of a tree that is shaped like x0."""
        try:
            entries = self.tree.flatten_up_to(like)
        except (ValueError, TypeError) as error:
            raise TypeError(f"{name} must return a tree shaped like x0. {error}") from None
        pairs = zip(entries, self.rest, strict=True)
        picked = [jnp.asarray(entry) for entry, other in pairs if other is None]
        for entry, array in zip(picked, self.arrays, strict=True):
            if entry.shape != array.shape:
                raise TypeError(f"{name} returned shape {entry.shape} where x0 has {array.shape}.")
        return picked

    def bounds(self, bounds: Any) -> tuple[list[Any], list[Any]]:
        """The lower and the upper bound of each variable array, checked."""
        if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
            sides = map(np.asarray, (bounds.lb, bounds.ub))  # SciPy's scalars have shape (1,)
            bounds = Bounds(*(side.item() if side.size == 1 else side for side in sides))
        if not isinstance(bounds, Bounds):
            raise TypeError(
                "bounds must be jaxcg.Bounds(lower, upper), since a bare sequence could be either "
                "that or SciPy's pairs. For a list of pairs, write Bounds(*zip(*pairs))."
            )
        lower, upper = (
            self._like("A bound", *side)
            for side in ((bounds.lower, -np.inf), (bounds.upper, np.inf))
        )
        if self.sets_complex(lower, -np.inf) or self.sets_complex(upper, np.inf):
            raise ValueError(
                "Complex variables have no order, so they cannot have bounds. Use a real array "
                "for each of the two parts."
            )
        for low, high in zip(lower, upper, strict=True):
            require_ordered("Bounds", low, high, "For no bound, use None, -inf below or inf above.")
        return lower, upper

    def weights(self, name: str, like: Any, absent: float, holds: Any, words: str) -> list[Any]:
        """An entry for each array, of an option that `holds` a condition. None is `absent`."""
        entries = self._like(name, like, absent)
        for entry in entries:
            if not isinstance(entry, jax.core.Tracer) and not np.all(holds(np.asarray(entry))):
                raise ValueError(f"{name} must be {words}, but got {entry}.")
        return entries

    def entries(self, name: str, like: Any) -> list[Any]:
        """An option's entry for each array. It is None where the option leaves the array out."""
        entries = _spread(name, like, self.join(self.arrays))
        return [entry for entry, other in zip(entries, self.rest, strict=True) if other is None]

    def sets_complex(self, entries: list[Any], absent: float) -> bool:
        """Whether an option applies to a complex array."""
        pairs = zip(self.arrays, entries, strict=True)
        return any(array.dtype.kind == "c" and is_set(entry, absent) for array, entry in pairs)

    def name(self, index: int) -> str:
        """What the user would call this array."""
        paths = jax.tree.leaves_with_path(self.join(range(len(self.arrays)), others=False))
        return "x0" + jax.tree_util.keystr(paths[index][0])

    def fixed_floats(self) -> dict[int, str]:
        """The names of the Python floats that are not variables, by their index in `rest`."""
        floats = [i for i, leaf in enumerate(self.rest) if _is_python_float(leaf)]
        if not floats:
            return {}
        paths = jax.tree.leaves_with_path(self.tree.unflatten(range(len(self.rest))))
        return {i: "x0" + jax.tree_util.keystr(paths[i][0]) for i in floats}

    def _like(self, name: str, bound: Any, absent: float) -> list[Any]:
        side = [as_entry(name, entry, absent) for entry in self.entries(name, bound)]
        for entry, array in zip(side, self.arrays, strict=True):
            sizes = zip(np.shape(entry)[::-1], array.shape[::-1], strict=False)
            if np.ndim(entry) > array.ndim or any(own not in (1, size) for own, size in sizes):
                raise ValueError(
                    f"{name} has shape {np.shape(entry)} where x0 has {array.shape}. It "
                    "must be a scalar or shaped like x0."
                )
        return [
            e if np.ndim(e) in (0, a.ndim) else e.reshape((1,) * (a.ndim - e.ndim) + e.shape)
            for e, a in zip(side, self.arrays, strict=True)
        ]


def require_ordered(owner: str, lower: Any, upper: Any, hint: str) -> None:
    """Raise if limits that are known cross. Traced ones are left to the solve's status."""
    if not (isinstance(lower, jax.core.Tracer) or isinstance(upper, jax.core.Tracer)):
        low, high = np.asarray(lower, float), np.asarray(upper, float)
        if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
            raise ValueError(
                f"{owner} needs lower <= upper and no NaN, but got {low} and {high}. {hint}"
            )


def is_set(entry: Any, absent: float) -> bool:
    """Whether an option's entry may be anything but its default."""
    return isinstance(entry, jax.core.Tracer) or bool(np.any(np.asarray(entry) != absent))


def _is_inexact(leaf: Any) -> bool:
    return isinstance(leaf, (*_ARRAYS, np.generic)) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _is_python_float(leaf: Any) -> bool:
    return isinstance(leaf, float | complex) and not isinstance(leaf, np.generic)


def has_arrays(tree: Any) -> bool:
    """Whether a tree holds a float or complex array."""
    return any(isinstance(leaf, _ARRAYS) and _is_inexact(leaf) for leaf in jax.tree.leaves(tree))


def with_floats(x0: Any) -> Any:
    """x0, with an array in place of each Python number that is a variable.

    Beside float arrays, those are the floats in dicts, lists and tuples, but not within any other
    class. In a tree with no such array they are all the numbers, and a list of them is one array.
    """
    if has_arrays(x0):
        is_other = lambda node: not isinstance(node, dict | list | tuple)
        as_array = lambda node: np.asarray(node) if _is_python_float(node) else node
        return jax.tree.map(as_array, x0, is_leaf=is_other)

    def convert(node: Any) -> Any:
        if isinstance(node, jax.Array) and jnp.issubdtype(node.dtype, jnp.integer):
            return node.astype(float)
        if isinstance(node, jax.Array) or not (_is_number(node) or _is_numbers(node)):
            return node
        array = np.asarray(node)
        return array if array.dtype.kind in "fc" else array.astype(float)

    return jax.tree.map(convert, x0, is_leaf=_is_numbers)


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind in "iu"
    return isinstance(leaf, numbers.Number) and not isinstance(leaf, bool)


def _is_numbers(node: Any) -> bool:
    """Whether `node` is a list of numbers, or a rectangle of such lists."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(isinstance(item, numbers.Number) for item in node):
        return all(map(_is_number, node))
    return all(map(_is_numbers, node)) and len({np.shape(item) for item in node}) == 1


def _spread(name: str, bound: Any, node: Any) -> list[Any]:
    """One entry of `bound` for each leaf of `node`. A scalar stands for all that is below it."""
    if jax.tree_util.all_leaves([node]):
        return [bound]
    is_scalar = isinstance(bound, numbers.Number | Manifold) or getattr(bound, "shape", None) == ()
    if bound is None or is_scalar:
        return [bound] * len(jax.tree.leaves(node))
    if isinstance(node, dict) and isinstance(bound, dict):
        if unknown := [key for key in bound if key not in node]:
            raise ValueError(
                f"{name} has the key {unknown[0]!r}, which x0 lacks. To be shaped like x0, it can "
                f"have only {', '.join(map(repr, node))} there."
            )
        keys = [key.key for (key,), _ in jax.tree.leaves_with_path(node, lambda c: c is not node)]
        return [entry for key in keys for entry in _spread(name, bound.get(key), node[key])]
    level: Any
    children, level = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
    try:
        parts = level.flatten_up_to(bound)
    except (ValueError, TypeError) as error:
        one = "one manifold" if name == "manifold" else "a scalar"
        raise ValueError(f"{name} must be {one} or shaped like x0. {error}") from None
    return [entry for pair in zip(parts, children, strict=True) for entry in _spread(name, *pair)]


def as_entry(name: str, entry: Any, absent: float) -> Any:
    if entry is None or isinstance(entry, numbers.Real):
        return absent if entry is None else float(entry)
    if isinstance(entry, jax.Array):
        return entry
    entry = jax.tree.map(lambda v: absent if v is None else v, entry, is_leaf=lambda v: v is None)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(entry)):
        return jnp.asarray(entry)
    try:
        return np.asarray(entry, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a scalar or shaped like x0, not {entry!r}.") from None
