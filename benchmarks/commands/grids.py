"""Fields on grids in float64, with `preconditioner="multilevel"` and without.

Each solver is told to stop within 1e-8 of the fall. Counts include Hessian-vector products.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxcg
from benchmarks.peers import solvers
from benchmarks.problems import fields, workloads
from benchmarks.timing import evaluations, milliseconds, once, race, summary, table

SHARE = 1e-8
MOST = 4000  # evaluations; a run marked > was cut off there


def solve(field, **options):
    return jaxcg.minimize(field.fun, field.x0, field.args, bounds=field.bounds, **options)


def prepared(name, side):
    """The field on the device, and the value at which to stop."""
    field = fields.FIELDS[name](side)
    field = field._replace(x0=jnp.asarray(field.x0), args=jax.device_put(field.args))
    limits = dict(preconditioner="multilevel", gtol=0.0, ftarget=-np.inf)
    first, least = solve(field, maxfev=1, **limits), solve(field, maxfev=MOST // 5, **limits)
    return field, float(least.fun + SHARE * (first.fun - least.fun))


def to_target(field, target, preconditioner):
    options = dict(preconditioner=preconditioner, gtol=0.0, ftarget=target, maxfev=MOST)
    return functools.partial(solve, field, **options)


def marked(result, cell):
    return cell if result.success else f"> {cell}"


def counts(names, sides):
    def row(name):
        results = [to_target(*prepared(name, side), "multilevel")() for side in sides]
        jax.clear_caches()
        return [name, *(marked(result, f"{evaluations(result):,}") for result in results)]

    table(["multilevel, evaluations", *(f"{side}²" for side in sides)], map(row, names))


def contest(names, side):
    ratios = {"evaluations, auto alone": [], "time, auto alone": [], "time, optax.lbfgs": []}

    def row(name):
        field, target = prepared(name, side)
        ours, alone = (to_target(field, target, p) for p in ("multilevel", None))
        result, plain = ours(), alone()
        runs, reached = dict(ours=ours, alone=alone), False
        if field.bounds is None:
            told = workloads.Workload(field.fun, [field.x0], field.args).until(target)
            peer = solvers.rival(told.fun, 0.0, maxfev=MOST)
            runs["optax"] = lambda: peer(field.x0, jnp.array(MOST), *told.args)
            reached = field.fun(once(runs["optax"])[1], *field.args) <= target
        seconds = race(runs, 0.3, 2)
        spent = evaluations(result), evaluations(plain)
        leads = [spent[1] / spent[0], *(t / seconds["ours"] for t in [*seconds.values()][1:])]
        for found, lead in zip(ratios.values(), leads, strict=False):
            found.append(lead)
        times = [*map(milliseconds, seconds.values()), "no bounds"]
        cells = [*map(marked, [result, plain] * 2, [*(f"{n:,}" for n in spent), *times[:2]])]
        jax.clear_caches()
        return [name, *cells, times[2] if reached or field.bounds else f"> {times[2]}"]

    header = [f"at {side}²", "evaluations", "auto alone", "warm, ms", "auto alone", solvers.OPTAX]
    table(header, map(row, names))
    rows = [[name, *summary(found), f"{min(found):.2f}"] for name, found in ratios.items() if found]
    table(["over multilevel's", "geometric mean", "median", "least"], rows)


def five_point_matrix(gradient, side):
    """The Hessian of a quadratic with a five-point stencil, from five differences."""
    i, j = np.indices((side, side))
    colours, origin = (i + 2 * j) % 5, gradient(np.zeros((side, side)))
    images = np.array([gradient(1.0 * (colours == k)) - origin for k in range(5)])
    entries = lambda down, across: images[(colours + down + 2 * across) % 5, i, j].ravel()
    right, below = (entries(0, 1) * (j < side - 1).ravel())[:-1], entries(1, 0)[:-side]
    bands = [below, right, entries(0, 0), right, below]
    return scipy.sparse.diags(bands, [-side, -1, 0, 1, side], format="csr"), -np.ravel(origin)


def with_pyamg(sides):
    """A V-cycle of Ruge and Stüben's multigrid needs the matrix, and costs about ten products."""
    import pyamg

    def row(side):
        field, target = prepared("diffusion", side)
        gradient = jax.jit(lambda u: jax.grad(field.fun)(u, *field.args))
        (a, b), values = five_point_matrix(gradient, side), []
        note = lambda u: values.append(u @ (a @ u) / 2 - b @ u)
        pyamg.ruge_stuben_solver(a).solve(b, tol=1e-9, accel="cg", callback=note)
        ours = evaluations(to_target(field, target, "multilevel")())
        return [f"{side}²", ours, 1 + int(np.argmax(np.array(values) <= target))]

    table(["diffusion", "multilevel", "linear CG with PyAMG"], map(row, sides))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    names = list(fields.FIELDS)
    parser.add_argument("--fields", nargs="+", choices=names, default=names)
    parser.add_argument("--side", type=int, default=256, help="of the race; 0 for none")
    parser.add_argument("--sides", nargs="*", type=int, default=[128, 1024], help="for the counts")
    options = parser.parse_args(argv)
    if options.side:
        contest(options.fields, options.side)
    if options.sides:
        counts(options.fields, options.sides)
        if "diffusion" in options.fields:
            with_pyamg(options.sides)
