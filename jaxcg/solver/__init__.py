"""The descent, the state of a solve, and its result."""
