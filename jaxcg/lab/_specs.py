"""Methods written as text: `hz+`, `ndcg(lam=0.3)`, `my_rules.py:beta`. Nothing is evaluated."""

import contextlib
import dataclasses
import importlib.util
import inspect
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxcg import methods
from jaxcg.methods import Method

# These are defined by their step, so they keep it under a suite.
_OWN_STEP = ("auto", "cg", "chen-chen", "sun-zhang", "shi-shen")
_NAME = r"[A-Za-z_][\w+-]*"
_SPEC = re.compile(rf"(?:(?P<file>.+\.py):)?(?P<name>{_NAME})\s*(?:\((?P<settings>[^()]*)\))?")
_WORDS = {"none": None, "true": True, "false": False}
_EXAMPLES = "hz+, ndcg(lam=0.3) or my_rules.py:beta"


class Spec(NamedTuple):
    file: str | None
    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __str__(self) -> str:
        """One spelling for each method, since a resumed run finds its rows by it."""
        settings = [*map(str, self.args), *(f"{k}={v}" for k, v in self.kwargs.items())]
        name = f"{self.file}:{self.name}" if self.file else self.name
        return f"{name}({', '.join(settings)})" if settings else name


def split(text: str) -> list[str]:
    """The items of a comma-separated list. Commas inside brackets do not separate."""
    items = [item.strip() for item in re.split(r",(?![^()]*\))", text)]
    return [item for item in items if item]


def parse(text: str) -> Spec:
    match = _SPEC.fullmatch(text.strip())
    if not match:
        raise ValueError(f"Cannot read the method {text!r}. Write it like {_EXAMPLES}.")
    args: list[Any] = []
    kwargs: dict[str, Any] = {}
    for setting in split(match["settings"] or ""):
        key, equals, value = (part.strip() for part in setting.rpartition("="))
        if equals and key.isidentifier() and key not in kwargs:
            kwargs[key] = _value(value, text)
        elif not equals and not kwargs:
            args.append(_value(value, text))
        else:
            raise ValueError(
                f"Cannot read {setting!r} in {text!r}. Give each setting once, unnamed ones "
                "first, as in chen-chen(fr, delta=1e-3)."
            )
    name = match["name"]
    if not match["file"]:
        name = name.lower().replace("_plus", "+").replace("_", "-")
    return Spec(match["file"], name, tuple(args), kwargs)


def _value(word: str, text: str) -> Any:
    for number in (int, float):
        with contextlib.suppress(ValueError):
            return number(word)
    word = word.strip("'\"")
    if not re.fullmatch(_NAME, word):
        raise ValueError(f"Cannot read {word!r} in {text!r}. A setting is one number or one name.")
    return _WORDS.get(word.lower(), word)


def build(given: Any, paper: Method | None = None) -> Method:
    """The method that a spec, a β function or a `Method` stands for.

    With `paper`, whatever only names a direction takes that method's search and restart.
    """
    if isinstance(given, str):
        spec = parse(given)
        if not spec.file:
            return _named(spec, paper)
        given = _call(_load(spec.file, spec.name), spec)
    elif callable(given):
        given = _call(given, Spec(None, getattr(given, "__name__", "The function"), (), {}))
    if isinstance(given, Method):
        return given
    if not callable(given):
        raise TypeError(
            "A method must be a name, a Method, a function of the inner products p, or a "
            f"function that returns one of the last two; got {given!r}."
        )
    # A classical method has the default search and restart.
    return dataclasses.replace(paper or methods.prp(), direction=given)


def _named(spec: Spec, paper: Method | None) -> Method:
    factory = methods.factory(spec.name)
    signature = inspect.signature(factory)
    try:
        settings = signature.bind(*spec.args, **spec.kwargs).arguments
    except TypeError as error:
        takes = ", ".join(signature.parameters) or "no settings"
        raise ValueError(f"{spec}: {error}. {spec.name} takes {takes}.") from None
    if paper is None or spec.name in _OWN_STEP:
        return factory(**settings)
    method = factory(**{"sigma": paper.step.sigma, "delta": paper.step.delta, **settings})
    step = dataclasses.replace(method.step, first=paper.step.first)
    return dataclasses.replace(method, step=step, restart=paper.restart)


def _load(file: str, name: str) -> Any:
    path = Path(file).expanduser()
    found = importlib.util.spec_from_file_location(f"_jaxcg_rules_{path.stem}", path)
    if not path.is_file() or found is None or found.loader is None:
        raise ValueError(f"There is no file {file}. Give its path from {Path.cwd()}.")
    # Dataclasses look their module up, and a file may import its neighbours as a script would.
    module = sys.modules[found.name] = importlib.util.module_from_spec(found)
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        found.loader.exec_module(module)
    except Exception as error:
        raise ValueError(f"Importing {file} raised {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)
    if not hasattr(module, name):
        usable = lambda value: callable(value) or isinstance(value, Method)
        names = [k for k, v in vars(module).items() if usable(v) and not k.startswith("_")]
        raise ValueError(f"{file} defines no {name}. It has {', '.join(names) or 'no function'}.")
    return getattr(module, name)


def _call(thing: Any, spec: Spec) -> Any:
    """A function that the settings satisfy is a factory. One that lacks only p is a β."""
    args, kwargs = spec.args, spec.kwargs
    if not callable(thing):
        if args or kwargs:
            raise ValueError(f"{spec}: {spec.name} is not a function, so it takes no settings.")
        return thing
    if _accepts(thing, *args, **kwargs):
        try:
            return thing(*args, **kwargs)
        except Exception as error:
            raise ValueError(
                f"{spec}, called to make a method, raised {type(error).__name__}: {error}. If it "
                "is a β function, give its settings by name."
            ) from error
    if _accepts(thing, None, *args, **kwargs):
        return (lambda p: thing(p, *args, **kwargs)) if args or kwargs else thing
    raise ValueError(
        f"{spec} does not fit {spec.name}{inspect.signature(thing)}. A β function takes the inner "
        "products p, and then any settings."
    )


def _accepts(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> bool:
    try:
        inspect.signature(function).bind(*args, **kwargs)
    except TypeError:
        return False
    return True
