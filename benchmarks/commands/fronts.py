"""What an optax loop, and a call outside `jit`, add to a jitted `minimize`."""

import jax
import jax.numpy as jnp
import optax

import jaxcg
from benchmarks.peers import solvers
from benchmarks.problems import workloads
from benchmarks.problems.workloads import GTOL
from benchmarks.timing import race, table


def optax_loop(fun, optimiser):
    def solve(x0, maxiter, *args):
        f = lambda x: fun(x, *args)

        def step(carry):
            x, state = carry
            value, g = optax.value_and_grad_from_state(f)(x, state=state)
            update, state = optimiser.update(g, state, x, value=value, grad=g, value_fn=f)
            return optax.apply_updates(x, update), state

        def going(carry):
            count, g = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
            return (count == 0) | ((count < maxiter) & (jnp.max(jnp.abs(g)) > GTOL))

        return jax.lax.while_loop(going, step, (x0, optimiser.init(x0)))[0]

    return jax.jit(solve)


def optax_ratio(method):
    workload = workloads.coupled_quartic(10**4)
    [x0], args = jax.device_put((workload.starts, (1000, *workload.args)))
    runs = {
        "optax": optax_loop(workload.fun, jaxcg.nonlinear_cg(method)),
        "minimize": solvers.ours(workload.fun, GTOL, method),
    }
    assert all(workload.is_solved_at(solve(x0, *args)) for solve in runs.values())
    times = race({name: lambda solve=solve: solve(x0, *args) for name, solve in runs.items()})
    label = f'optax loop over nonlinear_cg("{method}") against minimize, quartic at n = 10⁴'
    return label, f"{times['optax'] / times['minimize']:.2f}"


def eager_overhead(gtol):
    x0 = jnp.array([-1.2, 1.0])
    eager = lambda x0: jaxcg.minimize(workloads.rosenbrock, x0, gtol=gtol)
    runs = {"eager": eager, "jitted": jax.jit(eager)}
    assert all(solve(x0).success for solve in runs.values())
    times = race({name: lambda solve=solve: solve(x0) for name, solve in runs.items()})
    return (
        f"a warm call outside jit adds, with {gtol=}",
        f"{(times['eager'] - times['jitted']) * 1e6:.0f} µs",
    )


def main(argv=None):
    rows = [*map(optax_ratio, ("auto", "cg")), *map(eager_overhead, (GTOL, None))]
    table(["", "measured"], rows)
