"""The linear algebra of a stage: factors, Krylov iteration and BLAS threads."""
