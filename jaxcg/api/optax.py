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

from jaxcg import methods
from jaxcg.api import options
from jaxcg.api.optax_state import (
    VERSION,
    Direction,
    Evaluation,
    NonlinearCGState,
    ScaleByCGState,
    ShieldedEvaluation,
)
from jaxcg.linalg import vectors, xla
from jaxcg.linalg.packing import Packing
from jaxcg.linalg.scalars import first_of, over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.methods import Method
from jaxcg.rules import restarts, settings
from jaxcg.rules.steps import line
from jaxcg.rules.steps.formulas import ChenChen
from jaxcg.solver import descents
from jaxcg.solver.geometries import FreeSpace
from jaxcg.solver.iteration import Solve
from jaxcg.solver.objective import Objective, full_precision
from jaxcg.solver.result import Status
from jaxcg.solver.state import MOST, Noise, Phase, Point, Reference, SolverState
from jaxcg.solver.stopping import Criteria
from jaxcg.tracing import cache
from jaxcg.tracing.functions import as_value, example_products, with_gradient
from jaxcg.tracing.variables import Variables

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
    needs_f = method.step.needs.value or method.step.needs.hessian

    def init(params: Any) -> NonlinearCGState:
        tree = _Tree(params)
        real = functools.reduce(_wider, (jnp.finfo(dtype).dtype for dtype in tree.packing.dtypes))
        zero, count = jnp.zeros((), tree.packing.dtype), jnp.zeros((), jnp.int32)
        evaluation = _evaluation(jnp.full((), jnp.inf, real), tree.like(tree.zeros))
        direction = _blank_direction(tree, method)
        head = count + VERSION, count, first_of(otherwise=Status.RUNNING), count, count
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
    """Accept the step of the last update, and search along the new direction."""
    tree = _Tree(params)
    packing, old = tree.packing, state.direction
    solve = _solve(method, tree, value_fn, extra, state.version == VERSION)
    needs, dtype = method.step.needs, packing.dtype
    f = jnp.zeros((), dtype) if value is None else as_value(value)
    f_type = f if value_fn is None else jax.eval_shape(solve.objective.value, tree.x)
    here = Point(tree.x, f.astype(f_type.dtype), tree.vector(updates))
    # An earlier transformation may have changed `updates`; the search needs f's own slope.
    g = here.g if grad is None or grad is updates else tree.vector(grad, gradient=True)

    # A value other than the one that the last search ended on means a new objective, as with
    # minibatches, or a step that something else has changed. What was learned is then void.
    eps = max(jnp.finfo(kind).eps for kind in (f.dtype, state.value.dtype, dtype))
    expected = state.value.astype(dtype)
    slack = float(eps) ** 0.5 * jnp.maximum(jnp.abs(expected), jnp.abs(old.f))
    changed = jnp.isfinite(expected) & (jnp.abs(f.astype(dtype) - expected) > slack)
    phase = first_of(
        ((state.count == 0) | (changed & needs.search), Phase.START),
        (state.step == 0, Phase.RESTART),
        otherwise=Phase.SEARCH,
    )
    inner = _thawed(solve, state, here, phase)

    def attempt(carry: Any) -> Any:
        """After a search that failed with no move, the descent recovers and tries again."""
        inner, *_, nfev, njev = carry
        inner = solve.accept(inner, here)
        ended = (inner.status != Status.RUNNING.value) | (inner.phase != Phase.SEARCH.value)
        slope = inner.descent.slope if g is here.g else vectors.dot(g, inner.descent.d)
        blocked = ~ended & ~((slope < 0 if needs.search else slope != 0) & jnp.isfinite(slope))
        status = first_of((blocked, Status.SEARCH_FAILED), otherwise=inner.status)
        origin = inner._replace(
            point=here._replace(g=g), descent=inner.descent._replace(slope=slope)
        )
        search, point = _search(solve, origin, ended | blocked, value_fn is not None)
        trials = jnp.where(ended | blocked, 0, search.trials)
        njev += trials + (needs.hessian and value_fn is not None)
        nfev += trials + (needs.hessian and value_fn is not None) + ((trials > 0) & needs.probe)
        return inner._replace(status=status, search=search), point, nfev, njev

    def is_unmoved(carry: Any) -> Array:
        return (carry[0].status == Status.RUNNING.value) & (carry[0].search.step == 0)

    zero = jnp.zeros_like(state.count)
    carry = inner, here._replace(g=g), zero, zero
    if solve.descent.recovers(inner.descent) is False:
        inner, point, nfev, njev = attempt(carry)
    else:
        goes_on = lambda c: c[0] | is_unmoved(c[1])
        _, (inner, point, nfev, njev) = lax.while_loop(
            goes_on, lambda c: (False, attempt(c[1])), (True, carry)
        )

    search, descent = inner.search, inner.descent
    status = jnp.where(
        inner.status == Status.RUNNING.value, _status(search.rule.verdict), inner.status
    )
    evaluation = state.evaluation
    if value_fn is not None:
        found = point.f.astype(state.value.dtype), tree.like(point.g, gradient=True)
        evaluation = type(evaluation)(*found)
    move = vectors.each(lambda d: jnp.where(search.step == 0, 0, search.step * d), descent.d)
    if inner.reference is not None:
        descent = descent._replace(
            restart=(descent.restart, *(v.astype(dtype) for v in inner.reference))
        )
    direction = Direction.of(descent, here.g, here.f.astype(dtype), packing)
    head = state.version, optax.safe_increment(state.count), status, nfev, njev
    noise = search.noise, inner.noise.ceiling.astype(dtype)
    new = NonlinearCGState(*head, evaluation, direction, search.step, *noise)
    chex.assert_trees_all_equal_shapes_and_dtypes(new.direction, state.direction)
    return tree.like(move), new


