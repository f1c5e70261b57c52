"""`least_squares` beside SciPy's `least_squares` and Optimistix's Levenberg-Marquardt.

A run is right when it reaches the lowest known sum of squares, judged in float64 on the data that
the solver saw. A success is false when SciPy can still go downhill from it, or when some variable
has no effect there. SciPy always computes in float64. Both peers get tight tolerances.
"""

import argparse
import collections
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import jaxcg
from benchmarks.commands import nist
from benchmarks.timing import milliseconds, race, table

ROWS = "nist64", "nist32", "rough", "intervals", "time"
TIGHT = dict(ftol=1e-15, xtol=1e-15, gtol=None, x_scale="jac")


def peak(p, t):
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]


# The model, its abscissae, the box of true parameters, the factor by which a start may be off
# (None is a start from ones), and the noise as a share of the data's range.
FAMILIES = {
    "logistic growth": (
        lambda p, t: p[0] / (1 + jnp.exp(-p[1] * (t - p[2]))),
        *(np.linspace(0, 60, 40), [200, 0.1, 15], [9000, 0.5, 45], 4, 0.02),
    ),
    "decay with an offset": (
        lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2],
        *(np.linspace(0, 4, 50), [-50, 0.3, 0], [50, 3, 700], None, 0.01),
    ),
    "peak on a background": (
        peak,
        *(np.linspace(0, 10, 60), [5, 3, 0.4, 1], [500, 7, 1.5, 50], 2, 0.03),
    ),
    "dose and response": (
        lambda p, t: p[0] / (1 + jnp.exp(p[2] * (jnp.log(p[1]) - jnp.log(t)))) + p[3],
        *(np.geomspace(1e-9, 1e-4, 30), [50, 1e-7, 0.7, 2], [150, 3e-6, 2, 20], 4, 0.03),
    ),
    "two decays": (
        lambda p, t: p[0] * jnp.exp(-t / p[1]) + p[2] * jnp.exp(-t / p[3]),
        *(np.linspace(0, 2e-8, 80), [1e4, 3e-10, 1e3, 4e-9], [1e5, 1e-9, 1e4, 9e-9], 3, 0.002),
    ),
    "power law": (
        lambda p, t: p[0] * t ** p[1] + p[2],
        *(np.linspace(1, 50, 40), [0.5, 0.4, 0], [20, 2, 300], None, 0.005),
    ),
    "damped oscillation": (
        lambda p, t: p[0] * jnp.exp(-t / p[1]) * jnp.cos(p[2] * t + p[3]),
        *(np.linspace(0, 1e-3, 80), [1, 2e-4, 1e4, 0.5], [9, 6e-4, 3e4, 2], 1.5, 0.02),
    ),
}


def by_jaxcg(residual, starts, data, method="auto"):
    fun = jaxcg.Squares(residual)
    runs = jaxcg.minimize_batch(fun, starts, data, args_axes=0, method=method)
    return np.asarray(runs.x), np.asarray(runs.success)


def optimistix_fits(residual, tolerance):
    solver = optimistix.LevenbergMarquardt(rtol=tolerance, atol=tolerance)

    def fit(start, seen):
        run = optimistix.least_squares(residual, solver, start, seen, max_steps=2000, throw=False)
        return run.value, run.result == optimistix.RESULTS.successful

    return jax.jit(jax.vmap(fit))


def by_optimistix(residual, starts, data):
    tolerance = 1e-12 if starts.dtype == np.float64 else 1e-6
    return jax.device_get(optimistix_fits(residual, tolerance)(starts, data))


