"""Where the time of a first default call goes: tracing, lowering or compilation.

The descent and the finish compile at the same time, so the stages may add up to more than the call.
"""

import argparse
import collections

import jax
import jax.numpy as jnp

from benchmarks.commands import first
from benchmarks.problems import libraries
from benchmarks.timing import once, table

WORKLOADS = first.WORKLOADS | libraries.MODELS
STAGES = {
    "tracing": "/jax/core/compile/jaxpr_trace_duration",
    "lowering": "/jax/core/compile/jaxpr_to_mlir_module_duration",
    "compilation": "/jax/core/compile/backend_compile_duration",
}


def covered(spans):
    """The time that lies within any of these (start, end) spans, which may overlap."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total


def row(name):
    workload, spans = WORKLOADS[name]().on_device(), collections.defaultdict(list)
    record = lambda event, start, end, **_: spans[event].append((start, end))
    jax.clear_caches()
    jax.monitoring.register_event_time_span_listener(record)
    seconds, result = once(first.default_call(workload))
    jax.monitoring.unregister_event_time_span_listener(record)

    jax.clear_caches()
    gradient = jax.jit(jax.value_and_grad(workload.fun))
    bare, _ = once(lambda: gradient(workload.starts[0], *workload.args))
    times = seconds, *(covered(spans[event]) for event in STAGES.values()), bare
    return name, *(f"{time:.1f}" for time in times), bool(result.success)


@jax.enable_x64(False)
def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    usual = ["Rosenbrock 100", *libraries.MODELS]
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=usual)
    options = parser.parse_args(argv)
    jax.jit(jnp.sin)(1.0)  # starts XLA
    header = "first call, s", "in all", *STAGES, "a jitted gradient alone", "success"
    table(header, map(row, options.workloads))
