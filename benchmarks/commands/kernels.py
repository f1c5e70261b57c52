"""What one evaluation launches on an H100, counted in the compiled program. It needs no device.

Install the extra `kernels`. The problem is Rosenbrock's in float32 with a gtol, at n = 10⁵ or as
1,024 lanes of 100. An iteration is counted with one trial of its search. For `multilevel`, x is a
grid of 250 × 400.
"""

import argparse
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

GTOL = 1e-3
MAXITER = 54_321  # found nowhere else in a program, so it marks the loop over iterations
COLUMNS = {
    "waits": "waits for the host",
    "operations": "kernels and copies",
    "scalar copies": "scalar copies among them",
    "passes": "passes over a vector",
    "conditionals": "conditionals",
}
CASES = ("auto", "cg", "ndcg", "optax.lbfgs", "multilevel", "vmap-auto", "vmap-optax.lbfgs")


def h100():
    description = Path(__file__).with_name("h100.txtpb").read_text()
    try:
        gpu = topologies.get_topology_desc(
            "h100", "cuda", target_config=description, topology="1x1x1"
        )
    except (RuntimeError, NotImplementedError) as error:
        raise SystemExit(f"{error}\nThis part needs: pip install -e '.[kernels]'") from error
    return jax.sharding.NamedSharding(jax.sharding.Mesh(gpu.devices, "gpu"), jax.P())


def compiled(case, sharding):
    """The optimised program's text, and the size of x."""
    name = case.removeprefix("vmap-")
    if name == solvers.OPTAX:
        solve = lambda x: solvers.rival(rosenbrock, GTOL)(x, MAXITER)
    elif name == "multilevel":
        fun, options = lambda u: rosenbrock(u.reshape(-1)), dict(gtol=GTOL, maxiter=MAXITER)
        solve = lambda x: jaxcg.minimize(fun, x.reshape(250, -1), preconditioner=name, **options)
    else:
        solve = lambda x: jaxcg.minimize(rosenbrock, x, method=name, gtol=GTOL, maxiter=MAXITER)
    solve, shape = (solve, (10**5,)) if name == case else (jax.vmap(solve), (1024, 100))
    x = jax.ShapeDtypeStruct(shape, jnp.float32, sharding=sharding)
    # The first release asks for the default backend, so answer as a machine with the card would.
    with jax.enable_x64(False), mock.patch("jax.default_backend", lambda: "gpu"):
        lowered = jax.jit(solve).lower(x)
        return lowered.compile().as_text(), x.size


def row(case, sharding, dump):
    text, n = compiled(case, sharding)
    if dump:
        dump.mkdir(parents=True, exist_ok=True)
        (dump / f"{case}.hlo").write_text(text)
    program = hlo.Program(text)
    loop = program.loop_that_tests(MAXITER)
    least, most = (program.trip(loop, n, choose) for choose in (min, max))
    spans = (" to ".join(map(str, sorted({least[key], most[key]}))) for key in COLUMNS)
    return case, *spans, loop.name


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cases", nargs="+", default=CASES, help="methods, each perhaps after vmap-"
    )
    parser.add_argument(
        "--dump", type=Path, metavar="DIR", help="write each optimised program here"
    )
    options = parser.parse_args(argv)
    sharding = h100()
    rows = (row(case, sharding, options.dump) for case in options.cases)
    table(["for one evaluation", *COLUMNS.values(), "the loop counted"], rows)
    print("\nA range runs from the cheapest branch of each conditional to the dearest.")
