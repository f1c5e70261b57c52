"""Several devices and several processes. The checks themselves are in programs/."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcg


def launch(name, *arguments):
    program = Path(__file__).parents[1] / "programs" / name
    environment = {**os.environ, "PYTHONPATH": str(Path(jaxcg.__file__).parents[1])}
    command = [sys.executable, program, *map(str, arguments)]
    pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    return subprocess.Popen(command, env=environment, text=True, **pipes)


def expect_success(*processes):
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for process, output in zip(processes, outputs, strict=True):
        assert process.returncode == 0 and "checked" in output, output[-3000:]


@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
def test_four_simulated_devices(axis_type):
    expect_success(launch("four_devices.py", axis_type))


def test_a_users_own_shard_map_and_pmap():
    expect_success(launch("named_axes.py"))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_sizes_under_a_cap_on_memory():
    expect_success(launch("capped.py"))


def test_two_processes_on_loopback():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    expect_success(*(launch("two_processes.py", port, index) for index in range(2)))


def test_least_squares_under_tf32():
    expect_success(launch("tf32.py"))
