"""Chebyshev iteration, for a Jacobian whose eigenvalues lie near the real axis."""

from hbpc_dask.jit.unit import Unit

SEGMENT = 16
"""A segment has so many entries, which make one pack."""


def unit(is_single: bool) -> Unit:
    return Unit(f"{__package__}.iteration", SEGMENT, is_single)
