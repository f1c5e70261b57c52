"""The one iteration that every front drives, and what surrounds it."""
