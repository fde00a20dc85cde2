"""The memory of the direct solver. panels.py says what panels are, and subtrees.py what tasks and phases are."""

from __future__ import annotations

from hbpc_dask.jit.structs import Address, Floats, Indices, Integers, Packs, Struct
from hbpc_dask.jit.threads.state import Crew
from hbpc_dask.linalg.interface import Inverse

PANEL = 4
"""A panel has so many columns, and a pass over the factors serves so many right sides."""


class Panels(Struct):
    team: Crew  # The threads that share the tasks.
    size: int  # The unknowns of one diagonal block.
    copies: int  # So many equal blocks share the factors.
    count: int  # The panels.
    sides: int  # 1 if the matrix is symmetric, and 2 if L and U are both stored.
    starts: Integers  # Each panel's first pack.
    rows: Indices  # Each pack's row.
    places: Indices  # Each unknown's row.
    others: Indices  # The rows that belong to no unknown.
    n_others: int  # There are so many.
    update_starts: Integers  # Each panel's first update.
    updates: Integers  # Each is an earlier panel, with the first and the end of its packs in this one's rows.
    entry_starts: Integers  # The first entry of each side's panels.
    entry_places: Integers  # Where an entry goes in the work.
    entry_sources: Integers  # Which of the Jacobian's it is; the complement of that in an auxiliary row.
    phases: Integers  # Each phase's first task.
    n_phases: int  # There are so many.
    task_starts: Integers  # Each task's first place in `task_panels`.
    task_panels: Integers  # The panels, by task.
    wide_tasks: Integers  # Each panel's task if that is wide, and otherwise -1.
    borders: Integers  # Each panel's first pack in its border.
    border_sizes: Integers  # The packs in each phase's borders.
    own_starts: Integers  # The first of the rows that each task has of its own.
    own_rows: Indices  # Each pack's row, with those of later tasks replaced by such rows.
    gather_starts: Integers  # Each task's first pair in `gathers`.
    gathers: Indices  # Pairs of such a row, and the real one that it is added to.
    storage: Address  # The factors of all inverses.
    stride: int  # The bytes from one inverse's to the next.
    factors: Packs  # Those at hand.
    half: float  # Their ρ is half + σε.
    sigma: float  # Its σ.
    square: float  # Its ε².
    entries: Floats  # The Jacobian that is being factorised.
    mass: Floats  # The entries of M − 1, or null.
    diagonals: Packs  # The blocks of D.
    pivots: Floats  # The a of each row's pivot.
    scratches: Integers  # The addresses of vectors to factorise in, one for each thread.
    taken: Address  # For each of them, an integer that tells whether it is in use.
    work: Packs  # The vector of a solve, with a right side in each slot.
    queued: Inverse  # The solves that wait are with this one.
    items: int  # So many wait.
    sources: Integers  # The address of each one's g₁.
    targets: Integers  # The address of each one's δY.
    scales: Floats  # Each is multiplied by this, to fit the range of float32.
    second_row: int  # The bytes from there to g₂, and to δW.
