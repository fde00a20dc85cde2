"""The layout for small systems: each SIMD slot holds a block of its own."""
