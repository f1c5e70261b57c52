"""One call, and the program that serves it."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from jaxcg.linalg.packing import Packing
from jaxcg.linalg.precision import full_precision
from jaxcg.tracing import bindings, cache, gradients, refs
from jaxcg.tracing.functions import Traces, Tracing
from jaxcg.tracing.inputs import Inputs, StaticOptions
from jaxcg.tracing.program import Program
from jaxcg.tracing.structure import Structure
from jaxcg.tracing.traced import Traced
from jaxcg.tracing.variables import Variables

T = TypeVar("T")


class Call(NamedTuple):
    """One call of `minimize`, checked."""

    flat: cache.Flat  # of a `UserFunctions`
    variables: Variables
    options: StaticOptions
    inputs: Inputs

    def program(self, report: Callable[..., Array]) -> tuple[Program, Any]:
        """The program, and its constants."""
        return cache.remembered(self.flat, self.options, lambda: self._traced(report))

    def _traced(self, report: Callable[..., Array]) -> tuple[Program, Any]:
        """Trace the functions. Those with a structure that was seen before get its program."""
        packing = Packing.of(self.variables.arrays, self.options.alone)
        tracing = Tracing(self.flat, self.variables, packing, self.options.has_aux)
        traces, constants = tracing.all()
        forward = isinstance(self.flat.rebuild(self.flat.data).jac, str)
        curved = self.inputs.gtol is None or self.inputs.ftol is not None

        def build() -> Program:
            examples = refs.read(constants), self.flat.data, tracing.x
            whole = gradients.completed(traces, *examples, forward=forward, curved=curved)
            program = Program(whole, packing, self.options, report)
            program.derived[Traces] = traces
            return program

        if (found := _structure(traces)) is None:
            return build(), constants
        key = found.key, self.options, forward, traces.frozen, traces.constraints
        # A custom rule may be traced again later, and so must not have changed since.
        holds = lambda program: _structure(program.derived[Traces]) == found
        return cache.shared(key, build, holds, keep=not found.holds_data), constants


def derived(program: Program, key: Hashable, build: Callable[[], T]) -> T:
    """`build()`, made once for a program and kept as long as it is."""
    if key not in program.derived:
        program.derived[key] = build()
    return program.derived[key]


def _structure(traces: Traces) -> Structure | None:
    if any(isinstance(node, type) for node in bindings.in_nodes(jax.tree.structure(traces.method))):
        return None  # a rule of the user's own class is traced only inside the solver
    found = {}
    for name, program in traces.programs.items():
        with full_precision():  # JAX keeps the first trace of a custom rule
            own = program.structure() if isinstance(program, Traced) else None
        if own is None:
            return None
        found[name] = own
    return Structure(tuple(found.items()), any(own.holds_data for own in found.values()))
