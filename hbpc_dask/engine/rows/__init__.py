"""The layout for large systems and callbacks: the SIMD slots hold neighbouring unknowns of one block."""
