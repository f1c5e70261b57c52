"""One call, and the program that serves it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcg.linalg.packing import Packing
from jaxcg.tracing import cache
from jaxcg.tracing.functions import Tracing
from jaxcg.tracing.inputs import Inputs, StaticOptions
from jaxcg.tracing.program import Program
from jaxcg.tracing.variables import Variables


class Call(NamedTuple):
    """One call of `minimize`, checked."""

    flat: cache.Flat  # of a `UserFunctions`
    variables: Variables
    options: StaticOptions
    inputs: Inputs

    def program(self, report: Callable[..., Array]) -> tuple[Program, Any]:
        """The program, and its constants."""

        def build() -> tuple[Program, Any]:
            packing = Packing.of(self.variables.arrays, self.options.alone)
            curved = self.inputs.gtol is None or self.inputs.ftol is not None
            tracing = Tracing(self.flat, self.variables, packing, self.options.has_aux, curved)
            traces, constants = tracing.all()
            return Program(traces, packing, self.options, report), constants

        return cache.remembered(self.flat, self.options, build)
