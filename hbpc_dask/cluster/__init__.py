"""Everything that uses Dask. Modules that a serial run imports load it only when it is needed."""
