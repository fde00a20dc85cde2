"""Factors of M − ρJ for any pattern, and solves with four right sides at once. Compiled for float32 and for float64.

A number is a + bε, with ρ = half + σε and ε² = `square`. That covers a complex ρ and two real ones alike. A pack holds
four of them: their a, and then their b.

The unknowns come in *panels* of four, and the matrix is L D U with 4 × 4 blocks in D. A panel has one pack for each
of its `rows`: the four entries of L in that row, or those of U in that column. Its first four rows are its own, and
hold −D⁻¹. A symmetric matrix has one side only. So one short loop, with eight multiply-adds a pack,
does nearly all of the work: the four slots are right sides in a solve, and columns in the factorisation.

The panels are grouped in *tasks*, and those in *phases*, as subtrees.py describes.

Nothing is pivoted. A poor factor only slows Newton's iteration, whose residuals are exact.
"""

from __future__ import annotations

from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import (
    address_of,
    atomic_max,
    elements_of,
    floats_at,
    offset,
    packs_at,
    prefetch,
    release,
    restore_subnormals,
    without_subnormals,
)
from hbpc_dask.jit.language.packs import from_doubles, shuffler, spread, to_doubles, where
from hbpc_dask.jit.structs import Floats, Indices, Pack, Packs
from hbpc_dask.jit.threads.loops import EACH_ALONE, shared
from hbpc_dask.linalg.direct.state import Panels

FACTORISE, FORWARDS, BACKWARDS = range(3)
FIRST_HALF = 0b1111
AHEAD = 1024
"""So many bytes of the factors are fetched beforehand."""

_swapped = shuffler(4, 5, 6, 7, 0, 1, 2, 3)
_low, _high = shuffler(0, 8, 1, 9, 4, 12, 5, 13), shuffler(2, 10, 3, 11, 6, 14, 7, 15)
_low_pairs, _high_pairs = shuffler(0, 1, 8, 9, 4, 5, 12, 13), shuffler(2, 3, 10, 11, 6, 7, 14, 15)

Four = tuple[Pack, Pack, Pack, Pack]


@inline
def factorise(f: Panels) -> None:
    _by_phases(f, FACTORISE)


