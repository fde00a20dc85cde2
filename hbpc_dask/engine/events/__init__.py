"""Roots and resets within the compiled loops of small systems and of ensembles. output/events/ says the same.

What it cannot settle it leaves *undecided*, such as a NaN or resets that pile up. Python then goes through that step,
and gives any message.
"""
