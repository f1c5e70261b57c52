"""The finish: Newton's method in float64, which decides whether the descent has found a minimum."""
