"""Build a solve and run it: compiled whole, in slices, or with its loops in Python."""
