"""The loop over an ensemble's members, with one in each SIMD slot."""
