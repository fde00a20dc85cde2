"""The memory of a compiled wavefront, shared between Python and the loop.

SIMD slot j holds `depth` neighbouring levels, and is j steps behind slot 0. In each tick every slot computes its
levels in turn, one in each *phase*, and then hands its block up. Slots come in *groups* of one pack's width.
"""

from __future__ import annotations

import numpy as np

NUMBER, TIMES = 5, 6
"""Each slot's step is an `Interval`, and then its number."""

MESSAGE_HEADER = 16
"""Bytes, before the numbers that one thread passes to another."""

NO_FAILURE, DIVERGED, INFINITE, INEXACT, RAISED = range(5)

_ADDRESSES = (
    *(
        "workspace",
        "kernel",
        "control",
        "breakpoints",
        "atol",
    ),
    *(
        "points",
        "times",
        "ends",
        "iterations",
    ),  # packs, for each group; ends and iterations for each phase too
    *("active", "present", "own_base"),  # sets of slots
    *("source_phase", "source_above"),  # for each phase: where the base is, unless it is the level's own
    *("out_times", "out_points", "out_trails", "out_tries"),
)
_COUNTS = (
    "groups",
    "depth",
    "k_max",
    "adaptive",
    "settles",
    "tries_left",
    "first_number",
    "accepted",
    "tested",
    *("rotation", "rows", "trail_rows", "pause_at", "drains_every", "is_due"),
)
_FAILURE = ("rejected", "last_level", "failure", "failed_level", "failed_number", "raised")
_THREAD = ("first_group", "last_group", "tick", "ticks", "called_off", "patience")
_MESSAGES = ("from_below", "to_below", "from_above", "to_above")

WAVEFRONT = np.dtype(
    [(name, np.int64) for name in (*_ADDRESSES, *_COUNTS, *_FAILURE, *_THREAD, *_MESSAGES)]
    + [(name, np.float64) for name in ("rtol", "next_output", "settled", "failed_start", "failed_h", "error")]
)
