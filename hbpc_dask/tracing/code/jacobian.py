"""The Jacobian of a large program, as more steps for the same memory.

Each loop also stores the derivatives of its results by what it reads. The chain rule between loops is a sum of
products whose addresses are worked out here, once. So no columns need colouring, and the pattern comes with it.

A value that depends on many unknowns and is used by many, such as ``y.mean()``, would fill the matrix. It becomes an
*auxiliary* unknown z instead, with a row and a column of its own: the matrix is that of (f, z) by (y, z).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.code.loops import VALUES, Layout, Leaf, Step, loads, sums
from hbpc_dask.tracing.program import FOLLOWS_STATE, ID, ONE, ZERO, Operand
from hbpc_dask.tracing.transforms.jvp import jvp

FILL = 16
"""A value becomes an unknown if its uses times its entries are more than so many times their sum."""
MAX_PRODUCTS, MAX_PRODUCTS_AN_UNKNOWN = 10_000_000, 300
MAX_EXPRESSIONS = 50_000

Edges = list[tuple[Array, Array, Array]]
"""The addresses of some results, of their derivatives by something, and of that something."""


class Jacobian(NamedTuple):
    """A sparse matrix by rows. Those of the auxiliary unknowns come last."""

    steps: list[Step]
    starts: Array
    columns: Array
    entries: Array
    """Their addresses."""


class _TooFull(Exception):
    pass


def jacobian(layout: Layout) -> Jacobian | None:
    """Of the implicit part; None if it takes too many entries or too much code."""
    rows, steps, size = _Rows(layout), list[Step](), layout.size
    try:
        for step in layout.steps["implicit"]:
            step, edges = _partials(layout, step) if step.starts is None else (step, _factors(rows, step, step.starts))
            steps += [step, *rows.add(edges)]
    except _TooFull:
        layout.size = size
        return None
    return Jacobian(steps, *rows.matrix(layout.results["implicit"] + np.arange(layout.program.size)))


def _partials(layout: Layout, loop: Step) -> tuple[Step, Edges]:
    ids = loads(loop.body)
    leaves = {ids[VALUES, k]: leaf for k, leaf in enumerate(loop.leaves) if leaf.traits & FOLLOWS_STATE}
    derived = jvp(loop.body, *({x: ONE} for x in leaves))
    if len(derived.operations) > MAX_EXPRESSIONS:
        raise _TooFull
    each, edges = np.arange(loop.length, dtype=ID), Edges()
    places: dict[Operand, Array] = {ONE: np.full(loop.length, layout.one, ID)}
    stores, outputs = list(loop.stores), list(loop.body.outputs)
    for k, (_, address) in enumerate(loop.stores):
        for leaf, slope in zip(leaves.values(), derived.outputs[k :: len(loop.stores)], strict=True):
            if slope == ZERO:
                continue
            if slope not in places:
                stores.append((VALUES, layout.reserve(loop.length)))
                outputs.append(slope)
                places[slope] = stores[-1][1] + each
            edges.append((address + each, places[slope], np.full(loop.length, leaf.places, ID)))
    return loop._replace(body=replace(derived, outputs=tuple(outputs)), stores=stores), edges


def _factors(rows: _Rows, step: Step, starts: Array) -> Edges:
    """A term's derivative by one factor is the other, which is in the memory already."""
    own, ids = step.stores[0][1] + np.arange(step.length, dtype=ID), loads(step.body)
    results = np.repeat(own, np.diff(starts))
    factors = [np.full(len(results), leaf.places, ID) for leaf in step.leaves]
    places: dict[Operand, Array] = {ids[VALUES, k]: factor for k, factor in enumerate(factors)}
    if any(((x >= own[0]) & (x <= own[-1])).any() for x in factors):  # It uses itself, as a cumulative sum does.
        rows.recurring = own
    slopes = jvp(step.body, *({x: ONE} for x in places)).outputs
    return [(results, places[slope], places[x]) for x, slope in zip(places, slopes, strict=True)]


