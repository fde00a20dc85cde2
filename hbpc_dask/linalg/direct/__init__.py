"""The LU factors of a large system: dense, banded or sparse."""

from hbpc_dask.jit.unit import Unit


def unit(is_single: bool) -> Unit:
    """A pack holds the a and the b of four numbers."""
    return Unit(f"{__package__}.entry", 8, is_single)
