"""Turning the names in `sensitivities` into directions, and the differences that serve where no trace does."""
