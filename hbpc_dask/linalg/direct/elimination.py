"""The panels of the factors of a sparse pattern, in an order of elimination. panels.py says what they are."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hbpc_dask.core.checks import Array
from hbpc_dask.linalg.direct.orderings import banded, envelope, least_fill
from hbpc_dask.linalg.direct.state import PANEL
from hbpc_dask.linalg.pattern import NARROW


class Elimination(NamedTuple):
    is_banded: bool
    places: Array
    """The row of each unknown. Panels that are not full have rows of the identity."""
    starts: Array
    rows: Array
    products: int
    """The multiplications of one side's factorisation."""


def eliminate(
    pattern: Any, most_rows: float, most_products: float, ordering: Callable[[Any], Array] | None = None
) -> Elimination | None:
    """None if the factors would have more rows, or take more products. By default the pattern chooses the ordering."""
    n, ones = pattern.shape[0], sparse.csr_array((np.ones(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)
    below = sparse.tril(ones + ones.T, -1)
    links = sparse.csr_array(below + below.T)
    order, is_banded = (ordering or banded)(links), ordering in (None, banded)
    if ordering is None and envelope(links, order) > max(NARROW * n, links.nnz):
        order, is_banded = least_fill(links), False
    lower = sparse.csc_array(sparse.tril(links[order][:, order], -1))
    columns, parts, total, products = list[int](), list[Array](), 0, 0
    for members, rows in _panels(lower.indptr.tolist(), lower.indices.tolist()):
        columns += members + [n] * (PANEL - len(members))
        parts.append(np.fromiter(rows, np.int32, len(rows)))
        total, products = total + PANEL + len(rows), products + PANEL * (PANEL + len(rows)) ** 2 // 2
        if total > most_rows or products > most_products:
            return None
    new, count = np.zeros(n + 1, np.int64), len(parts)
    new[columns] = np.arange(len(columns))
    lengths, own = np.array(list(map(len, parts))), np.arange(PANEL * count)
    keys = np.append(np.repeat(np.arange(count), lengths) << 32 | new[np.concatenate(parts)], own // PANEL << 32 | own)
    keys.sort()
    starts = np.append(0, np.cumsum(lengths + PANEL))
    return Elimination(is_banded, new[np.argsort(order)], starts, keys.astype(np.uint32), products)


def _panels(starts: list[int], indices: list[int]) -> Iterator[tuple[list[int], set[int]]]:
    """Each panel's columns and the rows below it, children before parents.

    A column's rows are its own and its children's. A panel is filled from a column's children and then from the
    column itself, so the zeros that it stores cause no further fill.
    """
    n = len(starts) - 1
    waiting: dict[int, list[tuple[list[int], set[int]]]] = {}
    for j in range(n + 1):
        children, members = waiting.pop(j, []), list[int]()
        others, their_rows = list[int](), set[int]()
        for columns, rows in sorted(children, key=lambda child: -len(child[1])):
            if j < n and len(members) + len(columns) < PANEL:
                members += columns
                continue
            if len(others) + len(columns) > PANEL:
                yield others, their_rows
                others, their_rows = [], set()
            others, their_rows = others + columns, their_rows | rows
        if others:
            yield others, their_rows
        if j == n:
            return
        rows = max((child[1] for child in children), key=len, default=set())
        rows.update(indices[starts[j] : starts[j + 1]], *(child[1] for child in children if child[1] is not rows))
        rows.discard(j)
        members.append(j)
        if len(members) == PANEL:
            yield members, rows
            members = []
        waiting.setdefault(min(rows, default=n), []).append((members, rows))


def tables(elimination: Elimination, pattern: Any, size: int, sides: int) -> dict[str, Array]:
    """The arrays of `Panels`. `pattern` has auxiliary rows from `size` on."""
    _, places, starts, rows, _ = elimination
    count = len(starts) - 1
    sources, targets = np.repeat(np.arange(count), np.diff(starts)), (rows // PANEL).astype(np.int64)
    firsts = np.flatnonzero(np.append(True, (np.diff(sources) != 0) | (np.diff(targets) != 0)))
    updates = np.column_stack([sources[firsts], firsts, np.append(firsts[1:], len(rows))])
    is_below = sources[firsts] != targets[firsts]
    updates, targets = updates[is_below], targets[firsts[is_below]]

    in_row = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    numbers = np.where(in_row < size, np.arange(pattern.nnz), ~np.arange(pattern.nnz))
    entries = []
    for side, (i, j) in enumerate(
        itertools.islice(itertools.permutations([places[in_row], places[pattern.indices]]), sides)
    ):
        mine = i // PANEL >= j // PANEL
        entries.append(np.column_stack([side * count + j // PANEL, 2 * PANEL * i + j % PANEL, numbers])[mine])
    panel, place, number = np.concatenate(entries).T
    by_panel = np.argsort(panel, kind="stable")
    return {
        "starts": starts,
        "rows": rows,
        "places": np.append(places[:size], [PANEL * count] * PANEL).astype(np.uint32),
        "others": np.setdiff1d(np.arange(PANEL * count), places[:size]).astype(np.uint32),
        "update_starts": np.append(0, np.cumsum(np.bincount(targets, minlength=count))),
        "updates": np.ascontiguousarray(updates[np.argsort(targets, kind="stable")]),
        "entry_starts": np.append(0, np.cumsum(np.bincount(panel, minlength=sides * count))),
        "entry_places": place[by_panel],
        "entry_sources": number[by_panel],
    }
