"""Constraints, with the defaults, beside SciPy's SLSQP and trust-constr, and slsqp-jax if present.

Solved means a violation of at most 1e-6, and f at most 1e-5·max(1, |f|) above the optimum. jaxcg
must report success too. On the large problems a peer is stopped as soon as it has solved one.
"""

import argparse
import functools
import importlib.util
import multiprocessing
import time

import jax
import numpy as np
import scipy.optimize
from scipy.sparse.linalg import LinearOperator

import jaxcg
from benchmarks.problems import constrained, control
from benchmarks.timing import evaluations, milliseconds, once, race, summary, table

# A peer gets this many times our time, which is enough to judge a lead of ten, within these limits.
PATIENCE, SHORTEST, LONGEST = 15, 10.0, 60.0


def keywords(problem):
    return dict(
        constraints=[jaxcg.Constraint(c, 0.0, upper) for c, upper in problem.constraints],
        bounds=problem.bounds and jaxcg.Bounds(*problem.bounds),
    )


def ours(problem):
    return functools.partial(
        jaxcg.minimize, problem.fun, problem.x0, problem.args, **keywords(problem)
    )


def on_host(function, *examples):
    compiled = jax.jit(function).lower(*examples).compile()
    return lambda *args: np.array(compiled(*args))


def compiled_slsqp(problem):
    both = lambda f, derivative: [on_host(g, problem.x0, *problem.args) for g in (f, derivative(f))]
    fun, jac = both(problem.fun, jax.grad)
    kinds = {"ineq" if upper else "eq": both(c, jax.jacrev) for c, upper in problem.constraints}
    bounds = problem.bounds and scipy.optimize.Bounds(*problem.bounds)

    def solve(x0, args, ftol, watch=None):
        constraints = [dict(type=kind, fun=c, jac=j, args=args) for kind, (c, j) in kinds.items()]
        options = dict(ftol=ftol, maxiter=10**4)
        settings = dict(bounds=bounds, constraints=constraints, callback=watch, options=options)
        return scipy.optimize.minimize(fun, x0, args, "SLSQP", jac, **settings)

    return solve


def slsqp(problem):
    """Each peer compiles here, and returns `solve(args, watch) -> x`, which calls `watch(x)`."""
    solve = compiled_slsqp(problem)
    return lambda args, watch=None: solve(problem.x0, args, 1e-12 if watch else 1e-6, watch).x


def trust_constr(problem):
    """With exact Hessian-vector products, and a sparse Jacobian where there is one."""
    x0, args = problem.x0, problem.args

    def derivatives(f, derivative):
        def product(x, weights, v, *args):
            weighted = lambda x: jax.numpy.vdot(weights, f(x, *args))
            return jax.jvp(jax.grad(weighted), (x,), (v,))[1]

        value, first = (on_host(g, x0, *args) for g in (f, derivative(f)))
        second = on_host(product, x0, value(x0, *args), x0, *args)

        def hessian(x, weights=1.0):
            apply = lambda v: second(x, np.asarray(weights), v.ravel(), *args)
            return LinearOperator((x.size, x.size), apply, dtype=float)

        return lambda x: value(x, *args), lambda x: first(x, *args), hessian

    fun, jac, hess = derivatives(problem.fun, jax.grad)
    constraints = []
    for c, upper in problem.constraints:
        value, first, second = derivatives(c, jax.jacrev)
        first = first if upper else problem.sparse_jacobian or first
        constraints.append(scipy.optimize.NonlinearConstraint(value, 0, upper, first, second))

    def solve(_, watch):
        options = dict(gtol=1e-12, xtol=1e-14, maxiter=10**5)
        settings = dict(constraints=constraints, callback=lambda x, _: watch(x), options=options)
        return scipy.optimize.minimize(fun, x0, (), "trust-constr", jac, hess, **settings).x

    return solve


def slsqp_jax(problem):
    import slsqp_jax as library

    settings = {}
    for c, upper in problem.constraints:
        kind = "ineq" if upper else "eq"
        settings[f"{kind}_constraint_fn"] = lambda x, args, c=c: c(x, *args)
        settings[f"n_{kind}_constraints"] = c(problem.x0, *problem.args).size
    tolerance = library.ToleranceConfig(rtol=1e-10, atol=1e-8, max_steps=10**4)
    solver = library.SLSQP(config=library.SLSQPConfig(tolerance=tolerance), **settings)
    fn, scalar = lambda x, args: (problem.fun(x, *args), None), jax.ShapeDtypeStruct((), float)
    init = jax.jit(lambda x, args: solver.init(fn, x, args, {}, scalar, None, frozenset()))

    @jax.jit
    def step(x, state, args):
        x, state, _ = solver.step(fn, x, args, {}, state, frozenset())
        return x, state, solver.terminate(fn, x, args, {}, state, frozenset())[0]

    def solve(args, watch):
        x, state, done = problem.x0, init(problem.x0, args), False
        while not done:
            x, state, done = step(x, state, args)
            watch(x)
        return x

    x, state, _ = step(problem.x0, init(problem.x0, problem.args), problem.args)
    jax.block_until_ready(step(x, state, problem.args))
    return solve