class Reference:
    """SciPy in float64, as a contestant and as the judge."""

    def __init__(self, residual):
        self._residual, self._jacobian = jax.jit(residual), jax.jit(jax.jacfwd(residual))

    @np.errstate(all="ignore")
    def descend(self, start, seen, most=2000):
        finite = lambda f: (
            lambda b: np.nan_to_num(f(b, np.float64(seen)), nan=1e60).clip(-1e60, 1e60)
        )
        functions = dict(fun=finite(self._residual), jac=finite(self._jacobian))
        with jax.enable_x64(True):
            x0 = np.nan_to_num(np.float64(start))
            return scipy.optimize.least_squares(x0=x0, max_nfev=most, **functions, **TIGHT)

    def __call__(self, _, starts, data):
        runs = [*map(self.descend, starts, data)]
        return [run.x for run in runs], [run.success for run in runs]

    def verdict(self, x, success, seen, lowest, share):
        here, further = self.descend(x, seen, 1), self.descend(x, seen, 100)
        slack = 1e-30 * np.sum(np.float64(seen) ** 2)
        # Rounding x to float32 can raise a tiny sum of squares by more than the share.
        is_settled = np.allclose(x, further.x, rtol=1e-4, atol=0)
        is_settled |= here.cost <= further.cost * (1 + share) + slack
        if is_settled and further.cost <= lowest * (1 + share) + slack:
            return "right" if success else "right, but called a failure"
        effects = np.linalg.norm(further.jac * further.x, axis=0)
        is_minimum = is_settled and effects.min() > 1e-10 * effects.max()
        return "another minimum" if success and is_minimum else "false" if success else "failure"


def contest(residual, starts, data, truths, share, peers):
    """The verdict on each run, for each solver."""
    reference = Reference(residual)
    solvers = {
        "jaxcg": by_jaxcg,
        **({"SciPy": reference, "Optimistix": by_optimistix} if peers else {}),
    }
    lowest = [reference.descend(*case).cost for case in zip(truths, data, strict=True)]
    verdicts = {}
    for name, solve in solvers.items():
        with jax.enable_x64(starts.dtype == np.float64):
            runs = zip(*solve(residual, starts, data), data, lowest, strict=True)
        verdicts[name] = [reference.verdict(*run, share) for run in runs]
    jax.clear_caches()
    return verdicts


def show(label, verdicts):
    kinds = "right", "right, but called a failure", "failure", "another minimum", "false"
    counts = {name: collections.Counter(own) for name, own in verdicts.items()}
    rows = [[name, *(count[kind] for kind in kinds)] for name, count in counts.items()]
    table([f"{label}: {len(verdicts['jaxcg'])} runs", *kinds[:-1], "false success"], rows)


def nist_case(path, dtype):
    """The residuals, NIST's two starts, the data and the certified parameters."""
    text = path.read_text()
    *starts, certified, _ = np.loadtxt(re.findall(r"^ *b\d+ *=(.*)", text, re.MULTILINE)).T
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    seen = np.array([np.log(y) if path.stem == "Nelson" else y, *x], dtype)
    residual = lambda b, seen: nist.MODELS[path.stem](b, *seen[1:]) - seen[0]
    return residual, np.array(starts), seen, certified


def nist_row(options, dtype):
    stated, perturbed = collections.defaultdict(list), collections.defaultdict(list)
    for name in options.workloads:
        residual, starts, seen, certified = nist_case(options.nist / f"{name}.dat", dtype)
        if dtype == np.float64:
            factors = 1.25 ** np.random.default_rng(0).uniform(-1, 1, (20, len(certified)))
            starts = np.concatenate([starts, np.repeat(starts, 10, 0) * factors])
        data, truths = np.array([seen] * len(starts)), [certified] * len(starts)
        verdicts = contest(residual, starts.astype(dtype), data, truths, 1e-6, options.peers)
        for solver, own in verdicts.items():
            stated[solver] += own[:2]
            perturbed[solver] += own[2:]
        if others := collections.Counter(v for v in verdicts["jaxcg"] if v != "right"):
            print(f"{name}: {dict(others)}; from NIST's starts {verdicts['jaxcg'][:2]}", flush=True)
    show(f"NIST in {dtype.__name__}", stated)
    if dtype == np.float64:
        show("perturbed starts", perturbed)


