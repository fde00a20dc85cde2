"""Solving with the Newton matrix: one interface, one rule for reuse, and a folder for each solver."""