@inline
def solve(f: Panels) -> None:
    """Do the solves that wait."""
    for j in range(f.items, 4):  # Spare slots repeat the last.
        f.sources[j], f.scales[j] = f.sources[j - 1], f.scales[j - 1]
    _gather(f, (f.size + 3) // 4, 4 * f.size)
    _by_phases(f, FORWARDS)
    _by_phases(f, BACKWARDS)
    _scatter(f, (f.size + 3) // 4, 4 * f.size)


@jit
def _by_phases(f: Panels, job: int) -> None:
    for k in range(f.n_phases):
        phase = f.n_phases - 1 - k if job == BACKWARDS else k
        low, high = f.phases[phase], f.phases[phase + 1]
        size, places, own = f.border_sizes[phase], f.task_starts, f.own_starts
        if size and job != FORWARDS:
            _prepare_panels(f, places[high] - places[low], EACH_ALONE if job == FACTORISE else size, job, places[low])
        _tasks(f, high - low, EACH_ALONE, job, low)
        if size and job == FORWARDS:
            _borders_forwards(f, own[high] - own[low], size, low, high)


@shared
def _tasks(f: Panels, job: int, offset: int, first: int, end: int) -> None:
    mode = without_subnormals()  # Entries decay quickly when the steps are short.
    for task in range(offset + first, offset + end):
        low, high = f.task_starts[task], f.task_starts[task + 1]
        if job == FORWARDS:
            _forwards(f, task, low, high)
        elif job == BACKWARDS:
            _backwards(f, low, high, 0)
        else:
            _factor(f, low, high, 0)
    restore_subnormals(mode)


@shared
def _prepare_panels(f: Panels, job: int, offset: int, first: int, end: int) -> None:
    """Give wide panels what they need of other tasks."""
    mode = without_subnormals()
    if job == BACKWARDS:
        _backwards(f, offset + first, offset + end, 1)
    else:
        _factor(f, offset + first, offset + end, 1)
    restore_subnormals(mode)


@shared
def _borders_forwards(f: Panels, low: int, high: int, first: int, end: int) -> None:
    """For some of the rows that the tasks from `low` to `high` have of their own."""
    mode, own, x = without_subnormals(), f.own_starts, f.work
    for task in range(low, high):
        top, bottom = max(own[task], own[low] + first), min(own[task + 1], own[low] + end)
        for place in range(f.task_starts[task], f.task_starts[task + 1] * (top < bottom)):
            p = f.task_panels[place]
            start, stop = f.borders[p], f.starts[p + 1]
            if top > own[task]:
                start = _first_from(f, start, stop, top)
            if bottom < own[task + 1]:
                stop = _first_from(f, start, stop, bottom)
            _subtract(f, x, f.own_rows, f.factors, start, stop, x + 4 * p)
    restore_subnormals(mode)


@jit
def _first_from(f: Panels, low: int, high: int, row: int) -> int:
    while low < high:
        middle = (low + high) // 2
        if f.own_rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def _transposed(v0: Pack, v1: Pack, v2: Pack, v3: Pack) -> Four:
    a, b, c, d = _low(v0, v1), _high(v0, v1), _low(v2, v3), _high(v2, v3)
    return _low_pairs(a, c), _high_pairs(a, c), _low_pairs(b, d), _high_pairs(b, d)


@inline
def _times_epsilon(f: Panels, x: Pack) -> Pack:
    return _swapped(x, x) * where(FIRST_HALF, f.square, 1.0)


@inline
def _four(f: Panels, x: Packs) -> tuple[Four, Four]:
    a, b, c, d = x[0], x[1], x[2], x[3]
    return (a, b, c, d), (_times_epsilon(f, a), _times_epsilon(f, b), _times_epsilon(f, c), _times_epsilon(f, d))


@inline
def _less(total: Pack, entries: Packs, x: Four, turned: Four) -> Pack:
    """`total` less the sum of four entries times four packs, which `turned` has times ε."""
    e = elements_of(entries)
    other = e[4] * turned[0] + e[5] * turned[1] + e[6] * turned[2] + e[7] * turned[3]
    return total - e[0] * x[0] - e[1] * x[1] - e[2] * x[2] - e[3] * x[3] - other


@inline
def _subtract(f: Panels, work: Packs, rows: Indices, side: Packs, first: int, end: int, scales: Packs) -> None:
    x, turned = _four(f, scales)
    for k in range(first, end):
        row = work + rows[k]
        prefetch(address_of(side + k) + AHEAD)
        row[0] = _less(row[0], side + k, x, turned)


@jit
def _factor(f: Panels, low: int, high: int, prepares: int) -> None:
    """Each panel gathers what the earlier ones contribute to it. It is in a vector that no other thread has taken."""
    vector = 0
    while atomic_max(f.taken + 8 * vector, 1):
        vector += 1
    work, tasks = packs_at(f.scratches[vector]), f.wide_tasks
    starts, rows, updates = f.starts, f.rows, f.updates
    spare, length = work + 4 * f.count, starts[f.count]
    for place in range(low, high):
        p = f.task_panels[place]
        for s in range(0 if prepares and tasks[p] < 0 else f.sides):
            side, other = f.factors + s * length, f.factors + (f.sides - 1 - s) * length
            diagonals = f.diagonals + 4 * s * f.count
            if prepares or tasks[p] < 0:
                _assemble(f, work, p, s)
            else:
                for k in range(starts[p], starts[p + 1]):
                    work[rows[k]] = side[k]
            for u in range(f.update_starts[p], f.update_starts[p + 1]):
                source, first, end = updates[3 * u], updates[3 * u + 1], updates[3 * u + 2]
                if tasks[p] >= 0 and (tasks[source] == tasks[p]) == (prepares != 0):
                    continue
                for c in range(4):
                    spare[c] = 0.0
                for k in range(first, end):
                    spare[rows[k] - 4 * p] = other[k]
                spare[0], spare[1], spare[2], spare[3] = _transposed(spare[0], spare[1], spare[2], spare[3])
                x, turned = _four(f, spare)
                for c in range(4):
                    spare[c] = -_less(spread(0.0), diagonals + (4 * source + c), x, turned)
                _subtract(f, work, f.rows, side, first, starts[source + 1], spare)
            if prepares:
                for k in range(starts[p], starts[p + 1]):
                    side[k] = work[rows[k]]
                continue
            for c in range(4):
                diagonals[4 * p + c] = work[4 * p + c]
            _negative_inverse(f, work + 4 * p, side + starts[p], offset(f.pivots, 4 * p))
            x, turned = _four(f, side + starts[p])
            for k in range(starts[p] + 4, starts[p + 1]):
                side[k] = _less(spread(0.0), work + rows[k], x, turned)
    release(f.taken + 8 * vector, 0)


@inline
def _assemble(f: Panels, work: Packs, p: int, s: int) -> None:
    """Put a panel's columns of the matrix, or of its transpose, into the work.

    An auxiliary row is that of 1 − J. `mass`, if there is one, has the entries of M − 1.
    """
    starts, rows, entries = f.starts, f.rows, f.entries
    x, bounds = elements_of(work), offset(f.entry_starts, s * f.count + p)
    for k in range(starts[p], starts[p + 1]):
        work[rows[k]] = 0.0
    for c in range(4):
        x[8 * (4 * p + c) + c] = 1.0
    for k in range(bounds[0], bounds[1]):
        place, source = f.entry_places[k], f.entry_sources[k]
        if source >= 0:
            x[place] = (x[place] + f.mass[source] if f.mass else x[place]) - f.half * entries[source]
            x[place + 4] -= f.sigma * entries[source]
        else:
            x[place] -= entries[~source]


@inline
def _negative_inverse(f: Panels, block: Packs, result: Packs, pivots: Floats) -> None:
    """By Gauss and Jordan, on rows. The `pivots` get the a of each."""
    for k in range(4):
        result[k] = where(1 << k, -1.0, 0.0)
    for k in range(4):
        a, b = elements_of(block + k)[k], elements_of(block + k)[4 + k]
        pivots[k] = a
        scale = 1.0 / (spread(a) * a - spread(b) * b * f.square)
        row, inverse = block[k], result[k]
        row, inverse = (
            (a * row - b * _times_epsilon(f, row)) * scale,
            (a * inverse - b * _times_epsilon(f, inverse)) * scale,
        )
        turned_row, turned_inverse = _times_epsilon(f, row), _times_epsilon(f, inverse)
        for i in range(4):
            a, b = elements_of(block + i)[k], elements_of(block + i)[4 + k]
            block[i], result[i] = block[i] - a * row - b * turned_row, result[i] - a * inverse - b * turned_inverse
        block[k], result[k] = row, inverse


@jit
def _forwards(f: Panels, task: int, low: int, high: int) -> None:
    """A task takes in what earlier ones left for its rows, and leaves its share of later rows in rows of its own."""
    starts, x, gathers = f.starts, f.work, f.gathers
    for k in range(f.gather_starts[task], f.gather_starts[task + 1]):
        x[gathers[2 * k + 1]] += x[gathers[2 * k]]
        x[gathers[2 * k]] = 0.0
    for place in range(low, high):
        p = f.task_panels[place]
        _subtract(f, x, f.own_rows, f.factors, starts[p] + 4, f.borders[p], x + 4 * p)


@jit
def _backwards(f: Panels, low: int, high: int, prepares: int) -> None:
    """A border's share waits in `diagonals`, which only the factorisation needs."""
    starts, rows, x = f.starts, f.rows, f.work
    upper = f.factors + (f.sides - 1) * starts[f.count]
    for place in range(high - 1, low - 1, -1):
        p = f.task_panels[place]
        first, end, share, out = starts[p], f.borders[p], f.diagonals + 4 * p, x + 4 * p
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = spread(0.0)
        if prepares:
            first, end, out = end, starts[p + 1], share
        elif end < starts[p + 1]:
            a0, a1, a2, a3 = share[0], share[1], share[2], share[3]
        for k in range(end - 1, first - 1, -1):  # Backwards, so that memory is read in one direction.
            prefetch(address_of(upper + k) - AHEAD)
            known, e = x[rows[k]], elements_of(upper + k)
            a0, a1, a2, a3 = a0 - e[0] * known, a1 - e[1] * known, a2 - e[2] * known, a3 - e[3] * known
            b0, b1, b2, b3 = b0 - e[4] * known, b1 - e[5] * known, b2 - e[6] * known, b3 - e[7] * known
        out[0], out[1] = a0 + _times_epsilon(f, b0), a1 + _times_epsilon(f, b1)
        out[2], out[3] = a2 + _times_epsilon(f, b2), a3 + _times_epsilon(f, b3)


@shared
def _gather(f: Panels, first: int, end: int) -> None:
    """From the rows g₁ and g₂ at each of the `sources`, scaled so that they fit the range of float32."""
    x, places, sources, scales = f.work, f.places, f.sources, f.scales
    mode, quads = without_subnormals(), (f.size + 3) // 4
    for k in range(f.n_others * first // quads, f.n_others * end // quads):
        x[f.others[k]] = 0.0
    s0, s1, s2, s3 = sources[0], sources[1], sources[2], sources[3]
    c0, c1, c2, c3 = scales[0], scales[1], scales[2], scales[3]
    second, sigma, share = f.second_row, f.sigma, where(FIRST_HALF, f.half / f.sigma, 0.0)
    for quad in range(first, end):  # Past the end, `places` name a spare row.
        i, at = 4 * quad, 32 * quad
        v = _transposed(
            from_doubles(s0 + at, c0, s0 + second + at, c0 * sigma),
            from_doubles(s1 + at, c1, s1 + second + at, c1 * sigma),
            from_doubles(s2 + at, c2, s2 + second + at, c2 * sigma),
            from_doubles(s3 + at, c3, s3 + second + at, c3 * sigma),
        )
        x[places[i]], x[places[i + 1]] = v[0] + share * _swapped(v[0], v[0]), v[1] + share * _swapped(v[1], v[1])
        x[places[i + 2]], x[places[i + 3]] = v[2] + share * _swapped(v[2], v[2]), v[3] + share * _swapped(v[3], v[3])
    restore_subnormals(mode)


@shared
def _scatter(f: Panels, first: int, end: int) -> None:
    """To the rows δY and δW at each of the `targets`, as shifts.py explains."""
    x, places, targets, scales = f.work, f.places, f.targets, f.scales
    second, inverse, share = f.second_row, 1 / f.sigma, where(FIRST_HALF, f.half / f.sigma, 0.0)
    items, c0, c1, c2, c3 = f.items, 1 / scales[0], 1 / scales[1], 1 / scales[2], 1 / scales[3]
    t0, t1, t2, t3 = targets[0], targets[1], targets[2], targets[3]
    for quad in range(first, min(end, f.size // 4)):
        i, at = 4 * quad, 32 * quad
        a, b, c, d = _transposed(x[places[i]], x[places[i + 1]], x[places[i + 2]], x[places[i + 3]])
        to_doubles(a + share * _swapped(a, a), t0 + at, c0, t0 + second + at, c0 * inverse)
        if items > 1:
            to_doubles(b + share * _swapped(b, b), t1 + at, c1, t1 + second + at, c1 * inverse)
        if items > 2:
            to_doubles(c + share * _swapped(c, c), t2 + at, c2, t2 + second + at, c2 * inverse)
        if items > 3:
            to_doubles(d + share * _swapped(d, d), t3 + at, c3, t3 + second + at, c3 * inverse)
    for i in range(max(f.size // 4, first) * 4, min(f.size, 4 * end)):
        e = elements_of(x + places[i])
        for j in range(items):
            change = e[4 + j] * inverse / scales[j]
            floats_at(targets[j])[i], floats_at(targets[j] + second)[i] = e[j] / scales[j] + f.half * change, change