def _solve(method: Method, tree: "_Tree", value_fn: Any, extra: Any, valid: Any = True) -> Solve:
    """A solve that only a zero gradient ends: stopping is the job of the user's loop."""
    packing = tree.packing
    method = methods.fitted(method, packing.size, packing.dtype)
    valid &= settings.all_valid(method)
    if method.step.needs.operator:
        q = method.step.q
        on_vectors = lambda x, v: tree.vector(q(tree.params_at(x), tree.like(v)))
        method = settings.replace(method, step=settings.replace(method.step, q=on_vectors))

    def fun(x: Vector) -> tuple[Array, None]:
        with full_precision():
            return as_value(value_fn(tree.params_at(x), **extra)), None

    objective = Objective(fun, functools.partial(with_gradient, fun))
    criteria = Criteria(jnp.int32(MOST), gtol=jnp.zeros((), packing.dtype))
    return Solve(objective, method, FreeSpace(), criteria, packing, valid)


def _thawed(solve: Solve, state: NonlinearCGState, here: Point, phase: Array) -> SolverState:
    """The solver's state as it was when the last update's search had just ended."""
    old, packing = state.direction, solve.packing
    inner, descent = solve.init(here.x, (here.f, None)), old.descent(packing)
    wide = lambda value: value.astype(inner.noise.ceiling.dtype)
    if inner.reference is not None:
        restart, *reference = descent.restart
        descent = descent._replace(restart=restart)
        inner = inner._replace(reference=Reference(*map(wide, reference)))
    inner = inner._replace(
        phase=phase,
        point=Point(here.x, old.f.astype(here.f.dtype), packing.join(old.g)),
        descent=descent,
        counts=inner.counts._replace(nit=jnp.clip(state.count - 1, 0, MOST - 2)),
        noise=Noise(jnp.where(phase == Phase.START.value, 0, state.noise), wide(state.ceiling)),
    )
    goes_on = phase == Phase.SEARCH.value
    failed = goes_on & (state.status != Status.RUNNING.value)
    search = solve.line(inner).start(state.step, lambda _: here.f)
    verdict = line.verdict((failed, line.STALLED), otherwise=line.ACCEPTED)
    search = search._replace(
        rule=search.rule._replace(verdict=verdict),
        step=jnp.where(goes_on, state.step, 0),
        slope=vectors.dot(here.g, descent.d),
    )
    return inner._replace(search=search)


def _search(solve: Solve, state: SolverState, idle: Array, evaluates: bool) -> tuple[Any, Point]:
    """The end of a whole search. Where it is `idle`, f is not evaluated and x stays."""
    along = solve.line(state, idle)
    search = along.start(state.step, solve.value)
    if not evaluates:
        accepted = search.rule._replace(verdict=line.verdict(otherwise=line.ACCEPTED))
        return search._replace(rule=accepted, step=search.rule.step), state.point

    def trial(carry: Any) -> Any:
        point = solve.evaluate(along.ask(carry[0]))
        return along.tell(carry[0], point, MOST), point

    accepted = search.rule._replace(verdict=line.verdict(otherwise=line.ACCEPTED))
    search = xla.select(idle, search._replace(rule=accepted, done=idle), search)
    return lax.while_loop(lambda carry: ~carry[0].done, trial, (search, state.point))


