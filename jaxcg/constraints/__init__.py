"""General constraints, lower ≤ c(x) ≤ upper, by the augmented Lagrangian method and by SQP.

Start with `outer.py`, which holds the outer iteration. `lagrangian.py` defines the function that
each subproblem minimises, `subproblem.py` decides when a subproblem ends, and `multipliers.py`
updates the multipliers and the penalty. `slopes.py` measures the constraints' scales, so that none
of this depends on their units. A small problem begins with `sqp.py`, on the model in `model.py`.
"""
