"""The precision at which the user's functions are traced."""

import contextlib
from typing import Any

import jax


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Trace matrix products unrounded, unless the user has chosen. A GPU would keep 10 bits."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")
