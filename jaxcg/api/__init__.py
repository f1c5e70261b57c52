"""The fronts: `minimize`, batches, optax and SciPy."""
