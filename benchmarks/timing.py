"""Timing on a noisy machine: contestants take turns, and each keeps its best time."""

import itertools
import statistics
import time

import jax


def once(function):
    """The seconds that a call takes, and its output."""
    start = time.perf_counter()
    output = jax.block_until_ready(function())
    return time.perf_counter() - start, output


def race(functions, seconds=1.0, rounds=7):
    """{name: best time} for warm functions. Each gets about `seconds`, and at least one call."""
    best, spent = dict.fromkeys(functions, float("inf")), dict.fromkeys(functions, 0.0)
    for turn in range(1, rounds + 1):
        for name, function in functions.items():
            while spent[name] < seconds * turn / rounds:
                elapsed, _ = once(function)
                best[name], spent[name] = min(best[name], elapsed), spent[name] + elapsed
    return best


def evaluations(result):
    """With the Hessian-vector products, which the first release neither took nor counted."""
    return int(result.nfev + getattr(result, "nhev", 0))


def summary(ratios):
    """The geometric mean and the median."""
    means = (statistics.geometric_mean, statistics.median)
    return [f"{mean(ratios):.2f}" if ratios else "-" for mean in means]


def milliseconds(seconds):
    return f"{float(f'{seconds * 1e3:.3g}'):,g}"


def table(header, rows):
    """Print a Markdown table, each row as soon as it is known."""
    print()
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
