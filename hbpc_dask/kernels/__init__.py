"""How blocks are computed: derivatives, Newton, linear solvers and the compiled backend. No Dask."""