def _status(verdict: Array) -> Array:
    return first_of(
        (verdict == line.STALLED, Status.PRECISION_LIMIT),
        (verdict == line.BLOCKED, Status.SEARCH_FAILED),
        (verdict == line.UNBOUNDED, Status.UNBOUNDED),
        (verdict == line.NOT_FINITE, Status.NOT_FINITE),
        otherwise=Status.RUNNING,
    )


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
        x = tree.packing.split(tree.x) if "alpha" in reads else ()
        return _distinct(ScaleByCGState(count + VERSION, count, _blank_direction(tree, method), x))

    def update(updates: Any, state: ScaleByCGState, params: Any = None) -> tuple[Any, Any]:
        if params is None and "alpha" in reads:
            raise ValueError("This rule needs α, so call opt.update(grad, state, params).")
        return _compiled(_scale, method, updates, state, params if "alpha" in reads else None)

    return optax.GradientTransformation(init, update)


def _scale(method: Method, updates: Any, state: ScaleByCGState, params: Any) -> tuple[Any, Any]:
    tree, old = _Tree(updates), state.direction
    packing, x, step = tree.packing, state.x, jnp.ones_like(old.slope)
    descent, g = old.descent(packing), tree.x
    if params is not None:
        x = packing.split(tree.vector(params))
        s = vectors.subtract(tree.vector(params), packing.join(state.x))
        step = over_or(0, vectors.dot(s, descent.d), old.d_d * old.scale)
    fresh = ~((old.g_g > 0) & jnp.isfinite(old.g_g))
    points = Point(g, old.f, packing.join(old.g)), Point(g, old.f, g)
    move = descents.AcceptedStep(
        *points, step, vectors.dot(g, descent.d), state.count, old.f, fresh, fresh
    )
    descent = _solve(method, tree, None, {}).descent.update(descent, move, jnp.abs).state
    direction = Direction.of(descent, g, old.f, packing)
    new = ScaleByCGState(state.version, optax.safe_increment(state.count), direction, x)
    return tree.like(vectors.scaled(-1 / descent.scale, descent.d)), new


def _blank_direction(tree: "_Tree", method: Method) -> Direction:
    descent, zero = (
        _solve(method, tree, None, {}).descent.init(tree.x),
        jnp.zeros((), tree.packing.dtype),
    )
    if method.step.needs.nonmonotone:
        descent = descent._replace(restart=(descent.restart, zero, zero))
    return Direction.of(descent, tree.zeros, zero, tree.packing)


def _distinct(state: Any) -> Any:
    """A buffer for each leaf, so that a jitted step may donate the state."""
    return jax.tree.map(jnp.copy, state)


class _Tree:
    """Parameters, and trees shaped like them, as vectors."""

    def __init__(self, params: Any) -> None:
        as_array = lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float | complex) else leaf
        self.variables = Variables.of(jax.tree.map(as_array, params))
        self.packing = Packing.of(self.variables.arrays)
        self.x = self.packing.vector(self.variables.arrays)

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
        return self.packing.vector(leaves, gradient=gradient)

    def params_at(self, x: Vector) -> Any:
        return self.variables.join(self.packing.arrays(x))

    def like(self, v: Vector, *, gradient: bool = False) -> Any:
        """`v` as a tree, with zeros for the arrays that are not variables."""
        blank = lambda leaf: jnp.zeros_like(leaf) if hasattr(leaf, "shape") else leaf
        variables = self.variables._replace(rest=list(map(blank, self.variables.rest)))
        return variables.join(self.packing.arrays(v, gradient=gradient))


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
    flat = cache.Flat(arguments)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in flat.data) or flat.identity() is None:
        return function(*arguments)

    def build() -> tuple[Any, Any]:
        program, constants = cache.trace(lambda data: function(*flat.rebuild(data)), flat.data)
        return jax.jit(program), constants

    run, constants = cache.remembered(flat, function, build)
    return run(constants, flat.data)
