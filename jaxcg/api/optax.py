"""CG as optax transformations: the iteration of `minimize`, cut just after its search."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg.api import options
from jaxcg.api.optax_state import (
    VERSION,
    Direction,
    Evaluation,
    NonlinearCGState,
    ScaleByCGState,
    ShieldedEvaluation,
)
from jaxcg.methods import Method
from jaxcg.rules import restarts, settings, vectors
from jaxcg.rules.products import over_or
from jaxcg.rules.steps import line
from jaxcg.rules.steps.formulas import ChenChen, Formula
from jaxcg.rules.vectors import Vector
from jaxcg.solver import staging
from jaxcg.solver.course import Heading, Move, Pilot, Point
from jaxcg.solver.given import example_products
from jaxcg.solver.objective import Objective, as_value
from jaxcg.solver.result import Status
from jaxcg.solver.solve import MOST, failure_of, fitted, status_of
from jaxcg.solver.space import Space
from jaxcg.solver.variables import Variables
from jaxcg.solver.walk import Noise, Walk

_CALL = "opt.update(grad, state, params, value=value, grad=grad, value_fn=f)"


def nonlinear_cg(method: str | Method = "auto") -> optax.GradientTransformationExtraArgs:
    """Any jaxcg method as a drop-in for `optax.lbfgs()`.

    `update(updates, state, params, value=, grad=, value_fn=, **extra)` returns the step to add,
    and passes on the `extra` that `value_fn` takes. A method with no search and a given δ or L
    needs only `update(updates, state, params)`. As in optax, `updates` is the conjugate of a
    complex gradient.

    >>> f = lambda x: ((x - 3) ** 2).sum()
    >>> opt, x = nonlinear_cg("cg"), jnp.zeros(2)
    >>> value, grad = jax.value_and_grad(f)(x)
    >>> step, state = opt.update(grad, opt.init(x), x, value=value, grad=grad, value_fn=f)
    >>> optax.apply_updates(x, step).round(3).tolist()
    [3.0, 3.0]
    """
    method = options.single_method(method)
    step = method.step
    needs_f = (
        not isinstance(step, Formula) or step.constant is None or getattr(step, "hessian", False)
    )

    def init(params: Any) -> NonlinearCGState:
        tree = _Tree(params)
        real = functools.reduce(_wider, (jnp.finfo(dtype).dtype for dtype in tree.space.dtypes))
        zero, count = jnp.zeros((), tree.space.dtype), jnp.zeros((), jnp.int32)
        evaluation = _evaluation(jnp.full((), jnp.inf, real), tree.like(tree.zeros))
        direction = _blank_direction(tree, method)
        head = count + VERSION, count, status_of(), count, count
        return _distinct(NonlinearCGState(*head, evaluation, direction, zero, zero, zero))

    def update(
        updates: Any,
        state: NonlinearCGState,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Any = None,
        **extra: Any,
    ) -> tuple[Any, NonlinearCGState]:
        needed = dict(params=params, **(dict(value=value, value_fn=value_fn) if needs_f else {}))
        if missing := [name for name, given in needed.items() if given is None]:
            call = _CALL if needs_f else "opt.update(grad, state, params)"
            raise ValueError(f"nonlinear_cg needs {' and '.join(missing)}. Call {call}.")
        if value is None:
            value_fn = None
        extra = {} if value_fn is None else _accepted(value_fn, extra)
        return _compiled(_update, method, updates, state, params, value, grad, value_fn, extra)

    return optax.GradientTransformationExtraArgs(init, update)


def _update(
    method: Method,
    updates: Any,
    state: NonlinearCGState,
    params: Any,
    value: Any,
    grad: Any,
    value_fn: Any,
    extra: dict[str, Any],
) -> tuple[Any, NonlinearCGState]:
    tree = _Tree(params)
    space = tree.space
    method = fitted(method, space, vectors.size(tree.x))
    valid = settings.all_valid(method) & (state.version == VERSION)
    f = jnp.zeros((), space.dtype) if value is None else as_value(value)
    here = Point(tree.x, f.astype(space.dtype), tree.vector(updates))
    objective = Objective(lambda x: (as_value(value_fn(tree.params_at(x), **extra)), None))
    if (q := getattr(method.step, "q", None)) is not None:
        on_vectors = lambda x, v: tree.vector(q(tree.params_at(x), tree.like(v)))
        method = settings.replace(method, step=settings.replace(method.step, q=on_vectors))
    pilot = Pilot(method, hessian=objective.hessian)

    # A value other than the one that the last search ended on means a new objective, as with
    # minibatches, or a step that something else has changed. What was learned is then void.
    eps = max(jnp.finfo(dtype).eps for dtype in (f.dtype, state.value.dtype, space.dtype))
    expected = state.value.astype(space.dtype)
    slack = float(eps) ** 0.5 * jnp.maximum(jnp.abs(expected), jnp.abs(state.direction.f))
    changed = jnp.isfinite(expected) & (jnp.abs(here.f - expected) > slack)
    fresh = (state.step == 0) | (changed & pilot.searches)
    rounding = Noise(state.noise, state.ceiling).bound(f, space)
    heading = _heading(pilot, state.direction, here, state.step, state.count, rounding, fresh)
    course = heading.course
    anew = changed | (state.count == 0)
    start = Noise.at(f, space)
    noise = Noise(
        jnp.where(anew, 0, state.noise),
        jnp.where(anew, start.ceiling.astype(space.dtype), state.ceiling),
    )

    # An earlier transformation may have changed `updates`; the search needs f's own slope.
    g = here.g if grad is None or grad is updates else tree.vector(grad, gradient=True)
    slope = course.slope if g is here.g else vectors.dot(g, course.d)
    downhill = slope < 0 if pilot.searches else slope != 0
    status = status_of(
        (~valid, Status.INVALID_SETTING),
        (~(jnp.isfinite(heading.g_sum) & jnp.isfinite(f)), Status.NOT_FINITE),
        (heading.g_sum == 0, Status.CONVERGED),
        (~(downhill & jnp.isfinite(slope)), Status.SEARCH_FAILED),
    )
    going = status == Status.RUNNING.value
    zero = jnp.zeros_like(state.count)

    if value_fn is None:
        walk = Walk(method.step, space, None, here, course.d, slope, noise)
        step = jnp.where(going, walk.start(heading.step, walk.limits(), None).search.step, 0)
        evaluation, nfev, njev = state.evaluation, zero, zero
    else:
        origin = Point(tree.x, f.astype(jax.eval_shape(objective.value, tree.x).dtype), g)
        walk = Walk(method.step, space, None, origin, course.d, slope, noise, pilot.aim(course))
        value_at = lambda x: lax.cond(going, objective.value, lambda _: origin.f, x)
        first, limits = walk.launch(heading.step, value_at, origin)
        attempt = walk.finish(first._replace(done=~going), objective.evaluate, limits, MOST)
        step, noise = attempt.step, walk.noise_after(attempt, first)
        status = status_of(*failure_of(attempt.search.verdict), otherwise=status)
        going &= attempt.search.verdict == line.ACCEPTED
        found = attempt.point.f.astype(state.value.dtype), tree.like(attempt.point.g, gradient=True)
        evaluation = type(state.evaluation)(*found)
        njev = attempt.trials + int(getattr(method.step, "hessian", False))
        nfev = njev + (attempt.trials > 0).astype(jnp.int32) * int(walk.probes)

    move = vectors.each(lambda d: jnp.where(step == 0, 0, step * d), course.d)
    direction = Direction.of(course, here.g, here.f)
    head = state.version, optax.safe_increment(state.count), status, nfev, njev
    new = NonlinearCGState(*head, evaluation, direction, jnp.where(going, step, 0), *noise)
    chex.assert_trees_all_equal_shapes_and_dtypes(new.direction, state.direction)
    return tree.like(move), new


def scale_by_cg(direction: Any = "prp+", restart: Any = "uphill") -> optax.GradientTransformation:
    """The CG direction alone, with the gradient's sign, like optax's other `scale_by_*`.

    Follow it with `optax.scale_by_learning_rate`, or with `optax.scale(-1)` and a line search.
    A rule that reads α needs `params`, and one that reads f needs `nonlinear_cg`.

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
        tree, count = _Tree(params), jnp.zeros((), jnp.int32)
        x = tree.x if "alpha" in reads else ()
        return _distinct(ScaleByCGState(count + VERSION, count, _blank_direction(tree, method), x))

    def update(updates: Any, state: ScaleByCGState, params: Any = None) -> tuple[Any, Any]:
        if params is None and "alpha" in reads:
            raise ValueError("This rule needs α, so call opt.update(grad, state, params).")
        return _compiled(_scale, method, updates, state, params if "alpha" in reads else None)

    return optax.GradientTransformation(init, update)


