"""Library calls that NumPy does not hand to the tracer, or that are a formula in what it knows."""
