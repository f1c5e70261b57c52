"""Other solvers behind one interface, and stored runs of those that are slow to run."""