def _scale(method: Method, updates: Any, state: ScaleByCGState, params: Any) -> tuple[Any, Any]:
    tree, old = _Tree(updates), state.direction
    x, step = state.x, jnp.ones_like(old.slope)
    if params is not None:
        x = tree.vector(params)
        step = over_or(0, vectors.dot(vectors.subtract(x, state.x), old.d), old.d_d * old.scale)
    pilot = Pilot(fitted(method, tree.space, vectors.size(tree.x)))
    here = Point(tree.x, old.f, tree.x)
    fresh = ~((old.g_g > 0) & jnp.isfinite(old.g_g))
    course = _heading(pilot, old, here, step, state.count, old.f, fresh).course
    direction = Direction.of(course, here.g, here.f)
    new = ScaleByCGState(state.version, optax.safe_increment(state.count), direction, x)
    return tree.like(vectors.scaled(-1 / course.c, course.d)), new


def _heading(
    pilot: Pilot, old: Direction, here: Point, step: Array, count: Array, noise: Array, fresh: Array
) -> Heading:
    def turn() -> Heading:
        move = Move(step, vectors.dot(here.g, old.d), count, noise)
        return pilot.turn(old.course, Point(here.x, old.f, old.g), here, move)

    if not pilot.remembers:
        return lax.cond(fresh, lambda: pilot.begin(here), turn)
    turned = turn()
    fresh |= pilot.must_forget(turned.course) | ~(turned.course.slope < 0)
    return lax.cond(fresh, lambda: pilot.begin(here), lambda: turned)


