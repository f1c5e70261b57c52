"""The compiled solve for one call's functions and shapes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcg.constraints import outer
from jaxcg.constraints.lagrangian import Limits
from jaxcg.derivatives import implicit
from jaxcg.drivers.builder import build_solve
from jaxcg.drivers.stepper import Stepper
from jaxcg.linalg import xla
from jaxcg.linalg.packing import Packing
from jaxcg.linalg.scalars import among, first_of
from jaxcg.methods import Method
from jaxcg.rules.preconditioners import BySize
from jaxcg.solver.criteria import Criteria
from jaxcg.solver.objective import Objective
from jaxcg.solver.result import DENSE_MEMORY, Cause, Details, Result, Status
from jaxcg.solver.solve import Solve
from jaxcg.solver.state import MOST, SolverState
from jaxcg.spaces.box import Box
from jaxcg.spaces.orthants import Orthants
from jaxcg.spaces.product import Product
from jaxcg.spaces.space import Space
from jaxcg.tracing import choice
from jaxcg.tracing.functions import Traces, is_users
from jaxcg.tracing.inputs import DEFAULT_MAXITER, Inputs, StaticOptions

_STATIONARY = Status.CONVERGED, Status.PRECISION_LIMIT, Status.SEARCH_FAILED, Status.NO_MINIMUM


class Program:
    """A solve as functions of `(constants, inputs)`. In their results, x and jac are lists.

    It refers to no function of the user's, so that the cache keeps none alive.
    """

    def __init__(
        self, traces: Traces, packing: Packing, options: StaticOptions, report: Callable[..., Array]
    ) -> None:
        self.traces, self.packing, self.options, self._report = traces, packing, options, report
        cost = traces.cost if options.hosted is None else choice.hosted_cost(packing)
        self.memory = choice.memory(traces.method, packing, cost, options.choices)
        if options.memory is not None and isinstance(traces.method.preconditioner, BySize):
            self.memory = options.memory
        method = choice.with_memory(traces.method, self.memory)
        rows = packing.size if self.memory == DENSE_MEMORY else 2 * self.memory
        self.flops = (traces.cost.flops if traces.cost else 0) + 4 * (rows + 10) * packing.size
        self.method = method
        self.run, self.stepper = jax.jit(self._run), Stepper(self)
        self.derived: dict[Any, Any] = {}  # what batches and `covariance` compile from it

    def start(self, constants: Any, inputs: Inputs) -> tuple[Solve, Objective, SolverState]:
        solve, objective = self._solve(constants, inputs), self.objective(constants, inputs.data)
        x0, space = self.packing.vector(inputs.x0), solve.problem.space
        state = solve.init(x0, self.traces.outputs)
        if isinstance(space, Product):  # even a solve that is not valid evaluates f once
            x = jax.lax.optimization_barrier(space.nearest(x0))
            state = state._replace(point=state.point._replace(x=x))
        return solve, objective, state

    def objective(self, constants: Any, data: Any) -> Objective:
        bound = self._bound(constants, data)
        return Objective(
            bound.get("fun"), bound["both"], bound.get("constraints"), bound.get("residuals")
        )

    def result(self, solve: Solve, state: SolverState) -> Result:
        """The result of a state that is closed."""
        point, counts, packing = state.point, state.counts, self.packing
        cause, constrained = solve.finish.cause(state), {}
        if state.outer is not None:
            parts, cause = point.aux, outer.cause(state, cause)
            point = point._replace(f=parts.f, g=parts.g, aux=parts.aux)
            split = self.traces.constraints.split(parts.multipliers)
            constrained = dict(violation=jnp.max(parts.violation), multipliers=split)
        # A CPU does not round matrix products, whatever precision they ask for.
        is_rounded = self.traces.low_precision and xla.on_accelerator()
        status, cause = state.status, first_of((is_rounded, Cause.MATMUL), otherwise=cause)
        if isinstance(space := solve.problem.space, Product):
            point = point._replace(g=space.jac(point))
            decrease = state.descent.noise.ceiling - state.point.f
            is_wrong = among(status, _STATIONARY) & space.depends_on_basis(state.point, decrease)
            status = first_of((is_wrong, Status.INVALID_SETTING), otherwise=status)
            cause = first_of((is_wrong, Cause.NOT_A_SPAN), otherwise=cause)
        return Result(
            x=packing.arrays(point.x),
            fun=point.f,
            jac=packing.arrays(point.g, gradient=True),
            nit=counts.nit,
            nfev=counts.nfev,
            njev=counts.njev,
            nhev=counts.nhev,
            status=status,
            aux=point.aux,
            history=state.history,
            _details=jnp.stack(Details(cause, counts.restarts, jnp.int32(self.memory))),
            **constrained,
        )

    def _run(self, constants: Any, inputs: Inputs) -> Result:
        solve, objective, state = self.start(constants, inputs)
        result = self.result(solve, implicit.run(solve, objective, state))
        if inputs.listener is not None:
            self._report(inputs.listener, jax.lax.stop_gradient(result), last=True)
        return result

    def _bound(self, constants: Any, data: Any) -> dict[str, Any]:
        return {k: Partial(p, constants[k], data) for k, p in self.traces.programs.items()}

    def _solve(self, constants: Any, inputs: Inputs) -> Solve:
        traces, packing = self.traces, self.packing
        bound = self._bound(constants, inputs.data)
        method = choice.with_memory(bound["method"](), self.memory)

        def with_users_rules(method: Method) -> Method:
            own = (bound[str(index)] for index in range(len(bound)))
            return jax.tree.map(lambda r: next(own) if is_users(r) else r, method, is_leaf=is_users)

        max_change = None if inputs.max_change is None else packing.spread(inputs.max_change)
        checks = [jnp.all(block > 0) for block in max_change or ()]
        checks += [] if inputs.wanted is None else [inputs.wanted]
        space = self._space(inputs)
        if inputs.manifolds is not None:
            space = Product(inputs.manifolds, space, packing)
            checks += space.has_nearest(packing.vector(inputs.x0))
        on_manifold = [m is not None for m in inputs.manifolds or [None] * len(inputs.x0)]
        return build_solve(
            method,
            packing,
            self._criteria(method, inputs),
            space,
            bind=with_users_rules,
            checks=checks,
            outer=traces.constraints and self._outer(bound["limits"](), inputs.ctol),
            multilevel=on_manifold if self.options.multilevel else None,
            fit=traces.fit and traces.fit.machine,
            report=None if inputs.listener is None else Partial(self._tell, inputs.listener),
            history=self.options.history,
            preconditioner=bound.get("preconditioner"),
            max_change=max_change,
            **(self.options.hosted or traces.traits)._asdict(),
        )

    def _outer(self, limits: tuple[Array, Array], ctol: Any) -> outer.OuterIteration:
        lower, upper = limits
        traces, packing, eps = self.traces, self.packing, self.traces.constraints.eps
        kind = choice.outer_iteration(traces.method, packing.size, lower.size, self.options.choices)
        tolerance = jnp.asarray(outer.default_ctol(eps) if ctol is None else ctol)
        return kind(Limits(lower, upper, eps), tolerance.astype(packing.dtype), ctol is None)

    def _criteria(self, method: Method, inputs: Inputs) -> Criteria:
        real = lambda v: None if v is None else jnp.asarray(v).astype(self.packing.dtype)
        maxiter, default = as_count(inputs.maxiter), default_maxiter(method, self.packing.size)
        return Criteria(
            maxiter=jnp.where(maxiter == DEFAULT_MAXITER, default, maxiter),
            maxfev=as_count(inputs.maxfev),
            gtol=real(inputs.gtol),
            ftol=real(inputs.ftol),
            ftarget=None if inputs.ftarget is None else jnp.asarray(inputs.ftarget),
            norm=self.options.norm,
        )

    def _space(self, inputs: Inputs) -> Space:
        if inputs.bounds is None and inputs.l1 is None:
            return Space()
        packing, count = self.packing, len(inputs.x0)
        real = [jnp.finfo(dtype).dtype for dtype in packing.dtypes]
        stored = lambda side: [*map(lambda v, t: jnp.asarray(v).astype(t), side, real)]
        lower, upper = [
            packing.spread(stored(s))
            for s in inputs.bounds or ([-np.inf] * count, [np.inf] * count)
        ]
        return (
            Box(lower, upper)
            if inputs.l1 is None
            else Orthants(lower, upper, packing.spread(inputs.l1))
        )

    def _tell(self, listener: Array, solve: Solve, state: SolverState) -> Array:
        return self._report(listener, self.result(solve, solve.close(state)), last=False)


def default_maxiter(method: Method, n: int) -> int:
    """Steps with no search are about as slow as gradient descent, so they get more."""
    return min(max(200 * n, 20_000 if method.step.needs.search else 200_000), MOST)


def as_count(limit: Any) -> Array:
    limit = jnp.asarray(limit)
    if jnp.issubdtype(limit.dtype, jnp.floating):
        return jnp.where(limit >= 0, jnp.minimum(limit, 2e9), -1).astype(jnp.int32)
    return (jnp.minimum(limit, MOST) if limit.dtype.itemsize >= 4 else limit).astype(jnp.int32)
