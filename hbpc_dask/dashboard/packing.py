"""Arrays in the page's JSON."""

from __future__ import annotations

import base64

import numpy as np
from numpy.typing import ArrayLike

from hbpc_dask.core.checks import Array


def packed(values: ArrayLike, dtype: str = "f4") -> dict[str, str]:
    """Far quicker to write than a list of numbers, and it can hold NaN."""
    return {"dtype": dtype, "bytes": base64.b64encode(np.asarray(values).astype(f"<{dtype}").tobytes()).decode()}


def finite(values: Array) -> dict[str, str]:
    """Bokeh leaves a gap at NaN, but an infinite value would spoil its ranges."""
    return packed(np.where(np.isfinite(values), values, np.nan), "f8")
