"""The time loop of the compiled backend, with the wavefront in SIMD slots."""
