"""SciPy's LU factorisations, and the BLAS threads that they may use."""
