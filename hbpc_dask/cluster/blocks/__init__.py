"""The block grain: one Dask task for each block."""
