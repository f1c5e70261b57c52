"""jaxcg as a method of SciPy."""
