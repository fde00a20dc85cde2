"""The structs that the engine keeps for a large system, beside a workspace for each block of a batch."""

from __future__ import annotations

import numpy as np

BATCH = 4
"""Blocks that are solved together, right sides that share a pass over the factors, and columns of a panel."""
PACK = 4
ALONG_SPACE = PACK, "space"
"""The width and the variant for which the engine is compiled."""

ROUTINES = ("implicit", "implicit_changes", "explicit", "explicit_changes", "jacobian")
"""Each has its code and its index. A part and its changes also have the address of their result in the values."""

NO_MATRIX, FACTORS, KRYLOV = range(3)
KRYLOV_VECTORS = 5
"""Of two rows each."""
FACTOR, SOLVE = range(2)
"""The tasks of `panels`."""


def _struct(integers: str, floats: str) -> np.dtype:
    return np.dtype([(name, np.int64) for name in integers.split()] + [(name, np.float64) for name in floats.split()])


SYSTEM = _struct(
    """values changes tables routines time state copies_state velocity scratch
    solver is_linear starts columns entries rows present sizes
    panels panels_entry copies sets n_sets clock wants_double is_single queued_set factorizations jacobians
    krylov most_krylov""",
    "most_drift floor tried_stiffness",
)
"""What all blocks share. `routines` has a row of three for each of ROUTINES, and `sets` are of FACTOR_SET."""

FACTOR_SET = _struct("factors entries used", "alpha beta t drift stiffness")
"""The factors for one step size, the Jacobian's entries that they were made from, and when they were last used."""

PANELS = _struct(
    """count size sides starts rows places others n_others work diagonals
    update_starts updates entry_starts entry_places entry_sources
    factors entries items sources targets scales second_row""",
    "half sigma square",
)
"""panels.py says what these are."""