PEERS = {"SLSQP": slsqp, "trust-constr": trust_constr, "slsqp-jax": slsqp_jax}


class Stop(Exception):
    """Carries the point at which a peer was stopped."""


def watched(problem, solve, limit):
    """A peer's seconds, less those spent watching it, and its last point."""
    deadline = time.perf_counter() + limit

    def watch(x):
        nonlocal deadline
        seconds, solved = once(functools.partial(problem.is_solved_at, np.asarray(x)))
        deadline += seconds
        if solved or time.perf_counter() > deadline:
            raise Stop(x)

    try:
        x = solve(problem.args, watch)
    except Stop as stop:
        [x] = stop.args
    return limit + time.perf_counter() - deadline, x


def on_device(problem):
    return problem._replace(args=jax.device_put(problem.args))


def serve(pipe, make, peer, limit):
    solve = PEERS[peer](problem := on_device(make()))
    pipe.send("compiled")
    seconds, x = watched(problem, solve, limit)
    pipe.send((seconds, np.asarray(x)))


def apart(make, peer, limit):
    """`watched`, in a process that can be ended: one iteration of SLSQP can take minutes."""
    context = multiprocessing.get_context("spawn")
    pipe, its_end = context.Pipe()
    process = context.Process(target=serve, args=(its_end, make, peer, limit))
    process.start()
    its_end.close()
    try:
        pipe.recv()
        return pipe.recv() if pipe.poll(1.5 * limit) else (limit, np.nan * make().x0)
    finally:
        process.kill()
        process.join()


def large(name, make, peers):
    problem = on_device(make())
    first, result = once(solve := ours(problem))
    warm = race({name: solve})[name]
    limit = float(np.clip(PATIENCE * warm, SHORTEST, LONGEST))

    def row(solver, seconds, x, outcome):
        gap = float(problem.fun(x, *problem.args)) - problem.best_f
        errors = (f"{e:.0e}".replace("nan", "-") for e in (gap, problem.violation(x)))
        return [solver, outcome, milliseconds(seconds), f"{seconds / warm:.2f}", *errors]

    outcome = "solved" if result.success and problem.is_solved_at(result.x) else "fails"
    rows = [row("auto", warm, result.x, outcome)]
    for peer in peers:
        seconds, x = apart(make, peer, limit)
        unsolved = "out of time" if seconds >= limit else "fails"
        rows.append(row(peer, seconds, x, "solved" if problem.is_solved_at(x) else unsolved))
    table([name, "outcome", "warm, ms", "× auto", "f less the closed form's", "violation"], rows)
    print(
        f"\nauto: {evaluations(result):,} evaluations, and a first call of {first:.1f} s.", end=" "
    )
    print(f"Each peer had {limit:.0f} s.")


def batch(count=1000):
    problem = constrained.family(count)
    [sides], x0s = problem.args, np.tile(problem.x0, (count, 1))
    one, options = slsqp(problem._replace(args=(sides[0],))), keywords(problem)
    runs = {
        "minimize_batch": lambda: jaxcg.minimize_batch(
            problem.fun, x0s, (sides,), args_axes=(0,), **options
        ),
        "a loop of SLSQP": lambda: [one((own,)) for own in sides],
    }
    result, theirs = (run() for run in runs.values())
    times, solved = race(runs), np.zeros(2, int)
    for own, success, *points in zip(
        sides, result.success, np.asarray(result.x), theirs, strict=True
    ):
        lane = problem._replace(args=(own,))
        values = [lane.fun(x, own) for x in points if lane.is_feasible_at(x)]
        lane = lane._replace(best_f=float(min(values, default=np.nan)))
        solved += [bool(success) and lane.is_solved_at(points[0]), lane.is_solved_at(points[1])]
    rows = [
        [name, lanes, milliseconds(seconds), f"{seconds / times['minimize_batch']:.1f}"]
        for (name, seconds), lanes in zip(times.items(), solved, strict=True)
    ]
    table([f"{count:,} small problems", "solved", "warm, ms", "× minimize_batch"], rows)


