"""What one evaluation launches on an H100, counted in the compiled program. It needs no device.

Install the extra `kernels`. The problem is Rosenbrock's in float32 with a gtol, at n = 10⁵ or as
1,024 lanes of 100. An iteration is counted with one trial of its search. For `multilevel`, x is a
grid of 250 × 400. For `pytree`, it has 12 leaves, and in `pytree-8-GPUs` JAX also reports
seven idle devices.

A second table shows that the other public calls compile, and how much scratch memory they need.
"""

import argparse
import functools
import math
from importlib import metadata
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jaxcg
from benchmarks.commands import hlo
from benchmarks.peers import solvers
from benchmarks.problems.workloads import rosenbrock
from benchmarks.timing import table
from jaxcg import manifolds

GTOL = 1e-3
MAXITER = 54_321  # found nowhere else in a program, so it marks the loop over iterations
COLUMNS = {
    "waits": "waits for the host",
    "operations": "kernels and copies",
    "scalar copies": "scalar copies among them",
    "passes": "passes over a vector",
    "conditionals": "conditionals",
}
CASES = ["auto", "cg", "ndcg", "optax.lbfgs", "multilevel", "pytree", "pytree-8-GPUs"]
CASES += ["vmap-auto", "vmap-optax.lbfgs"]
BUDGET = {"waits": 1, "operations": 31}  # for `auto`


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2] - jnp.cos(t)


def on_grid(u):
    return rosenbrock(u.reshape(-1))


def on_manifold(manifold, x, **options):
    fun = lambda x: jnp.sum((x @ x.T - 1) ** 2 * jnp.arange(len(x)))
    return jaxcg.minimize(fun, x, manifold=manifold, **options)


def fitted_rate(t):
    return jaxcg.minimize(lambda p, t: jnp.sum(decay(p, t) ** 2), jnp.ones(3), t).x[1]


def stiefel_lanes(xs):
    fun = lambda x: jnp.sum(jnp.diff(x, axis=0) ** 2)
    return jaxcg.minimize_batch(fun, xs, manifold=manifolds.Stiefel(), gtol=GTOL, strategy="vmap")


unit_length = manifolds.Custom(lambda x: x / jnp.linalg.norm(x))
# Each call is a function of one float32 array of this shape. Only the last one has a gtol.
CALLS = {
    "default": (lambda x: jaxcg.minimize(rosenbrock, x), (10**5,)),
    "least_squares": (lambda t: jaxcg.least_squares(decay, jnp.ones(3), t), (1000,)),
    "covariance": (lambda x: jaxcg.covariance(rosenbrock, x), (10,)),
    "derivative": (jax.grad(fitted_rate), (1000,)),
    "Sphere": (functools.partial(on_manifold, manifolds.Sphere()), (100, 3)),
    "Stiefel": (functools.partial(on_manifold, manifolds.Stiefel()), (100, 3)),
    "Grassmann": (functools.partial(on_manifold, manifolds.Grassmann()), (100, 3)),
    "PositiveDefinite": (functools.partial(on_manifold, manifolds.PositiveDefinite()), (10, 10)),
    "Custom": (functools.partial(on_manifold, unit_length), (100, 3)),
    "multilevel": (lambda u: jaxcg.minimize(on_grid, u, preconditioner="multilevel"), (250, 400)),
    "Stiefel-lanes": (stiefel_lanes, (1000, 1000, 3)),
}


def h100():
    description = Path(__file__).with_name("h100.txtpb").read_text()
    try:
        gpu = topologies.get_topology_desc(
            "h100", "cuda", target_config=description, topology="1x1x1"
        )
    except (RuntimeError, NotImplementedError) as error:
        raise SystemExit(f"{error}\nThis part needs: pip install -e '.[kernels]'") from error
    return jax.sharding.NamedSharding(jax.sharding.Mesh(gpu.devices, "gpu"), jax.P())


def compiled(function, shape, sharding, devices=1):
    x = jax.ShapeDtypeStruct(shape, jnp.float32, sharding=sharding)
    jax.clear_caches()  # A cached program may have been traced for another number of devices.
    # Answer these questions as a machine with the card would.
    machine = dict(default_backend=lambda: "gpu", device_count=lambda: devices)
    with jax.enable_x64(False), mock.patch.multiple(jax, **machine):
        return jax.jit(function).lower(x).compile()


def descent(case):
    """The solve whose kernels are counted, and the shape of its x."""
    name, options = case.removeprefix("vmap-"), dict(gtol=GTOL, maxiter=MAXITER)
    if name == solvers.OPTAX:
        solve = lambda x: solvers.rival(rosenbrock, GTOL)(x, MAXITER)
    elif name == "multilevel":
        solve = lambda x: jaxcg.minimize(
            on_grid, x.reshape(250, -1), preconditioner=name, **options
        )
    elif name.startswith("pytree"):
        fun = lambda leaves: sum(map(rosenbrock, leaves))
        solve = lambda x: jaxcg.minimize(fun, jnp.array_split(x, 12), **options)
    else:
        solve = lambda x: jaxcg.minimize(rosenbrock, x, method=name, **options)
    return (solve, (10**5,)) if name == case else (jax.vmap(solve), (1024, 100))


def descent_row(case, sharding, dump):
    solve, shape = descent(case)
    text = compiled(solve, shape, sharding, devices=8 if case.endswith("8-GPUs") else 1).as_text()
    if dump:
        dump.mkdir(parents=True, exist_ok=True)
        (dump / f"{case}.hlo").write_text(text)
    program = hlo.Program(text)
    loop = program.loop_that_tests(MAXITER)
    least, most = (program.trip(loop, math.prod(shape), choose) for choose in (min, max))
    if case == "auto" and any(most[key] > limit for key, limit in BUDGET.items()):
        raise SystemExit(f"auto needs {dict(most)}, which is over its budget of {BUDGET}.")
    spans = (" to ".join(map(str, sorted({least[key], most[key]}))) for key in COLUMNS)
    return case, *spans, loop.name


def call_row(name, sharding):
    function, shape = CALLS[name]
    plugin, jaxlib = map(metadata.version, ("jax-cuda13-plugin", "jaxlib"))
    if plugin != jaxlib:  # JAX then ignores the plugin's kernels, cuSOLVER's among them.
        raise SystemExit(f"These calls need: pip install jax=={plugin} jaxlib=={plugin}")
    scratch = compiled(function, shape, sharding).memory_analysis().temp_size_in_bytes
    return name, " × ".join(f"{n:,}" for n in shape), f"{scratch / 1e6:,.2f}"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cases", nargs="*", default=CASES, help="methods, each perhaps after vmap-"
    )
    parser.add_argument(
        "--calls", nargs="*", default=[*CALLS], choices=[*CALLS], help="other calls to compile"
    )
    parser.add_argument(
        "--dump", type=Path, metavar="DIR", help="write each case's optimised program here"
    )
    options = parser.parse_args(argv)
    sharding = h100()
    if options.cases:
        rows = (descent_row(case, sharding, options.dump) for case in options.cases)
        table(["for one evaluation", *COLUMNS.values(), "the loop counted"], rows)
        print("\nA range runs from the cheapest branch of each conditional to the dearest.")
    if options.calls:
        rows = (call_row(name, sharding) for name in options.calls)
        table(["compiled for an H100", "input", "scratch memory, MB"], rows)