def drawn(family, count):
    """The residuals, and the starts, the data and the true parameters of so many fits."""
    model, t, low, high, factor, noise = FAMILIES[family]
    rng, t = np.random.default_rng(0), np.float32(t)
    truths = rng.uniform(low, high, (count, len(low)))
    starts = truths * factor ** rng.uniform(-1, 1, truths.shape) if factor else truths**0
    clean = np.asarray(jax.vmap(model, (0, None))(truths, t))
    data = rng.normal(clean, noise * np.ptp(clean, axis=1, keepdims=True))
    return (
        lambda p, seen: model(p, t.astype(p.dtype)) - seen,
        np.float32(starts),
        np.float32(data),
        truths,
    )


def direct_profile(reference, x, seen, index, inside, outside, rise):
    """The end of an interval, by Brent's method around SciPy's fits of the other variables."""
    residual, rest = reference._residual, np.delete(x, index)
    lowest = reference.descend(x, seen).cost

    def excess(value):
        held = lambda z: residual(np.insert(z * rest, index, value), seen)
        fit = scipy.optimize.least_squares(held, rest / rest, "3-point", **TIGHT)
        return fit.cost - lowest - rise

    return scipy.optimize.brentq(excess, inside, outside, xtol=1e-7 * abs(outside - inside))


def interval_errors(family, count=4):
    """How many ends are finite, and their largest error as a share of the interval's width."""
    residual, _, data, truths = drawn(family, count)
    fun, reference, errors = jaxcg.Squares(residual), Reference(residual), []
    for truth, seen in zip(truths, data, strict=True):
        best = reference.descend(truth, seen)
        sigma = 2 * np.sqrt(2 * best.cost / (len(seen) - len(truth)))
        with jax.enable_x64(False):
            ends = np.float64(jaxcg.intervals(fun, np.float32(best.x), seen, sigma=sigma))
        for side, index in np.argwhere(np.isfinite(ends)):
            end, centre = ends[side, index], best.x[index]
            bracket = centre + np.array([0.5, 1.2]) * (end - centre)
            with jax.enable_x64(True):
                exact = direct_profile(
                    reference, best.x, np.float64(seen), index, *bracket, sigma**2 / 2
                )
            errors.append(abs(end - exact) / (ends[1, index] - ends[0, index]))
    return f"{len(errors)} of {2 * truths.size}", f"{np.nanmax(errors):.4%}"


def time_row():
    residual, _, data, truths = drawn("logistic growth", 10_000)
    starts = np.float32(truths * 1.25 ** np.random.default_rng(1).uniform(-1, 1, truths.shape))
    with jax.enable_x64(False):
        peer = optimistix_fits(residual, 1e-5)
        solvers = {
            "jaxcg": lambda: by_jaxcg(residual, starts, data),
            "Optimistix": lambda: peer(starts, data),
        }
        successes = {name: int(np.sum(solve()[1])) for name, solve in solvers.items()}
        best = race(solvers, seconds=3.0)
    ratio = lambda name: f"{best[name] / best['Optimistix']:.2f}"
    rows = [[name, successes[name], milliseconds(best[name]), ratio(name)] for name in solvers]
    table(["10,000 fits of three variables", "successes", "ms, warm", "over Optimistix"], rows)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    parser.add_argument("--nist", type=Path, help="holds NIST's files, such as Misra1a.dat")
    parser.add_argument("--workloads", nargs="+", choices=nist.MODELS, default=sorted(nist.MODELS))
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--count", type=int, default=40, help="the fits of each family")
    parser.add_argument("--no-peers", dest="peers", action="store_false")
    options = parser.parse_args(argv)
    for row, dtype in ("nist64", np.float64), ("nist32", np.float32):
        if row in options.rows and options.nist is None:
            print(f"The row {row} is left out, because it needs --nist DIRECTORY.")
        elif row in options.rows:
            nist_row(options, dtype)
    for family in options.families if "rough" in options.rows else ():
        show(family, contest(*drawn(family, options.count), 1e-4, options.peers))
    if "intervals" in options.rows:
        rows = ([family, *interval_errors(family)] for family in options.families)
        table(["two-sigma intervals in float32", "ends found", "largest error over width"], rows)
    if "time" in options.rows:
        time_row()
