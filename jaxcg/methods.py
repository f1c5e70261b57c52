"""`Method`, and the named ones.

A named method is its paper's algorithm: its rule, search, first trial and restart. Every name has
a function here that takes its settings, with `_plus` for + and `_` for -: `dl_plus(t=0.2)`.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg.rules import directions, preconditioners, restarts
from jaxcg.rules.settings import Scalar, as_rule, choose, part, replace, settings
from jaxcg.rules.steps import formulas, wolfe
from jaxcg.rules.steps.line import Step


@settings
class Method:
    """Any mix of parts.

    Attributes:
        direction: One of `jaxcg.directions`, its name, or a function of a `Products`.
        step: One of `jaxcg.steps`. The default is strong Wolfe with δ = 1e-4 and σ = 0.1.
        restart: One of `jaxcg.restarts`, or a function `(p, slope) -> bool`.
        preconditioner: None, or one of `jaxcg.preconditioners`, learned during the solve.
    """

    direction: Any = part()
    step: Any = part(wolfe.StrongWolfe(approximate=True))
    restart: Any = part(restarts.Uphill())
    preconditioner: Any = part(None)

    def __post_init__(self) -> None:
        self.__dict__.update(direction=as_direction(self.direction))
        self.__dict__.update(restart=as_restart(self.restart))
        if isinstance(self.step, type) or not isinstance(self.step, Step):
            raise TypeError(
                f"step must be one of jaxcg.steps, as in steps.StrongWolfe(); got {self.step!r}."
            )
        learned = preconditioners.Preconditioner | preconditioners.BySize | None
        if isinstance(self.preconditioner, type) or not isinstance(self.preconditioner, learned):
            raise TypeError(
                "A Method's preconditioner must be None or one of jaxcg.preconditioners, as in "
                f"Diagonal(); got {self.preconditioner!r}. Pass your own function to minimize."
            )


def as_direction(direction: Any) -> Any:
    if isinstance(direction, str):
        return directions.BY_NAME[choose("direction", direction, directions.BY_NAME)]()
    return as_rule("direction", direction, "directions.PRP() or lambda p: p.g_y / p.g0_g0")


def as_restart(restart: Any) -> Any:
    if restart is None:
        return restarts.Never()
    if isinstance(restart, str):
        return restarts.BY_NAME[choose("restart", restart, restarts.BY_NAME)]()
    return as_rule("restart", restart, "restarts.Powell()")


def auto(memory: int | None = None) -> Method:
    """The default: CG with a learned diagonal and a limited memory.

    With any memory it is L-BFGS on that diagonal, because the β of `DK` is then zero.

    Args:
        memory: The number of steps to remember, at two vectors each. None chooses from n and
            the cost of f, between a few pairs and the dense matrix of `ssbroyden`.
    """
    if memory == 0:
        return dataclasses.replace(cg(), preconditioner=preconditioners.Diagonal())
    learned = preconditioners.BySize() if memory is None else preconditioners.LimitedMemory(memory)
    step = wolfe.StrongWolfe(1e-4, 0.9, approximate=True, first="unit")
    return Method(directions.DK(), step, restarts.Every(60, per_variable=True), learned)


def ssbroyden() -> Method:
    """Dense self-scaled Broyden (Al-Baali, 1998), for a costly f of up to a few thousand variables.

    It holds an n × n matrix. On small networks it reaches losses that no limited memory does.
    """
    return dataclasses.replace(auto(), preconditioner=preconditioners.Dense(self_scaled=True))


def bfgs() -> Method:
    """Dense BFGS, under strong Wolfe with σ = 0.9. It holds an n × n matrix."""
    return dataclasses.replace(auto(), preconditioner=preconditioners.Dense(self_scaled=False))


def learner(method: Method, n: int, dtype: Any, cost: preconditioners.Cost | None = None) -> Any:
    """The method's preconditioner, with any memory that was left open chosen."""
    if isinstance(method.preconditioner, preconditioners.BySize):
        return method.preconditioner.pick(n, dtype.itemsize, cost)
    return method.preconditioner


def fitted(method: Method, n: int, dtype: Any) -> Method:
    """`method` with its memory chosen, and its numbers in the working dtype."""
    method = replace(method, preconditioner=learner(method, n, dtype))
    return jax.tree.map(lambda v: jnp.asarray(v).astype(dtype), method)


def cg() -> Method:
    """The best plain CG here: no memory and no scaling, one value and one gradient an iteration.

    Its β is max(HS, 0).
    """
    restart = restarts.AnyOf(restarts.Every(25, per_variable=True), restarts.Quadratic())
    return Method(directions.DLPlus(t=0), wolfe.ApproximateWolfe(first="parabola"), restart)


def _strong_wolfe(delta: Scalar, sigma: Scalar, first: str = "ratio") -> wolfe.StrongWolfe:
    return wolfe.StrongWolfe(delta, sigma, approximate=True, first=first)


def ndcg(
    lam: Scalar = 0.5,
    sigma: Scalar = 0.1,
    delta: Scalar = 1e-4,
    *,
    sigma1: Scalar = None,
    sigma2: Scalar = None,
) -> Method:
    """Sellami et al. (2017): β = λ·FR + (1 − λ)·PRP, under strong Wolfe.

    `sigma1` and `sigma2` replace σ on one side each; `sigma2=inf` is the paper's weak search.
    """
    return Method(directions.NDCG(lam), _two_sided(delta, sigma, sigma1, sigma2))


