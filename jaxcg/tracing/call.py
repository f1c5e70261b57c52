"""One call, and the program that serves it."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

from jax import Array

from jaxcg.linalg.packing import Packing
from jaxcg.linalg.precision import full_precision
from jaxcg.tracing import cache, gradients, refs, squares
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
        """Trace the user's functions, and return their program and its constants.

        Functions with a structure that was seen before get the program that was built then.
        """
        packing = Packing.of(self.variables.arrays, self.options.alone)
        tracing = Tracing(self.flat, self.variables, packing, self.options.has_aux)
        traces, constants = tracing.all(with_residuals=self.options.residuals is not None)
        constants = refs.read(constants)
        forward = isinstance(self.flat.rebuild(self.flat.data).jac, str)
        curved = self.inputs.gtol is None or self.inputs.ftol is not None

        def build() -> Program:
            examples = constants, self.flat.data, tracing.x
            whole = gradients.completed(traces, *examples, forward=forward, curved=curved)
            if (use := self.options.residuals) is not None:
                residuals = traces.programs["residuals"], constants["residuals"]
                whole = whole._replace(fit=squares.examined(use, *residuals, *examples[1:]))
            program = Program(whole, packing, self.options, report)
            program.derived[Traces] = traces
            return program

        if (found := _structure(traces)) is None:
            return build(), constants
        key = found.key, self.options, forward, traces.frozen, traces.constraints
        owners = self.flat.functions() if found.holds_data else ()
        return cache.shared(key, build, owners, _is_current), constants


def derived(program: Program, key: Hashable, build: Callable[[], T]) -> T:
    """`build()`, made once for a program and kept as long as it is."""
    if key not in program.derived:
        program.derived.setdefault(key, build())  # Another thread may have been first.
    return program.derived[key]


def _structure(traces: Traces) -> Structure | None:
    if traces.rule_classes is None:
        return None
    parts = [program.structure for program in traces.programs.values()] + [traces.rule_classes]
    if None in parts:
        return None
    key = tuple(traces.programs), tuple(part.key for part in parts)
    return Structure(key, holds_data=any(part.holds_data for part in parts))


def _is_current(program: Program) -> bool:
    programs = program.derived[Traces].programs.values()
    with full_precision():  # JAX keeps the first trace of a custom rule
        return all(own.is_current() for own in programs if isinstance(own, Traced))
