"""Ctrl-C, as a real signal to another process; and time limits on batches."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import rosenbrock

import jaxcg
from jaxcg import Status
from jaxcg.drivers import slices

PATIENCE = 120  # seconds; each solve here would take hours


@pytest.fixture
def launch():
    started = []

    def launch(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(Path(jaxcg.__file__).parents[1])}
        # A shell's background jobs ignore SIGINT, and would pass that on.
        old = signal.signal(signal.SIGINT, signal.default_int_handler)
        pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        process = subprocess.Popen([sys.executable, *map(str, arguments)], env=environment, **pipes)
        signal.signal(signal.SIGINT, old)
        started.append((process, threading.Timer(PATIENCE, process.kill)))
        started[-1][1].start()
        return process

    yield launch
    for process, watchdog in started:
        watchdog.cancel()
        process.kill()
        process.communicate()


def test_ctrl_c_stops_a_solve_and_a_batch_and_leaves_jax_usable(launch):
    process = launch(Path(__file__).parents[1] / "programs" / "interrupted.py")
    for name in ("minimize", "map", "vmap", "mesh", "last"):
        assert process.stdout.readline().strip() == name, process.stderr.read()
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        assert process.stdout.readline().strip() == ("" if name == "last" else "stopped")
    assert process.wait() == -signal.SIGINT  # as Python ends on any uncaught KeyboardInterrupt
    assert process.stderr.read().endswith("KeyboardInterrupt\n")


# The command, with a line on stdout as its first slice begins.
COMMAND = """
import runpy
from jaxcg.drivers import slices
run = slices.Clock.run
slices.Clock.run = lambda *arguments: print(flush=True) or run(*arguments)
runpy.run_module("jaxcg", run_name="__main__")
"""


@pytest.mark.parametrize(
    ("words", "delay"),
    [
        ("solve gen_rosenbrock --n 100000 --method chen-chen --gtol 0", 4),
        ("compare liu --quiet --out {}", 0.5),  # most likely while it compiles
    ],
)
def test_an_interrupted_command_exits_with_130(words, delay, launch, tmp_path):
    process = launch("-c", COMMAND, *words.format(tmp_path).split())
    assert process.stdout.readline() == "\n", process.stderr.read()
    time.sleep(delay)
    process.send_signal(signal.SIGINT)
    assert process.wait() == 130 and "interrupted" in process.stderr.read()


STARTS = np.random.default_rng(0).uniform(-2, 2, (21, 4))
BOX = jaxcg.Bounds(-1.5, 1.5)


@pytest.mark.parametrize(("strategy", "options"), [("map", {}), ("vmap", dict(gtol=1e-8))])
def test_slices_change_nothing_and_a_time_limit_leaves_finite_points(
    strategy, options, monkeypatch
):
    def solve(**more):
        how = dict(strategy=strategy, chunk_size=8, bounds=BOX, history=3, **options, **more)
        return jax.device_get(jaxcg.minimize_batch(rosenbrock, STARTS, **how))

    whole = solve()
    assert whole.success.all()
    monkeypatch.setattr(slices, "_SECONDS", 0.0)  # one iteration a slice
    jax.tree.map(np.testing.assert_array_equal, solve(max_time=1e6), whole)

    late = solve(max_time=0)
    begun = late.nfev > 0
    assert np.all(late.status == Status.TIME_LIMIT) and begun.any() and not begun.all()
    np.testing.assert_array_equal(late.x, STARTS.clip(-1.5, 1.5))
    np.testing.assert_allclose(late.fun, np.where(begun, jax.vmap(rosenbrock)(late.x), np.inf))


def test_a_sweep_keeps_the_lanes_that_end_in_time():
    slow = lambda x: jax.lax.fori_loop(0, 200, lambda _, f: jnp.sin(f) / 1e9 + x**2, 0.0)
    crawl = lambda delta: jaxcg.methods.chen_chen(lambda p: 0.0, delta)
    options = dict(gtol=1e-6, maxiter=10**9)
    runs = jaxcg.sweep(slow, 1.0, crawl, {"delta": [0.4, 1e-12]}, max_time=1, **options)
    assert runs.status.tolist() == [0, Status.TIME_LIMIT] and 0.9 < runs.x[1] < 1
    with pytest.raises(ValueError, match="max_time needs the host"):
        jax.jit(lambda x: jaxcg.minimize_batch(slow, x, max_time=1))(np.ones(2))
