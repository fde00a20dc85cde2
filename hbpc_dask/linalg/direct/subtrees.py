"""Cutting the elimination tree into tasks that threads can do side by side.

Small subtrees make the first phase. Above them, a chain of panels is a task, one phase after the last of its children.
A long chain is cut into several. A task of *wide* panels does only its own triangle, and leaves its *border*, the rows
of later tasks, to a loop that all threads share.

The cuts depend on the factors alone, so any number of threads adds the same numbers in the same order.
"""

from __future__ import annotations

import collections

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.linalg.direct.state import PANEL

MOST_SUBTREES, LEAST_ROWS = 64, 3000
"""A subtree has at most one in so many of the factors' rows, unless that makes it smaller than this."""
WIDE, MOST_PANELS = 96, 24
"""A task above the subtrees has at most so many panels if they have more rows than this."""


def tasks_of(starts: Array, rows: Array) -> tuple[Array, Array]:
    """Each panel's task, and the bounds of the phases. Tasks are numbered by phase."""
    count, weights = len(starts) - 1, np.diff(starts)
    most = max(len(rows) // MOST_SUBTREES, LEAST_ROWS)
    if len(rows) < 4 * most:
        return np.zeros(count, np.int64), np.array([0, 1])
    parents = np.where(weights > PANEL, rows.take(starts[:-1] + PANEL, mode="clip") // PANEL, count).tolist()
    below = [*weights.tolist(), len(rows)]
    for panel, parent in enumerate(parents):
        below[parent] += below[panel]
    tasks, phases, filled, lengths = [0] * count, [0], 0, collections.Counter[int]()
    children: dict[int, list[int]] = {}
    for panel, parent in enumerate(parents):
        if below[panel] > most:
            earlier = children.pop(panel, [])
            goes_on = len(earlier) == 1 and (lengths[earlier[0]] < MOST_PANELS or weights[panel] <= WIDE)
            if not goes_on:
                phases.append(1 + max((phases[task] for task in earlier), default=0))
            tasks[panel] = earlier[0] if goes_on else len(phases) - 1
            lengths[tasks[panel]] += 1
            children.setdefault(parent, []).append(tasks[panel])
    current = 0
    for panel in reversed(range(count)):
        if below[panel] <= most and below[parents[panel]] > most:
            if filled + below[panel] > most:
                current, filled = len(phases), 0
                phases.append(0)
            tasks[panel], filled = current, filled + below[panel]
        elif below[panel] <= most:
            tasks[panel] = tasks[parents[panel]]
    order = np.argsort(phases, kind="stable")
    return np.argsort(order)[tasks], np.append(0, np.cumsum(np.bincount(phases)))


def schedule(starts: Array, rows: Array) -> dict[str, Array]:
    """The arrays of `Panels` that say who does what. A task's rows of its own follow those of the work."""
    tasks, phases = tasks_of(starts, rows)
    in_task, first_own = np.repeat(tasks, np.diff(starts)), PANEL * (len(tasks) + 2)
    is_foreign = tasks[rows // PANEL] != in_task
    keys, numbers = np.unique(in_task[is_foreign] << 32 | rows[is_foreign], return_inverse=True)
    own_rows, real = rows.copy(), keys & 0xFFFFFFFF
    own_rows[is_foreign] = first_own + numbers
    order = np.argsort(owners := tasks[real // PANEL], kind="stable")
    count, task_starts = len(tasks), np.append(0, np.cumsum(np.bincount(tasks, minlength=phases[-1])))
    is_wide = (np.bincount(in_task, minlength=phases[-1]) > WIDE / 2 * np.diff(task_starts))[tasks] & (
        tasks >= phases[1]
    )
    borders = np.bincount(np.repeat(np.arange(count), np.diff(starts))[is_foreign], minlength=count) * is_wide
    phase_of = np.searchsorted(phases, tasks, side="right") - 1
    return {
        "wide_tasks": np.where(is_wide, tasks, -1),
        "borders": starts[1:] - borders,
        "border_sizes": np.bincount(phase_of, borders + is_wide, len(phases) - 1).astype(np.int64),
        "own_starts": first_own + np.searchsorted(keys >> 32, np.arange(phases[-1] + 1)),
        "phases": phases,
        "task_starts": task_starts,
        "task_panels": np.argsort(tasks, kind="stable"),
        "own_rows": own_rows,
        "gather_starts": np.append(0, np.cumsum(np.bincount(owners, minlength=phases[-1]))),
        "gathers": np.column_stack([first_own + order, real[order]]).astype(np.uint32),
    }
