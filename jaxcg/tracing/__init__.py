"""From a user's pytrees and functions to a compiled program."""
