"""The structs that the engine keeps for a large system, beside a workspace for each block of a batch."""

from __future__ import annotations

import numpy as np

BATCH = 4
"""Blocks that are solved together, right sides that share a pass over the factors, and columns of a panel."""
PACK, SEGMENT = 4, 16
"""The numbers in a pack of the engine, and in one of Chebyshev iteration."""
TILE, STENCIL = 32, 7
"""The groups of SEGMENT rows that share a stencil, and its most points."""
ALONG_SPACE = PACK, "space"
"""The width and the variant for which the engine is compiled."""

ROUTINES = ("implicit", "implicit_changes", "explicit", "explicit_changes", "jacobian")
"""Each has its code and its index. A part and its changes also have the address of their result in the values."""
IMPLICIT, IMPLICIT_CHANGES, EXPLICIT, EXPLICIT_CHANGES, JACOBIAN, MAKE_INVERSE, APPLY_INVERSE, MISLEADS, EXAMINE = (
    range(9)
)
"""The routines, and what else Python can be called back for."""
IN_PYTHON = -1
"""In place of a routine's code."""
VERIFY, PREDICTING = 1, 2
"""A request's flags: it is time to check the derivatives; the level is the predictor."""

NO_MATRIX, KRYLOV, FACTORS, CHEBYSHEV, CALLED_BACK = range(5)
"""The linear solvers. From FACTORS on, they keep sets."""
KRYLOV_VECTORS = 5
"""Of two rows each."""
MOST_DEGREE = 1000
INEXACT_SHARE = 1.5e-2
"""Of the solution: the error that Krylov iteration leaves."""
UNSCREENED = -1
"""In place of the number of suspects, where the engine cannot screen a stage for growing modes."""
FACTOR, SOLVE = range(2)
"""The tasks of `panels` and `chebyshev`."""


def _struct(integers: str, floats: str) -> np.dtype:
    return np.dtype([(name, np.int64) for name in integers.split()] + [(name, np.float64) for name in floats.split()])


SYSTEM = _struct(
    """values changes tables routines time state copies_state velocity scratch callback request
    solver is_linear starts columns entries rows present inverted sizes jacobian_values
    panels panels_entry copies segments segments_entry sets n_sets clock is_single queued_set
    probes has_aid scattered by_level is_adaptive may_overlap overlaps factorizations jacobians
    mirrored row_figures has_cheap_factors suspects damps_growth
    is_linear_part wants_whole wants_double wants_pause
    krylov most_krylov history first_level k_max settles slack_levels""",
    "most_drift floor tried_stiffness least_noise cleared_up_to",
)
"""What all blocks share. `routines` has a row of three for each of ROUTINES, and `sets` are of FACTOR_SET.

`present` has the Jacobian's last entries. Those that are `inverted` are the same, unless that `is_linear_part`.
"""

MOST_CHUNKS, LINE = 288, 128
"""Of a shared loop; and the bytes that each chunk has for its claim and for its result: whole cache lines."""
LEAD = 0
"""The task of `team` that runs a loop. Any other is the number of a thread that is to help."""
MOST_SPLITS = 16

TEAM = _struct(
    """entry threads claims results patience clock splits loads
    ticket function arguments count padding_1 padding_2 padding_3 padding_4
    generation due loops in_loops work seconds nanoseconds padding_5
    done""",
    "",
)
"""Cache lines of constants, of what the leader says, of its own, and of what the others say. See team.py."""

REQUEST = _struct("task flags y dy value change", "t dt h")
"""Of a callback. Python answers in `task`: 0, or the number of a failure: -1 if a shorter step may mend it."""

FACTOR_SET = _struct(
    "factors table entries used solver degree suspects has_failed",
    "alpha beta t drift stiffness centre radius screened_for",
)
"""The inverse for one step size, the Jacobian's entries that it was made from, and when it was last used."""

PANELS = _struct(
    """team phases n_phases task_starts task_panels own_rows gather_starts gathers scratches taken
    wide_tasks borders border_sizes own_starts
    count size sides starts rows places others n_others work diagonals pivots
    update_starts updates entry_starts entry_places entry_sources
    factors entries mass items sources targets scales second_row""",
    "half sigma square",
)
"""panels.py says what these are."""

SEGMENTS = _struct(
    """team size groups starts columns mirrored entries skew is_lopsided is_constant bounds segments offsets
    values n_values places
    kept work powers source target second_row""",
    "half sigma square scale share most_degree low high imaginary",
)
"""chebyshev.py says what these are."""
