"""An ensemble's batches on Dask workers."""