def _blank_direction(tree: "_Tree", method: Method) -> Direction:
    method = fitted(method, tree.space, vectors.size(tree.x))
    zero, learner = jnp.zeros((), tree.space.dtype), method.preconditioner
    learned = () if learner is None else learner.init(tree.zeros, zero + 1, None)
    scalars = zero, zero + 1, zero, zero, zero, jnp.zeros((), jnp.int32)
    return Direction(
        tree.zeros, tree.zeros, *scalars, restarts.initial_state(method.restart), learned
    )


def _distinct(state: Any) -> Any:
    """A buffer for each leaf, so that a jitted step may donate the state."""
    return jax.tree.map(jnp.copy, state)


class _Tree:
    """Parameters, and trees shaped like them, as vectors."""

    def __init__(self, params: Any) -> None:
        as_array = lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float | complex) else leaf
        self.variables = Variables.of(jax.tree.map(as_array, params))
        self.space = Space.of(self.variables.arrays)
        self.x = self.space.vector(self.variables.arrays)

    @functools.cached_property
    def zeros(self) -> Vector:
        return vectors.filled(self.x, 0)

    def vector(self, tree: Any, *, gradient: bool = False) -> Vector:
        # By position, since libraries wrap the leaves of parameters and gradients differently.
        leaves, rest = jax.tree.leaves(tree), self.variables.rest
        if len(leaves) == len(rest):
            leaves = [leaf for leaf, other in zip(leaves, rest, strict=True) if other is None]
        shapes = [[jnp.shape(leaf) for leaf in side] for side in (leaves, self.variables.arrays)]
        if shapes[0] != shapes[1]:
            raise ValueError("The gradient has shapes {}, but params have {}.".format(*shapes))
        return self.space.vector(leaves, gradient=gradient)

    def params_at(self, x: Vector) -> Any:
        return self.variables.join(self.space.arrays(x))

    def like(self, v: Vector, *, gradient: bool = False) -> Any:
        """`v` as a tree, with zeros for the arrays that are not variables."""
        blank = lambda leaf: jnp.zeros_like(leaf) if hasattr(leaf, "shape") else leaf
        variables = self.variables._replace(rest=list(map(blank, self.variables.rest)))
        return variables.join(self.space.arrays(v, gradient=gradient))


def _evaluation(value: Array, grad: Any) -> Any:
    clashes = any(optax.tree.get_all_with_path(grad, name) for name in Evaluation._fields)
    return (ShieldedEvaluation if clashes else Evaluation)(value, grad)


def _wider(a: Any, b: Any) -> Any:
    if a != b and a.itemsize == b.itemsize:  # float16 and bfloat16
        return jnp.dtype("float32")
    return max(a, b, key=lambda dtype: dtype.itemsize)


def _accepted(function: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """The keywords that `function` takes. The others are for other links of a chain."""
    if not extra:
        return extra
    parameters = inspect.signature(function).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return extra
    return {name: value for name, value in extra.items() if name in list(parameters)[1:]}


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


def _compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function`. Outside `jit`, compile it once rather than its loop at every call."""
    flat = staging.Flat(arguments)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in flat.data) or flat.identity() is None:
        return function(*arguments)

    def build() -> tuple[Any, Any]:
        program, constants = staging.trace(lambda data: function(*flat.rebuild(data)), flat.data)
        return jax.jit(program), constants

    run, constants = staging.remembered(flat, function, build)
    return run(constants, flat.data)
