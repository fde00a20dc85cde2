"""The time loop, with no Dask: windows, accepting and rejecting steps, and the run's state."""
