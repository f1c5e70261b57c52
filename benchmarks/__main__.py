"""Print the manual's tables. A part alone takes options: `python -m benchmarks PART --help`."""

import argparse
import importlib
import itertools
import os
import platform
import sys
from pathlib import Path

import jax

import jaxcg

USUAL = (
    *("speed", "first", "compilation", "finish", "edits", "networks", "training", "large"),
    *("precision", "batches", "fronts", "bounds", "warm", "constraints", "l1", "manifolds"),
    *("grids", "fits", "cutest"),
)
PARTS = (*USUAL, "cutest_peers", "one_kernel", "kernels", "gpu", "nist", "papers")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"any of {', '.join(PARTS)}; the default is all but the last six"
    )
    named = list(itertools.takewhile(PARTS.__contains__, sys.argv[1:]))
    options = sys.argv[2:] if len(named) == 1 else []
    parts = named if options else parser.parse_args().parts or USUAL
    if unknown := [part for part in parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if parts == ["kernels"]:
        jax.config.update("jax_platforms", "cpu")  # its CUDA plugin only compiles
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}, {os.cpu_count()} cores,",
        end=" ",
    )
    print(f"jaxcg from {Path(jaxcg.__file__).resolve().parent}")
    for part in parts:
        print(f"\n## {part}", flush=True)
        importlib.import_module(f"benchmarks.commands.{part}").main(options)


if __name__ == "__main__":
    main()
