"""Turn the user's pytrees and functions into a compiled solve.

`call.py` is the entry point. At every call it traces the user's functions (`functions.py`), with
the arrays and numbers that they close over turned into arguments (`traced.py`). It computes a key
from the resulting jaxprs (`structure.py`) and looks that up (`cache.py`). Only if the key is new
does it trace the gradient (`gradients.py`) and build a solve (`program.py`).
"""
