"""The public entry points, and the checks of the user's input."""
