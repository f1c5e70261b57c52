"""Every solver as `make(fun, maxiter) -> solve(x0, *args) -> x`, stopping at ‖g‖∞ ≤ GTOL.

The JAX peers run as one jitted loop with that test. The others call the jitted objective.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import jaxcg
from benchmarks.workloads import GTOL


def _steep(g):
    return jnp.max(jnp.abs(g)) > GTOL


def ours(fun, maxiter, method):
    options = dict(method=method, gtol=GTOL, maxiter=maxiter)
    return jax.jit(lambda x0, *args: jaxcg.minimize(fun, x0, args, **options).x)


def optax_loop(fun, maxiter, optimiser):
    def solve(x0, *args):
        f = lambda x: fun(x, *args)

        def step(carry):
            x, state = carry
            value, g = optax.value_and_grad_from_state(f)(x, state=state)
            update, state = optimiser.update(g, state, x, value=value, grad=g, value_fn=f)
            return optax.apply_updates(x, update), state

        def going(carry):
            count, g = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
            return (count == 0) | ((count < maxiter) & _steep(g))

        return lax.while_loop(going, step, (x0, optimiser.init(x0)))[0]

    return jax.jit(solve)


def optimistix_solver(fun, maxiter, name, **settings):
    import optimistix

    class OnGradient(getattr(optimistix, name)):
        def terminate(self, fn, y, args, options, state, tags):
            return ~state.first_step & ~_steep(state.f_info.grad), state.result

    solver = OnGradient(rtol=0.0, atol=0.0, **settings)
    # Its steps are trials of the search, so it gets more of them.
    options = dict(max_steps=4 * maxiter, throw=False)
    spread = lambda x, args: fun(x, *args)
    return jax.jit(lambda x0, *args: optimistix.minimise(spread, solver, x0, args, **options).value)


def jaxopt_cg(fun, maxiter, search):
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    solver = jaxopt.NonlinearCG(fun, linesearch=search)

    def solve(x0, *args):
        going = lambda carry: (carry[1].iter_num < maxiter) & _steep(carry[1].grad)
        step = lambda carry: tuple(solver.update(*carry, *args))
        return lax.while_loop(going, step, (x0, solver.init_state(x0, *args)))[0]

    return jax.jit(solve)


def scipy_solver(fun, maxiter, name, **options):
    import scipy.optimize

    both = jax.jit(jax.value_and_grad(fun))

    def on_host(x, *args):
        f, g = both(x, *args)
        return float(f), np.asarray(g)

    options.update(gtol=GTOL, maxiter=maxiter)
    call = functools.partial(scipy.optimize.minimize, jac=True, method=name, options=options)
    return lambda x0, *args: call(on_host, np.asarray(x0), args).x


def cg_descent(fun, maxiter, memory):
    import pycgdescent

    value, both = jax.jit(fun), jax.jit(jax.value_and_grad(fun))
    options = pycgdescent.OptimizeOptions(memory=memory, maxit=maxiter, PrintLevel=0)

    def solve(x0, *args):
        def fill(g, x):
            f, g[:] = both(x, *args)
            return float(f)

        def gradient(g, x):
            fill(g, x)

        f = lambda x: float(value(x, *args))
        settings = dict(jac=gradient, funjac=fill, tol=GTOL, options=options)
        return pycgdescent.minimize(f, np.array(x0), **settings).x

    return solve


def _variants(make, name, values, **fixed):
    return {f"{value}": functools.partial(make, **{name: value}, **fixed) for value in values}


JAXOPT_SEARCHES = ("zoom", "hager-zhang", "backtracking")
# {solver: {variant: make}}. A solver's time is that of its best variant.
SOLVERS = {
    "auto": _variants(ours, "method", ["auto"]),
    "cg": _variants(ours, "method", ["cg"]),
    "optax.lbfgs": {"10": functools.partial(optax_loop, optimiser=optax.lbfgs())},
    "optax.lbfgs, memory 3": {
        "3": functools.partial(optax_loop, optimiser=optax.lbfgs(memory_size=3))
    },
    "Optimistix LBFGS": _variants(optimistix_solver, "name", ["LBFGS"]),
    "Optimistix NonlinearCG": _variants(optimistix_solver, "name", ["NonlinearCG"]),
    "jaxopt NonlinearCG": _variants(jaxopt_cg, "search", JAXOPT_SEARCHES),
    "SciPy CG": _variants(scipy_solver, "name", ["CG"]),
    "SciPy L-BFGS-B": _variants(scipy_solver, "name", ["L-BFGS-B"], ftol=0, maxfun=10**6),
    "CG_DESCENT": _variants(cg_descent, "memory", [11, 0]),
}
