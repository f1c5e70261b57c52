"""The multilevel preconditioner, which `preconditioner="multilevel"` selects.

It treats each array of x as a field on a grid, and approximates the inverse Hessian by a sum over
the spline basis functions of that grid and of successively coarser ones.

- `transfers.py` restricts a field to coarser grids, and interpolates it back.
- `grid.py` joins those transfers into the hierarchy of one array.
- `scales.py` estimates a scale for each basis function, and applies the resulting preconditioner.
- `preconditioner.py` applies that to the solver's vectors.
- `measurement.py` decides when to estimate the scales again, and does so during the solve.
"""
