"""Print the tables of docs/performance.md."""

import argparse
import importlib
import os
import platform

import jax

PARTS = ("speed", "large", "batches", "fronts", "bounds", "cutest")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; the default is all")
    parts = parser.parse_args().parts or PARTS
    if unknown := [part for part in parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {os.cpu_count()} cores")
    for part in parts:
        print(f"\n## {part}", flush=True)
        importlib.import_module(f"benchmarks.{part}").main([])


main()
