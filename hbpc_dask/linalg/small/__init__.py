"""The LU factors of a small system, one in each SIMD slot."""
