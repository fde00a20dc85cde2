"""Checking what users call the parts and the axes of a state."""
