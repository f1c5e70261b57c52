"""Test problems, suites, comparisons and plots for studying CG methods."""
