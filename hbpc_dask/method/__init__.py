"""The mathematics: tableaux, couplings, weights and stability. No Dask, no input or output."""
