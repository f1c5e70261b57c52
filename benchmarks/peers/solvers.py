"""Every solver as `make(fun, gtol) -> solve(x0, maxiter, *args) -> x`, stopping at ‖g‖∞ ≤ gtol.

The JAX solvers run as one jitted loop with that test, and `maxiter` is traced. The others call the
jitted objective from the host.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
from jax import lax

import jaxcg
from jaxcg.lab import _rivals

OURS = ("auto", "cg")
OPTAX = "optax.lbfgs"
TUNED_OPTAX = "optax.lbfgs, best memory"
MEMORIES = (10, 30, 3, 100)  # the default first
JAXOPT_SEARCHES = ("zoom", "hager-zhang", "backtracking")
MOST_DENSE = 3000  # variables; beyond, one iteration of SciPy's BFGS takes seconds


def _steep(g, gtol):
    return jnp.max(jnp.abs(g)) > gtol


def ours(fun, gtol, method="auto", **limits):
    minimize = functools.partial(jaxcg.minimize, fun, method=method, gtol=gtol, **limits)
    return jax.jit(lambda x0, maxiter, *args: minimize(x0, args, maxiter=maxiter).x)


def rival(fun, gtol, name="optax:lbfgs", memory=None, **limits):
    solve = _rivals.get(name, memory).solver(fun, gtol=gtol, **limits)
    if name == "optax:lbfgs":
        return jax.jit(lambda x0, maxiter, *args: solve(x0, *args, maxiter=maxiter).x)
    return lambda x0, maxiter, *args: solve(x0, *args, maxiter=int(maxiter)).x


def optimistix_solver(fun, gtol, name, **settings):
    import equinox
    import optimistix

    solver = getattr(optimistix, name)(rtol=0.0, atol=0.0, **settings)
    fn = lambda x, args: (fun(x, *args), None)

    def solve(x0, maxiter, *args):
        def going(carry):
            _, state, trials = carry  # its steps are trials of the search, so it gets more of them
            return (trials < 4 * maxiter) & (state.first_step | _steep(state.f_info.grad, gtol))

        def step(carry):
            x, state, trials = carry
            x, state, _ = solver.step(fn, x, args, {}, equinox.combine(state, fixed), frozenset())
            return x, equinox.filter(state, equinox.is_array), trials + 1

        state = solver.init(fn, x0, args, {}, jax.ShapeDtypeStruct((), x0.dtype), None, frozenset())
        state, fixed = equinox.partition(state, equinox.is_array)
        return lax.while_loop(going, step, (x0, state, 0))[0]

    return jax.jit(solve)


def torch_lbfgs(fun, gtol):
    """For an objective that takes PyTorch's tensors as well as JAX's arrays."""
    import torch

    def solve(x0, maxiter, *args):
        x, args = torch.from_dlpack(x0).clone().requires_grad_(), [*map(torch.from_dlpack, args)]
        limits = dict(
            max_iter=int(maxiter), max_eval=10**6, tolerance_grad=gtol, tolerance_change=0
        )
        optimiser = torch.optim.LBFGS([x], history_size=10, line_search_fn="strong_wolfe", **limits)

        def evaluate():
            optimiser.zero_grad()
            (f := fun(x, *args)).backward()
            return f

        optimiser.step(evaluate)
        return jnp.from_dlpack(x.detach())

    return solve


def jaxopt_cg(fun, gtol, search):
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
    import jaxopt

    solver = jaxopt.NonlinearCG(fun, linesearch=search)

    def solve(x0, maxiter, *args):
        going = lambda carry: (carry[1].iter_num < maxiter) & _steep(carry[1].grad, gtol)
        step = lambda carry: tuple(solver.update(*carry, *args))
        return lax.while_loop(going, step, (x0, solver.init_state(x0, *args)))[0]

    return jax.jit(solve)


def variants(n):
    """{solver: {variant: make}} for n variables. A solver's time is that of its best variant."""

    def each(make, setting, values, **fixed):
        return {value: functools.partial(make, **{setting: value}, **fixed) for value in values}

    def only(make, dense=False, **fixed):
        return {} if dense and n > MOST_DENSE else {"": functools.partial(make, **fixed)}

    # More pairs than these would never fill, or would take hundreds of megabytes.
    memories = [m for m in MEMORIES if m <= 10 or (m <= 5 * n and m * n <= 10**7)]
    return {
        "auto": only(ours),
        "cg": only(ours, method="cg"),
        OPTAX: only(rival),
        TUNED_OPTAX: each(rival, "memory", memories[1:]),
        "Optimistix LBFGS": each(optimistix_solver, "history_length", memories, name="LBFGS"),
        "Optimistix BFGS": only(optimistix_solver, dense=True, name="BFGS"),
        "Optimistix NonlinearCG": only(optimistix_solver, name="NonlinearCG"),
        "jaxopt NonlinearCG": each(jaxopt_cg, "search", JAXOPT_SEARCHES),
        "SciPy CG": only(rival, name="scipy:CG"),
        "SciPy BFGS": only(rival, dense=True, name="scipy:BFGS"),
        "SciPy L-BFGS-B": each(rival, "memory", memories, name="scipy:L-BFGS-B"),
        "CG_DESCENT": each(rival, "memory", [11, 0, *memories[1:]], name="cg_descent"),
    }
