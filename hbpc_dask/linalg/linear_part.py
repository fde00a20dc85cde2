"""Finding whether the stiffness of a nonlinear implicit part lies in its linear terms, as in reaction and diffusion.

Their Jacobian is constant, often symmetric, and couples no species. So it is far cheaper to invert than the whole.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.linalg.pattern import Pattern, traced_pattern
from hbpc_dask.tracing.looped import Looped, LoopedCode
from hbpc_dask.tracing.program import Trace

MOST_SHARE = 0.1
"""Of the linear part's largest entry: the most that the rest may have at the start."""


class LinearPart(NamedTuple):
    pattern: Pattern
    entries: Array
    in_whole: Array
    """The entries in the whole Jacobian's pattern."""


def stiff_linear_part(looped: Looped, trace: Trace, t: float, y: Array) -> LinearPart | None:
    """None if the rest is stiff too at (t, y), or if the whole Jacobian costs little anyway."""
    if y.size < sizes.LEAST_FOR_CHEBYSHEV or not _is_wide(looped.code) or not _is_wide(code := looped.code.linear_part):
        return None
    pattern, entries = traced_pattern(code), Looped(trace, code).jacobian_entries(t, y)
    places, whole = traced_pattern(looped.code).places(pattern.rows, pattern.columns), looped.jacobian_entries(t, y)
    in_whole = np.zeros_like(whole)
    in_whole[places] = entries
    is_stiffer = places.min() >= 0 and np.abs(whole - in_whole).max() < MOST_SHARE * np.abs(entries).max() < np.inf
    return LinearPart(pattern, entries, in_whole) if is_stiffer else None


def _is_wide(code: LoopedCode) -> bool:
    """Whether it has a Jacobian without auxiliary unknowns that is no narrow band."""
    is_plain = code.jacobian is not None and len(code.jacobian.starts) == code.layout.program.size + 1
    return is_plain and not traced_pattern(code).is_narrow
