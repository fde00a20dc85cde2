"""The compiled backend, for small systems.

A problem is traced (`trace`), differentiated (`expressions`, `rules`) and turned into straight-line routines
(`routines`, `emit`). The predictor, the corrector and Newton (`blocks`, `newton`) are the same for every problem;
Numba compiles them once. All of it computes on packs of numbers, one for each SIMD slot (`packs`).
"""
