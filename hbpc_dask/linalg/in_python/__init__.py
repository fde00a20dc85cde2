"""Jacobians and solvers that stay in Python: SciPy's, and the user's own."""
