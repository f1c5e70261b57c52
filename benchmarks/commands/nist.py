"""The default call on NIST's nonlinear regressions, beside SciPy's Levenberg-Marquardt.

Each data set of the Statistical Reference Datasets has two starts. A run is right when it succeeds
with every parameter within 1e-4 of the certified one, relatively. One that has only the certified
sum of squares, as when two terms of the model swap places, is counted apart.
"""

import argparse
import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import exp, pi

import jaxcg
from benchmarks.timing import table

RIGHT = 1e-4
STATIONARY = 1e-6  # the share of f that a Newton step may still promise
AS_LOW = 1e-6  # the share by which f may exceed its value at the certified parameters


def rational(b, x):
    split = len(b) // 2 + 1
    return jnp.polyval(b[:split][::-1], x) / (1 + x * jnp.polyval(b[split:][::-1], x))


def peaks(b, x):
    peak = lambda height, centre, width: height * exp(-(((x - centre) / width) ** 2))
    return b[0] * exp(-b[1] * x) + peak(*b[2:5]) + peak(*b[5:])


def cycles(b, x):
    cycle = lambda period, c, s: c * jnp.cos(2 * pi * x / period) + s * jnp.sin(2 * pi * x / period)
    return b[0] + cycle(12, *b[1:3]) + cycle(*b[3:6]) + cycle(*b[6:])


FAMILIES = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1 Gauss2 Gauss3": peaks,
    "Hahn1 Kirby2 Thurber": rational,
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: exp(-x[:, None] * b[1::2]) @ b[::2],
    "MGH09": lambda b, x: b[0] * (x**2 + b[1] * x) / (x**2 + b[2] * x + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-b[3] * x) + b[2] * exp(-b[4] * x),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, weeks, heat: b[0] - b[1] * weeks * exp(-b[2] * heat),  # of log y
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
}
MODELS = {name: model for names, model in FAMILIES.items() for name in names.split()}


def read(path):
    """The residuals as a function, the two starts and the certified parameters."""
    text = path.read_text()
    *starts, certified, _ = np.loadtxt(re.findall(r"^ *b\d+ *=(.*)", text, re.MULTILINE)).T
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    y = np.log(y) if path.stem == "Nelson" else y
    residuals = jax.jit(lambda b: MODELS[path.stem](b, *x) - y)
    stated = float(re.search(r"Residual Sum of Squares:(.*)", text)[1])
    if not np.isclose(np.sum(residuals(certified) ** 2), stated, rtol=1e-6, atol=1e-18):
        raise ValueError(f"{path}: the model does not give the certified sum of squares.")
    return residuals, starts, certified


def squares(residuals):
    return lambda b: jnp.sum(residuals(b) ** 2)


def default_call(residuals, starts):
    fun = squares(residuals)
    return [jaxcg.minimize(fun, start) for start in starts]


def levenberg_marquardt(residuals, starts, **options):
    jacobian = jax.jit(jax.jacfwd(residuals))
    return [
        scipy.optimize.least_squares(residuals, b, jacobian, method="lm", **options) for b in starts
    ]


SOLVERS = {
    "auto": default_call,
    "SciPy's Levenberg-Marquardt": levenberg_marquardt,
    "the same, with tolerances of 1e-15": functools.partial(
        levenberg_marquardt, ftol=1e-15, xtol=1e-15, gtol=1e-15, max_nfev=20_000
    ),
}


def newton_decrease(fun, b):
    """The share of f that a Newton step promises, with each parameter in units of its own size."""
    scaled = lambda z: fun(b * z)
    f, g, h = jax.jit(lambda z: (scaled(z), jax.grad(scaled)(z), jax.hessian(scaled)(z)))(b / b)
    if not np.isfinite(h).all():
        return np.inf
    values, vectors = np.linalg.eigh(h)
    floor = max(np.finfo(float).eps * np.abs(values).max(), np.finfo(float).tiny)
    return float(np.sum((g @ vectors) ** 2 / np.maximum(np.abs(values), floor)) / (2 * f))


def verdict(residuals, run, certified):
    if not run.success:
        return "fails"
    if np.allclose(run.x, certified, rtol=RIGHT, atol=0):
        return "right"
    fun = squares(residuals)
    if fun(run.x) <= fun(certified) * (1 + AS_LOW):
        return "as low, with other parameters"
    stationary = newton_decrease(fun, run.x) <= STATIONARY
    return (
        "succeeds at another stationary point" if stationary else "succeeds at no stationary point"
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path, help="holds NIST's files, such as Misra1a.dat")
    parser.add_argument("--workloads", nargs="+", choices=MODELS, default=sorted(MODELS))
    options = parser.parse_args(argv)
    paths = [options.directory / f"{name}.dat" for name in options.workloads]
    if missing := [path.name for path in paths if not path.is_file()]:
        parser.error(f"{options.directory} lacks {', '.join(missing)}")
    runs = {solver: {} for solver in SOLVERS}
    for path in paths:
        residuals, starts, certified = read(path)
        for solver, solve in SOLVERS.items():
            for number, run in enumerate(solve(residuals, starts), 1):
                label = f"{path.stem} from start {number}"
                runs[solver].setdefault(verdict(residuals, run, certified), []).append(label)
        jax.clear_caches()
    others = [
        "as low, with other parameters",
        "fails",
        "succeeds at another stationary point",
        "succeeds at no stationary point",
    ]
    listed = lambda labels: f"{len(labels)}: {', '.join(labels)}" if labels else 0
    rows = [
        [solver, len(own.get("right", [])), *(listed(own.get(other)) for other in others)]
        for solver, own in runs.items()
    ]
    table(["solver", f"right, of {2 * len(paths)}", *others], rows)
