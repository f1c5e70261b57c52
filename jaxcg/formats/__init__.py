"""What users store: the optax states and the arrays of `Solver.save`, with their migrations."""
