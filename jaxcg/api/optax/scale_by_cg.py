"""The CG direction as an optax transformation, with no step of its own."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg.api import options
from jaxcg.api.optax.parts import Tree, compiled, unless_all_masked
from jaxcg.formats.optax_state import VERSION, Direction, ScaleByCGState
from jaxcg.linalg import varying, vectors
from jaxcg.linalg.scalars import over_or
from jaxcg.methods import Method
from jaxcg.rules import restarts
from jaxcg.rules.steps.formulas import ChenChen
from jaxcg.solver import descents
from jaxcg.spaces.space import Point
from jaxcg.tracing.functions import example_products


def scale_by_cg(direction: Any = "prp+", restart: Any = "uphill") -> optax.GradientTransformation:
    """The CG direction alone, with the gradient's sign, like optax's other `scale_by_*`.

    Follow it with `optax.scale_by_learning_rate`, or with `optax.scale(-1)` and a line search.
    A rule that reads α needs `params`, and one that reads f needs `nonlinear_cg`.

    >>> optimizer = optax.chain(scale_by_cg("fr"), optax.scale_by_learning_rate(0.01))

    Args:
        direction: One of `jaxcg.directions`, its name, or a function of a `Products`.
        restart: One of `jaxcg.restarts`, its name, or None.
    """
    # A step with no search leaves every restart to `restart`; the step itself is never taken.
    method = options.single_method(Method(direction, ChenChen(1.0), restart))
    reads = _fields_read(method)
    if reads & {"f", "f0"}:
        raise ValueError("scale_by_cg never sees f, but this rule reads it. Use nonlinear_cg.")

    def init(params: Any) -> ScaleByCGState:
        tree, count = Tree(params), jnp.zeros((), jnp.int32)
        direction = tree.blank_direction(method)
        x = tree.packing.split(tree.x) if "alpha" in reads else ()
        return tree.first_state(ScaleByCGState(count + VERSION, count, direction, x))

    def update(updates: Any, state: ScaleByCGState, params: Any = None) -> tuple[Any, Any]:
        if params is None and "alpha" in reads:
            raise ValueError("This rule needs α, so call opt.update(grad, state, params).")
        return compiled(_scale, method, updates, state, params if "alpha" in reads else None)

    return unless_all_masked(optax.GradientTransformation(init, update))


def _scale(method: Method, updates: Any, state: ScaleByCGState, params: Any) -> tuple[Any, Any]:
    tree = Tree(updates)
    axes = varying.axes((updates, state, params))
    old = varying.cast(state.direction, axes)
    packing, x, step = tree.packing, state.x, jnp.ones_like(old.slope)
    descent, g = old.descent(packing), tree.x
    if params is not None:
        x = packing.split(tree.vector(params))
        s = vectors.subtract(tree.vector(params), packing.join(state.x))
        step = over_or(0, vectors.dot(s, descent.d), old.d_d * old.scale)
    fresh = ~((old.g_g > 0) & jnp.isfinite(old.g_g))
    # No rule here reads x or f, so g and the stored zero stand in for them.
    move = descents.AcceptedStep(
        before=Point(g, old.f, packing.join(old.g)),
        point=Point(g, old.f, g),
        step=step,
        g_d=vectors.dot(g, descent.d),
        k=state.count,
        noise=old.f,
        fresh=fresh,
        forget=fresh,
    )
    descent = tree.solve(method).problem.descent.update(descent, move, jnp.abs).direction
    direction = Direction.of(descent, g, old.f, packing)
    new = ScaleByCGState(state.version, optax.safe_increment(state.count), direction, x)
    return tree.like(vectors.scaled(-1 / descent.scale, descent.d)), varying.cast(new, axes)


def _fields_read(method: Method) -> set[str]:
    """The fields of `Products` that the direction and the restart use."""
    p = example_products(jnp.float32, 1)

    def rules(p: Any, slope: Array) -> Any:
        single = jax.tree.map(jnp.float32, method)
        state = restarts.initial_state(single.restart)
        return single.direction(p), restarts.ask(single.restart, p, slope, state)

    jaxpr = jax.make_jaxpr(rules)(p, p.g_d).jaxpr
    used = {id(v) for v in [*jaxpr.outvars, *(v for e in jaxpr.eqns for v in e.invars)]}
    names = [path[0].name for path, _ in jax.tree.leaves_with_path(p)]
    return {name for name, v in zip(names, jaxpr.invars, strict=False) if id(v) in used}
