"""Cutting a step of a large program into pieces, which threads can compute side by side."""

from __future__ import annotations

import numpy as np

from hbpc_dask.core.checks import Array

PIECES = 72


def cut_runs(firsts: Array, length: int, width: int) -> tuple[Array, Array]:
    """A loop's runs with some cut in two, and the first run of each piece.

    A run writes whole vectors, and leaves it to the next to overwrite what is too much. No piece may start there.
    """
    counts = -(-np.diff(firsts, append=length) // width)
    vectors = np.repeat(firsts - width * (np.cumsum(counts) - counts), counts) + width * np.arange(counts.sum())
    safe = vectors[np.append(True, np.maximum.accumulate(vectors + width)[:-1] <= vectors[1:])]
    cuts = np.append(safe, length)[np.searchsorted(safe, length * np.arange(PIECES + 1) // PIECES)]
    firsts = np.union1d(firsts, cuts[cuts < length])
    return firsts, np.searchsorted(firsts, cuts)


def cut_sums(starts: Array, are_independent: bool) -> Array:
    """The first row of each piece, for about equal numbers of terms."""
    rows, shares = len(starts) - 1, np.arange(PIECES + 1)
    if not are_independent:
        return np.where(shares, rows, 0)
    work = starts + np.arange(rows + 1)
    return np.searchsorted(work, int(work[-1]) * shares // PIECES)
