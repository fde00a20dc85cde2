"""The compiled backend, for small systems.

The predictor, the corrector and Newton (`blocks`, `newton`) call the routines that `tracing` makes of a problem. So
Numba compiles them once. All of it computes on packs of numbers, one for each SIMD slot (`packs`).
"""
