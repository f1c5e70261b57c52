"""The small formulas that a method is made of. None of them holds a loop or calls f."""
