"""The objectives that the benchmarks solve."""
