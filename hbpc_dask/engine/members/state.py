"""The memory that Python and the compiled loop over members share."""

from __future__ import annotations

import numpy as np

WAITING, FINISHED, DIVERGED, INFINITE, INEXACT, DEFERRED = range(6)
"""What has become of a member. One that is deferred needs the care of a `solve` of its own."""

RESULT = np.dtype(
    [(name, np.int64) for name in ("status", "steps", "rejected", "level", "outputs", "setbacks")] + [("t", np.float64)]
)

_OF_MEMBERS = ("numbers", "starts", "breakpoints", "results", "outputs", "last_states")
"""Arrays with a row for each. `breakpoints` are the addresses of theirs."""
_SHARED = ("workspace", "kernel", "sources", "first_control", "t_eval", "series")
_OWN = ("members", "controls", "ends", "times", "points", "atol", "one_member", "equation", "iterations", "weights")
_COUNTS = ("count", "next", "active", "ticks", "k_max", "n_numbers", "n_times", "control_size", "most_tries")
_FLAGS = ("adaptive", "has_switches", "has_implicit")

SLOTS = np.dtype(
    [(name, np.int64) for name in (*_OF_MEMBERS, *_SHARED, *_OWN, *_COUNTS, *_FLAGS)]
    + [(name, np.float64) for name in ("rtol", "first_step", "slack")]
)
