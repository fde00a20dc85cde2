"""Sensitivities: the layout in which each SIMD slot holds a direction, and the loop that follows a run's steps."""
