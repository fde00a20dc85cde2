"""Checking the arguments of `solve`."""
