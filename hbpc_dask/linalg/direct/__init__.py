"""The LU factors of a large system: dense, banded or sparse."""