def dy_family(
    lam: Scalar = 0.5,
    sigma: Scalar = 0.1,
    delta: Scalar = 1e-4,
    *,
    sigma1: Scalar = None,
    sigma2: Scalar = None,
) -> Method:
    """Sellami et al. (2017), equation (1.10). It converges when σ₁ + σ₂ ≤ 1/λ."""
    return Method(directions.DYFamily(lam), _two_sided(delta, sigma, sigma1, sigma2))


def _two_sided(delta: Scalar, sigma: Scalar, sigma1: Scalar, sigma2: Scalar) -> Step:
    if sigma1 is None and sigma2 is None:
        return _strong_wolfe(delta, sigma)
    sigma1, sigma2 = (sigma if given is None else given for given in (sigma1, sigma2))
    return wolfe.GeneralizedWolfe(delta, sigma1, sigma2, approximate=True)


def clcs(sigma: Scalar = 1e-3, delta: Scalar = 1e-4) -> Method:
    """Salihu et al. (2020): a mix of LS and CD, with a first trial of 1 and Powell's restart."""
    return Method(directions.CLCS(), _strong_wolfe(delta, sigma, "unit"), restarts.Powell())


def mprp(m: Scalar = 0.0, sigma: Scalar = 0.1, delta: Scalar = 0.01) -> Method:
    """Liu et al. (2011): a modified PRP whose every direction goes downhill."""
    return Method(directions.MPRP(m), _strong_wolfe(delta, sigma), restarts.Never())


def hybrid_dy(sigma: Scalar = 0.1, delta: Scalar = 1e-4) -> Method:
    """Dai and Yuan (2001). The rule and the search share σ."""
    return Method(directions.HybridDY(sigma), _strong_wolfe(delta, sigma))


def chen_chen(direction: Any = "prp", delta: Scalar = None) -> Method:
    """Chen and Chen (2018): no search and no restart. Proved for cd, fr, prp, ls and dy."""
    return Method(direction, formulas.ChenChen(delta), restarts.Never())


def sun_zhang(direction: Any = "prp", delta: Scalar = None, q: Any = None) -> Method:
    """Sun and Zhang (2001): no search and no restart. See `steps.SunZhang` for `q`."""
    return Method(direction, formulas.SunZhang(delta, q), restarts.Never())


def shi_shen(direction: Any = "prp", lipschitz: Scalar = None) -> Method:
    """Shi and Shen (2005): no search and no restart."""
    return Method(direction, formulas.ShiShen(lipschitz), restarts.Never())


def _classical(name: str) -> Callable[..., Method]:
    """The factory of a rule that no paper here configures: its settings, then `sigma`, `delta`."""
    rule = directions.BY_NAME[name]
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    search = [inspect.Parameter(k, kind, default=v) for k, v in (("sigma", 0.1), ("delta", 1e-4))]
    signature = inspect.Signature([*inspect.signature(rule).parameters.values(), *search])

    def make(*args: Any, **kwargs: Any) -> Method:
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{name} takes {', '.join(signature.parameters)}: {error}.") from None
        bound.apply_defaults()
        *own, sigma, delta = bound.args
        return Method(rule(*own), _strong_wolfe(delta, sigma))

    make.__dict__.update(__signature__=signature)
    make.__name__ = make.__qualname__ = _identifier(name)
    make.__doc__ = f"{inspect.getdoc(rule)}\n\nUnder strong Wolfe, with the uphill restart."
    return make


def _identifier(name: str) -> str:
    return name.replace("+", "_plus").replace("-", "_")


fr = _classical("fr")
prp = _classical("prp")
prp_plus = _classical("prp+")
hs = _classical("hs")
dy = _classical("dy")
cd = _classical("cd")
ls = _classical("ls")
two_parameter = _classical("two-parameter")
hu_storey = _classical("hu-storey")
gilbert_nocedal = _classical("gilbert-nocedal")
lscdcc = _classical("lscdcc")
hs_dy = _classical("hs-dy")
vprp = _classical("vprp")
hz = _classical("hz")
hz_plus = _classical("hz+")
dl = _classical("dl")
dl_plus = _classical("dl+")
dk = _classical("dk")
wyl = _classical("wyl")
rmil = _classical("rmil")
prp3 = _classical("prp3")
memoryless_bfgs = _classical("memoryless-bfgs")

_NAMES = (
    "auto",
    "cg",
    "bfgs",
    "ssbroyden",
    "chen-chen",
    "sun-zhang",
    "shi-shen",
    *directions.BY_NAME,
)
_FACTORIES: dict[str, Callable[..., Method]] = {n: globals()[_identifier(n)] for n in _NAMES}


def names() -> tuple[str, ...]:
    """Every name that `method=` takes."""
    return _NAMES


def get(name: str, /, *args: Any, **kwargs: Any) -> Method:
    """The method called `name`, in any letter case, with these settings: `get("dl+", t=0.2)`."""
    return factory(name)(*args, **kwargs)


def factory(name: str) -> Callable[..., Method]:
    if name == "lm":
        raise ValueError('"lm" needs residuals. Call jaxcg.least_squares(..., method="lm").')
    return _FACTORIES[choose("method", name, _NAMES)]


_by_name = functools.lru_cache(maxsize=128)(get)


def as_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str):
        return _by_name(method)
    raise TypeError(
        f'method must be a name or a Method, not {method!r}. Write method="ndcg", '
        "method=methods.ndcg(lam=0.3) or method=Method(direction=...)."
    )


__all__ = ["Method", "get", "names", *map(_identifier, _NAMES)]
