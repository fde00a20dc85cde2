"""The memory of Chebyshev iteration. iteration.py says what segments, tiles and stencils are."""

from __future__ import annotations

from hbpc_dask.jit.structs import Address, Floats, Indices, Integers, Packs, Struct
from hbpc_dask.jit.threads.state import Crew

TILE, STENCIL = 32, 7
"""So many groups of rows share a stencil, which has at most so many points."""
MOST_DEGREE = 1000


class Polynomial(Struct):
    """What one inverse keeps."""

    table: Packs  # The stencils and the segments of J / radius.
    centre: float  # The middle of the interval that holds the eigenvalues.
    radius: float  # Half of its length.
    degree: int  # A solve takes so many iterations.


class Segments(Struct):
    team: Crew  # The threads that share the groups.
    size: int  # The unknowns.
    groups: int  # The groups of rows, each of which makes one pack.
    starts: Integers  # Each row's first entry.
    columns: Indices  # Each entry's column.
    mirrored: Integers  # For each entry the one across the diagonal, or -1.
    is_lopsided: bool  # Whether any has none.
    entries: Floats  # The Jacobian.
    is_constant: bool  # Whether they never change.
    skew: Floats  # A number of scratch for each row.
    low: float  # No eigenvalue has a smaller real part.
    high: float  # None has a larger one.
    imaginary: float  # None has a larger imaginary part.
    bounds: Integers  # Each group's first segment.
    segments: Integers  # Each has its pack of the table in the high bits, and its first column in the low ones.
    offsets: Integers  # Each tile's number of neighbours, and their distances from the diagonal.
    values: Floats  # A table is filled with these.
    places: Indices  # Each goes to this place.
    n_values: int  # There are so many.
    polynomials: Polynomial  # There is one for each inverse.
    share: float  # A solve leaves this share of each mode's error.
    most_degree: float  # With a higher one, the fallback is quicker.
    half: float  # The ρ at hand is half + σε.
    sigma: float  # Its σ.
    square: float  # Its ε².
    powers: Floats  # Those of the ratio by which the coefficients fall.
    work: Packs  # The right side and the last two iterates.
    source: Address  # The row g₁.
    target: Address  # The row for δY.
    second_row: int  # The bytes from there to g₂, and to δW.
    scale: float  # The right side is multiplied by this, to fit the range of float32.
