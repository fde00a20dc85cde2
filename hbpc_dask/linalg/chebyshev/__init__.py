"""Chebyshev iteration, for a Jacobian whose eigenvalues lie near the real axis."""
