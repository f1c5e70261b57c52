"""The multipliers and the penalty of a constrained solve."""
