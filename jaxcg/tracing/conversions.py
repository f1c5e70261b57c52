"""A workaround for JAX's cache of NumPy arrays that it has converted to 32 bits.

While any trace holds the converted copy of an array, JAX gives that same copy to every new trace,
even if the array has since been changed in place. A cached program or a jitted function can hold
it indefinitely. So a function is traced again if it may have been given a stale copy.
"""

import weakref
from typing import Any

import numpy as np


def forget(constant: Any) -> bool:
    """Remove a constant from that cache, and return whether it was there.

    JAX has no function for this. It removes an entry in the callback of a weak reference.
    """
    found = False
    for reference in weakref.getweakrefs(constant) if isinstance(constant, np.ndarray) else ():
        callback = getattr(reference, "__callback__", None)
        if callback is not None and type(callback).__module__ == "nanobind":
            callback(reference)
            found = True
    return found