def trajectories():
    """SLSQP has `ftol=1e-10`, and its Jacobians count nothing. The optimum is the one it finds."""
    rows, counts, times, missed = [], [], [], 0
    for name, make in control.PROBLEMS.items():
        problem = make()
        theirs, options = compiled_slsqp(problem), keywords(problem)
        for start, x0 in enumerate(control.starts(problem), 1):
            runs = {
                "auto": functools.partial(jaxcg.minimize, problem.fun, x0, **options),
                "SLSQP": functools.partial(theirs, x0, (), 1e-10),
            }
            result, peer = (run() for run in runs.values())
            seconds = race(runs, 0.2, 3)
            known = peer.success and problem.is_feasible_at(peer.x)
            solved = result.success and problem.is_feasible_at(result.x)
            if known and solved:
                counts.append(evaluations(result) / peer.nfev)
                times.append(seconds["SLSQP"] / seconds["auto"])
            missed += known and not (
                solved and problem._replace(best_f=peer.fun).is_solved_at(result.x)
            )
            values = (
                f"{float(r.fun):.6f}" if ok else "fails"
                for r, ok in [(result, solved), (peer, known)]
            )
            spent = evaluations(result), peer.nfev, *map(milliseconds, seconds.values())
            rows.append([f"{name}, start {start}", *values, *spent])
    table(["control", "f", "SLSQP's", "evaluations", "SLSQP's", "warm, ms", "SLSQP's"], rows)
    summaries = [
        ["evaluations and products over SLSQP's evaluations", *summary(counts)],
        ["times faster than SLSQP, warm", *summary(times)],
    ]
    table(["where both succeed", "geometric mean", "median"], summaries)
    print(f"\nOn {missed} of {len(rows)}, auto fails or ends above the minimum that SLSQP finds.")


def projections():
    rows = []
    for k in 10**2, 10**3, 10**4, 10**5:
        result = ours(problem := constrained.discs(k))()
        solved = result.success and problem.is_solved_at(result.x)
        rows.append([f"{k:,}", "solved" if solved else "fails", result.nfev, result.nhev])
    table(["points projected onto a disc", "outcome", "evaluations", "products"], rows)


def cutest(names):
    """Evaluations count Hessian-vector products, and are compared where both solve a problem."""
    recorded = {name: row for name, row in constrained.recorded_runs().items() if name in names}
    theirs = {
        n: int(row["slsqp_nfev"]) for n, row in recorded.items() if row["slsqp_solved"] == "1"
    }
    ratios, unsolved, infeasible = {}, [], []
    for name, problem in constrained.from_cutest(recorded).items():
        result = ours(problem)()
        if result.success and not problem.is_feasible_at(result.x):
            infeasible.append(name)
        if not (result.success and problem.is_solved_at(result.x)):
            unsolved.append(
                f"{name} ({jaxcg.Status(int(result.status)).name}, f = {result.fun:.6g})"
            )
        elif name in theirs:
            ratios[name] = evaluations(result) / theirs[name]
        jax.clear_caches()
    mean, median = summary(list(ratios.values()))
    dearest = sorted(ratios, key=ratios.get, reverse=True)[:5]
    rows = [
        ["solved by auto", len(recorded) - len(unsolved)],
        ["solved by SLSQP", len(theirs)],
        ["evaluations against SLSQP's, geometric mean", mean],
        ["the same, median", median],
        ["the dearest", ", ".join(f"{name} ({ratios[name]:.1f})" for name in dearest)],
        ["successes at an infeasible point", ", ".join(infeasible) or "none"],
        ["unsolved", ", ".join(unsolved) or "none"],
    ]
    table([f"{len(recorded)} CUTEst problems", "measured"], rows)


def main(argv=None):
    parts = {
        "cutest": lambda: cutest(options.problems),
        "chain": lambda: large("a chain of 1,000 links", constrained.chain, options.peers),
        "portfolio": lambda: large("5,000 assets", constrained.portfolio, options.peers),
        "batch": batch,
        "control": trajectories,
        "discs": projections,
    }
    present = [
        peer for peer in PEERS if peer != "slsqp-jax" or importlib.util.find_spec("slsqp_jax")
    ]
    names = list(constrained.recorded_runs())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--peers", nargs="*", choices=present, default=present)
    parser.add_argument("--problems", nargs="+", choices=names, default=names, metavar="NAME")
    options = parser.parse_args(argv)
    for name in options.workloads:
        parts[name]()
