"""What the finish does with a verdict: a step to take, and scales to go on with."""

import jax.numpy as jnp
from jax import Array

from jaxcg.finish.evidence import evidence, total_fall
from jaxcg.finish.measurement import ENOUGH, NEAR_NOISE, NOISE_MARGIN, NOISY, Measurement, Newton
from jaxcg.finish.site import Site
from jaxcg.finish.state import Then
from jaxcg.finish.verdict import verdict
from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import first_of, in_range, over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.iteration import redirected
from jaxcg.solver.result import Cause, Status
from jaxcg.solver.state import Move, SolverState

_BACK_OFF = 0.01  # after a test that fails, the descent goes on to a reduction so much smaller
_ON_THE_WAY = 0.9  # a Newton step takes xᵖ to (1 − 1/(p − 1))·x, so this serves up to p = 10


def after_test(
    site: Site, state: SolverState, m: Measurement, scale: Vector, newton: Newton, iterates: bool
) -> SolverState:
    """The state after the verdict, set to take the Newton step.

    Where the finish `iterates`, it follows a step that does well with another.
    """
    problem, own = site.problem, state.finish
    now = evidence(site, state, m, scale, newton)
    status, cause, past = xla.once(verdict(now, own.past, problem.criteria.gtol is None))
    minimum, progress = status == Status.CONVERGED.value, past.idle_tests == 0
    noisy = m.f_noise > NOISY * site.eps * (site.root_f**2 + site.eps * m.levels.size)
    own = own._replace(
        trigger=own.trigger * jnp.clip(over_or(0, now.tolerance, now.decrement), _BACK_OFF, 0.5),
        then=first_of(
            (minimum, Then.SUCCEED), (progress & iterates, Then.TEST), otherwise=Then.DESCEND
        ),
        lowest_f=jnp.minimum(own.lowest_f, problem.wide(state.point.f)),
        past=past,
        cause=first_of((~minimum, cause), (noisy, Cause.NOISE), otherwise=Cause.UNKNOWN),
    )
    fall = jnp.where(progress & ~minimum, total_fall(site, state), 0)
    # A last step that changes only the last bits is not worth its evaluation.
    least = jnp.where(minimum, max(NOISE_MARGIN * site.eps, ENOUGH), 0).astype(fall.dtype)
    matters = vectors.total(
        lambda d, x: (abs(d) > least * x).astype(d.dtype), newton.step, site.extent
    )
    d, slope = _direction(site, newton.step, scale, fall)
    allowance = jnp.where(now.decrement <= NEAR_NOISE * m.levels.noise, m.levels.noise, 0)
    new = redirected(state, d, slope, allowance)
    new = new.with_descent(
        move=first_of(((slope < 0) & (matters > 0), Move.NEWTON), otherwise=Move.RESUME)
    )
    return new._replace(status=first_of((minimum, Status.RUNNING), otherwise=status), finish=own)


def after_look(site: Site, state: SolverState, m: Measurement) -> SolverState:
    """The state that goes down the fall, fails as degenerate, or takes its last step."""
    look, own = m.look, state.finish
    down = redirected(state, look.direction, -look.fall, jnp.zeros_like(look.fall))
    down = down._replace(finish=own._replace(then=first_of(otherwise=Then.DESCEND)))
    # Sums of squares and penalties that have reached 0 are often flat there.
    fails = (look.degenerate | look.rough) & (site.root_f**2 > m.levels.noise)
    stays = site.problem.limit(state.counts) != Status.RUNNING.value
    stays |= state.descent.move != Move.NEWTON.value
    status = first_of(
        (fails, Status.PRECISION_LIMIT), (stays, Status.CONVERGED), otherwise=Status.RUNNING
    )
    cause = first_of((look.degenerate, Cause.FLAT), otherwise=Cause.NOISE)
    own = own._replace(cause=jnp.where(fails, cause, own.cause))
    return xla.select(look.fall > 0, down, state._replace(status=status, finish=own))


def diagonal(site: Site, scale: Vector) -> Vector:
    """The inverse Hessian for the descent to go on with, within each variable's trust radius."""
    within = lambda s, most: in_range(jnp.minimum(s, most) ** 2)
    return vectors.each(within, scale, site.flat_scale(scale))


def _direction(site: Site, step: Vector, scale: Vector, fall: Array) -> tuple[Vector, Array]:
    """The Newton step as a search direction, and its slope. f has had this `fall` from its start.

    A minimum at 0 has no scale but the start's, so no step would ever be small beside x. So a
    variable that is on its way there, and all but there by that scale, tries 0 itself.
    """
    problem, x = site.problem, site.point.x
    near = site.eps**0.75 * jnp.sqrt(fall)
    snaps = lambda x, d, s: (abs(x) < near * s) & (abs(x + d) < _ON_THE_WAY * abs(x))
    step = vectors.each(lambda x, d, s: jnp.where(snaps(x, d, s), -x, d), x, step, scale)
    moved = problem.packing.round(vectors.add(x, problem.space.lift(site.point, step)))
    d = xla.once(site.tangent(vectors.masked(vectors.each(jnp.not_equal, moved, x), step)))
    return problem.space.feasible(site.point, d, vectors.dot(site.gradient, d))
