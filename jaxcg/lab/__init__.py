"""Test problems, suites, comparisons and plots for studying CG methods."""

from jaxcg.lab import plots, problems, profiles, results, suites
from jaxcg.lab._compare import Comparison, compare
from jaxcg.lab._selection import problem

__all__ = ["Comparison", "compare", "plots", "problem", "problems", "profiles", "results", "suites"]