class _Rows:
    """For each address, the derivatives of its value: their columns, and where they are stored."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._unknowns = layout, 0
        self._first, self._count = np.zeros(layout.size, np.int64), np.zeros(layout.size, ID)
        self._pool, self._used = np.zeros((2, 0), ID), 0
        self._auxiliary: list[tuple[Array, Array]] = []
        self._products_left = MAX_PRODUCTS + MAX_PRODUCTS_AN_UNKNOWN * layout.program.size
        self.recurring: Array | None = None
        self._make_unknowns(layout.state + np.arange(layout.program.size))

    def _keep(self, columns: Array, entries: Array | int) -> int:
        first, self._used = self._used, self._used + len(columns)
        if self._used > self._pool.shape[1]:
            self._pool = np.concatenate([self._pool[:, :first], np.empty((2, self._used), ID)], axis=1)
        self._pool[0, first : self._used], self._pool[1, first : self._used] = columns, entries
        return first

    def _make_unknowns(self, addresses: Array) -> None:
        each = np.arange(len(addresses))
        self._first[addresses], self._count[addresses] = self._keep(self._unknowns + each, self._layout.one) + each, 1
        self._unknowns += len(addresses)

    def add(self, edges: Edges) -> list[Step]:
        """Work out the rows of a step's results. Returns the step that computes their entries, if one is needed."""
        if not edges:
            return []
        results, slopes, sources = map(np.concatenate, zip(*edges, strict=True))
        if (widths := self._count[sources]).max() > FILL:
            wide, uses = np.unique(sources[widths > FILL], return_counts=True)
            filling = wide[uses * self._count[wide] > FILL * (uses + self._count[wide])]
            self._auxiliary.append((self._first[filling], self._count[filling]))
            self._make_unknowns(filling)
        recurring, self.recurring = self.recurring, None
        if recurring is None:
            return self._chain(results, slopes, sources)
        self._make_unknowns(recurring)
        own = self._first[recurring]
        steps = self._chain(results, slopes, sources)
        is_constant = self._first[recurring] == own  # The chain rule has found it no entry.
        self._auxiliary.append((self._first[recurring], self._count[recurring] * ~is_constant))
        self._first[recurring], self._count[recurring] = own, 1
        return steps

    def _chain(self, results: Array, slopes: Array, sources: Array) -> list[Step]:
        widths, one = self._count[sources], self._layout.one
        self._products_left -= (total := int(widths.sum()))
        if self._products_left < 0:
            raise _TooFull
        if not total:
            return []
        columns, entries = self._pool.take(_spans(self._first[sources], widths), axis=1)
        keys = np.repeat(results, widths).astype(np.int64) << 32 | columns
        order = np.argsort(keys, kind="stable")
        keys, a, b = keys[order], np.repeat(slopes, widths)[order], entries[order]
        starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        # Most entries are a single derivative, and stay where that is.
        lengths = np.diff(starts, append=total)
        is_new, entries = (lengths > 1) | ((a[starts] != one) & (b[starts] != one)), (a + b - one)[starts]
        steps: list[Step] = []
        if count := int(np.count_nonzero(is_new)):
            terms, address = np.repeat(is_new, lengths), self._layout.reserve(count)
            entries[is_new] = address + np.arange(count)
            bounds = np.append(0, np.cumsum(lengths[is_new])).astype(ID)
            steps.append(sums([Leaf(a[terms], 0), Leaf(b[terms], 0)], bounds, address, is_guarded=True))
        rows = keys[starts] >> 32
        firsts = np.flatnonzero(np.append(True, rows[1:] != rows[:-1]))
        self._first[rows[firsts]] = self._keep(keys[starts] & 0xFFFFFFFF, entries) + firsts
        self._count[rows[firsts]] = np.diff(firsts, append=len(rows))
        return steps

    def matrix(self, outputs: Array) -> tuple[Array, Array, Array]:
        parts = [(self._first[outputs], self._count[outputs]), *self._auxiliary]
        first, counts = map(np.concatenate, zip(*parts, strict=True))
        columns, entries = self._pool.take(_spans(first, counts), axis=1)
        return np.append(0, np.cumsum(counts)), columns, entries


def _spans(firsts: Array, counts: Array) -> Array:
    """These ranges, one after another."""
    ends = np.cumsum(counts)
    return np.repeat(firsts - (ends - counts), counts) + np.arange(ends[-1])
