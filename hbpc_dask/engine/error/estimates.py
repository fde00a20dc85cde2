"""The estimates of a block's error on packs: `Kernel.estimates`, as kernels/numpy/estimates.py states it.

That samples the path for switches. Where a trace shows them, this also knows when to, and where.
"""

from __future__ import annotations

import math

from hbpc_dask.engine.layout import evaluate, factor, right_side, sides, solve_queued, solve_soon
from hbpc_dask.engine.state import ALL_MEMBERS, JUMPS, UNKNOWN_SWITCHES
from hbpc_dask.jit.language.packs import (
    SLOTS,
    Pack,
    Packs,
    Slots,
    Struct,
    floats_at,
    inline,
    jit,
    of_block,
    packs_at,
    slot_of,
    spread,
    where,
)
from hbpc_dask.jit.threads.loops import by_rows, copy_rows
from hbpc_dask.method.stages.protocol import LEAST_PARTS, STANDS_OUT

LOOKS = 8
"""The fewest at switches that may jump, from one stage to the next."""
MOST_CROSSINGS, MOST_KINKS = 8, 4
"""So many are located in a step: if any switch may jump, and if none may. A hat has three kinks."""
MOST_JUMPS = 2
"""The first so many are measured. Jumps that matter leave no room for more in a step."""
CROWD = 2 * MOST_CROSSINGS
"""If there seem to be so many, only the first is located. Each round of its search that finds others doubles them."""
ROUNDS_AT_A_JUMP, ROUNDS_AT_A_KINK = (math.ceil(bits / math.log2(SLOTS + 1)) for bits in (45, 12))
"""To measure a jump, its two sides must be a rounding apart. Any other crossing need only be told from the next."""


@jit
def estimate(w: Struct, points: Packs, slot: int) -> int:
    """Write the estimates for one slot to `w.estimates`, 2n packs apart, and return how many there are.

    The first three hold for every slot. For ALL_MEMBERS there are no more, and `w.crossing` tells which slots may need
    the fourth. The calls for those add only that.
    """
    n, s, times, stage, out = w.n, w.s, packs_at(w.times), packs_at(w.stage), packs_at(w.estimates)
    h, count, done = times[1], 3, 3 if slot != ALL_MEMBERS and w.crossing else 0
    if not done:
        _coefficients(w, points)
    if SLOTS > 1 and slot == ALL_MEMBERS:
        w.crossing = _crossing_members(w, points) if w.switches else 0
    else:
        samples = abs(slot_of(h, slot)) / w.sampling
        if samples > s - 1:
            _unseen_forcing(w, points + 5 * n * (s // 2), slot, math.ceil(samples), out + 7 * n)
            for i in range(n):
                out[6 * n + i] = h * out[7 * n + i]
            count = 4
        if w.switches:
            count = max(count, 3 + _unseen_switches(w, points, slot, out + 6 * n, count == 3))
    stage[0], stage[1], stage[2] = times[4], w.theta1 * h, 0.5 * w.theta2 * h * h
    if not done:
        factor(w, points + 5 * n * (s - 1), 0)
    for row in range(done, count):
        solve_soon(w, out + 2 * n * row)
    solve_queued(w)
    return count


@by_rows
def _coefficients(w: Struct, points: Packs, first: int, end: int) -> None:
    n, s, h = w.n, w.s, packs_at(w.times)[1]
    for row in range(3):
        weights, g = floats_at(w.error_weights + 16 * s * row), packs_at(w.estimates) + 2 * n * row
        for i in range(first, end):
            slope = curvature = spread(0.0)
            for j in range(s):
                slope += weights[2 * j] * points[(5 * j + 3) * n + i]
                curvature += weights[2 * j + 1] * points[(5 * j + 4) * n + i]
            g[i], g[n + i] = h * (slope + h * curvature), 0.0


@inline
def _own(x: Pack, slot: int) -> Pack:
    return x if SLOTS == 1 or slot == ALL_MEMBERS else of_block(x, slot)


@jit
def _go_to(w: Struct, points: Packs, slot: int, places: Pack) -> Packs:
    """The probe, with its state on the *path*: the polynomial through the stages' Y and F. `places` count stages."""
    s, times, weights, probe = w.s, packs_at(w.times), packs_at(w.table), packs_at(w.probe)
    first, last, h = _own(times[3], slot), _own(times[4], slot), _own(times[1], slot) / (s - 1)
    packs_at(w.stage)[0] = where(places == s - 1, last, first + places * ((last - first) / (s - 1)))
    basis, earlier, later = floats_at(w.hermite_basis), spread(1.0), spread(1.0)
    for j in range(s):
        weights[2 * j], earlier = earlier, earlier * (places - j)
    for j in range(s - 1, -1, -1):
        product, later = weights[2 * j] * later, later * (places - j)
        square = basis[2 * j] * product * product
        weights[2 * j], weights[2 * j + 1] = (1.0 - basis[2 * j + 1] * (places - j)) * square, h * (places - j) * square
    _interpolate(w, points + 2 * w.n, slot, probe + 2 * w.n)
    return probe


@by_rows
def _interpolate(w: Struct, values: Packs, slot: int, out: Packs, first: int, end: int) -> None:
    """A row of the stages, whose slopes are the next row, at the places last gone to. A constant stays exact."""
    n, weights = w.n, packs_at(w.table)
    for i in range(first, end):
        start = _own(values[i], slot)
        change = weights[1] * _own(values[n + i], slot)
        for j in range(1, w.s):
            value, slope = _own(values[5 * j * n + i], slot), _own(values[(5 * j + 1) * n + i], slot)
            change += weights[2 * j] * (value - start) + weights[2 * j + 1] * slope
        out[i] = start + change


@inline
def _side(w: Struct, points: Packs, slot: int, place: float) -> float:
    return slot_of(sides(w, _go_to(w, points, slot, spread(place))), 0)


@inline
def _parts(w: Struct, slot: int) -> int:
    """Into so many the time from one stage to the next is cut, to keep the spacing."""
    parts = abs(slot_of(packs_at(w.times)[1], slot)) / (w.spacing * (w.s - 1))
    return max(math.ceil(parts), LEAST_PARTS) if parts > 1 else 1


@inline
def _looks(w: Struct, slot: int) -> int:
    """At the sides, from one stage to the next. Unless a switch may turn back, they are for a path that does."""
    parts = _parts(w, slot) if w.may_turn_back else min(_parts(w, slot), LEAST_PARTS)
    return max(parts, LOOKS) if w.switches == JUMPS else parts


@jit
def _crossing_members(w: Struct, points: Packs) -> Slots:
    """The slots whose sides are not the same at all of their looks."""
    looks, most, crossing = spread(1.0), 1, 0
    for slot in range(SLOTS):
        looks, most = where(1 << slot, float(_looks(w, slot)), looks), max(most, _looks(w, slot))
    start = sides(w, _go_to(w, points, ALL_MEMBERS, spread(0.0)))
    for k in range(1, most * (w.s - 1) + 1):
        places = where(k / looks < w.s - 1, k / looks, float(w.s - 1))
        crossing |= ~(sides(w, _go_to(w, points, ALL_MEMBERS, places)) == start)
    return crossing


@jit
def _unseen_switches(w: Struct, points: Packs, slot: int, out: Packs, is_new: bool) -> int:
    """Enlarge `out`, from zero if it `is_new`, to what switches between the stages may cause. Returns 1 if it has."""
    parts = _parts(w, slot)
    if w.switches == UNKNOWN_SWITCHES:
        if parts == 1:
            return 0
        _clear(w, out, is_new)
    else:
        looks = _looks(w, slot)
        first, last, turns = _turns(w, points, slot, looks)
        if not turns:
            return 0
        _clear(w, out, is_new)
        is_crowded, hides = _crossings(w, points, slot, looks, first, last, turns, out)
        if not (hides or (is_crowded and parts > 1)):
            return int(w.switches == JUMPS)
        parts = max(parts if is_crowded else looks, LEAST_PARTS)
    for l in range(w.s - 1):
        for k in range(1, parts):
            _sample(w, points, slot, l + k / parts, True)
        _end_interval(w, l)
    _note_departures(w, abs(_own(packs_at(w.times)[1], slot)) / (w.s - 1), out)
    return 1


@inline
def _turns(w: Struct, points: Packs, slot: int, looks: int) -> tuple[int, int, int]:
    """The first and the last look whose sides are not those of the one before, and how many there are of them."""
    counting, count, before, first, last, turns = _counting(), looks * (w.s - 1), 0.0, 0, 0, 0
    for start in range(0, count + 1, SLOTS):
        numbers = counting + start
        found = sides(w, _go_to(w, points, slot, where(numbers < count, numbers, float(count)) / looks))
        for j in range(SLOTS):
            if start + j > 0 and abs(slot_of(found, j) - before) > 0:
                first, last, turns = first if turns else start + j, start + j, turns + 1
                if turns > MOST_CROSSINGS:
                    return first, last, turns
            before = slot_of(found, j)
    return first, last, turns


@inline
def _crossings(
    w: Struct, points: Packs, slot: int, looks: int, first: int, last: int, turns: int, out: Packs
) -> tuple[bool, bool]:
    """Locate the crossings between these looks, or the first of a crowd. Measure jumps, and sample F among the rest.

    Returns whether there is a crowd, and whether several of that rest lie between two stages, and may hide a window.
    """
    found, hides, interval, before = 0, False, -1, _side(w, points, slot, (first - 1) / looks)
    most = MOST_CROSSINGS if w.switches == JUMPS else MOST_KINKS
    for k in range(first, last + 1):
        low, side = (k - 1) / looks, _side(w, points, slot, k / looks)
        while abs(side - before) > 0:
            is_jump = w.switches == JUMPS and found < MOST_JUMPS
            rounds = ROUNDS_AT_A_JUMP if is_jump else ROUNDS_AT_A_KINK
            enough = CROWD / turns if looks == 1 else math.inf
            low, high, before, seen, beyond = _close_in(w, points, slot, low, k / looks, before, side, rounds, enough)
            if is_jump:
                _note_jump(w, points, slot, low, high, out)
            elif seen < enough:  # Limiters turn everywhere, and stages so close keep the spacing by themselves.
                hides |= seen > 1 or (k - 1) // looks == interval
                if seen > 1:
                    _sample(w, points, slot, beyond, False)
            low, found, interval = high, found + 1, (k - 1) // looks
            has_more = k < last or before != side
            if turns > most or turns * seen >= CROWD or (found == most and has_more):
                return True, hides
        before = side
    return False, hides


@inline
def _close_in(
    w: Struct,
    points: Packs,
    slot: int,
    low: float,
    high: float,
    before: float,
    after: float,
    rounds: int,
    enough: float,
) -> tuple[float, float, float, int, float]:
    """On the first crossing between two places with these sides, unless there seem to be `enough`.

    Returns the new places and the sides at the later; how many crossings there seem to be; and a place between the
    first two. Each round looks at as many places as there are slots.
    """
    shares, seen, beyond = (_counting() + 1.0) / (SLOTS + 1), 1, high
    for _ in range(rounds):
        places, known = low + shares * (high - low), after
        found = sides(w, _go_to(w, points, slot, places))
        for j in range(SLOTS):
            if slot_of(found, j) != before:
                high, after = slot_of(places, j), slot_of(found, j)
                break
            low = slot_of(places, j)
        if after != known:
            seen, beyond = 2 * seen, high
            if seen >= enough:
                break
    return low, high, after, seen, beyond


@inline
def _note_jump(w: Struct, points: Packs, slot: int, low: float, high: float, out: Packs) -> None:
    raised, w.raised, probe = w.raised, 0, packs_at(w.probe)
    evaluate(w, _go_to(w, points, slot, spread(low)))
    copy_rows(w, packs_at(w.guess), probe + 3 * w.n, 2)
    evaluate(w, _go_to(w, points, slot, spread(high)))
    if not w.raised:
        _weigh_jump(w, _own(packs_at(w.times)[1], slot) * (min(low, w.s - 1 - low) / (w.s - 1)), out)
    w.raised = raised


@by_rows
def _weigh_jump(w: Struct, time: Pack, out: Packs, first: int, end: int) -> None:
    """What the jumps of F and Ḟ cause in the `time` to the step's nearer end."""
    n, probe, kept = w.n, packs_at(w.probe), packs_at(w.guess)
    for i in range(first, end):
        effect = abs(time * (probe[3 * n + i] - kept[i])) + 0.1 * time * time * abs(probe[4 * n + i] - kept[n + i])
        out[i] = _further(out[i], effect)


@inline
def _further(x: Pack, other: Pack) -> Pack:
    """Whichever is further from zero, of those that are finite."""
    return where((abs(other) > abs(x)) & (0.0 * other == 0.0), other, x)


@inline
def _departures(w: Struct) -> tuple[Packs, Packs, Packs]:
    """Each component's largest; the size of that since the last stage; and the least such size so far."""
    return packs_at(w.update), packs_at(w.residual), packs_at(w.residual) + w.n


@by_rows
def _clear(w: Struct, out: Packs, is_new: bool, first: int, end: int) -> None:
    largest, recent, least = _departures(w)
    for i in range(first, end):
        largest[i] = recent[i] = least[i] = 0.0
        if is_new:
            out[i] = out[w.n + i] = 0.0


@jit
def _sample(w: Struct, points: Packs, slot: int, place: float, is_regular: bool) -> None:
    """Compare F on the path with the polynomial through the stages' F and Ḟ, unless a callback rejects the state."""
    raised, w.raised = w.raised, 0
    right_side(w, _go_to(w, points, slot, spread(place)))
    if not w.raised:
        _interpolate(w, points + 3 * w.n, slot, packs_at(w.guess))
        _compare(w, is_regular)
    w.raised = raised


@by_rows
def _compare(w: Struct, is_regular: bool, first: int, end: int) -> None:
    (largest, recent, _), f, polynomial = _departures(w), packs_at(w.probe) + 3 * w.n, packs_at(w.guess)
    for i in range(first, end):
        departure = f[i] - polynomial[i]
        largest[i] = _further(largest[i], departure)
        if is_regular:
            recent[i] = _further(recent[i], abs(departure))


@by_rows
def _end_interval(w: Struct, l: int, first: int, end: int) -> None:
    _, recent, least = _departures(w)
    for i in range(first, end):
        least[i] = recent[i] if l == 0 else where(recent[i] < least[i], recent[i], least[i])
        recent[i] = 0.0


@by_rows
def _note_departures(w: Struct, time: Pack, out: Packs, first: int, end: int) -> None:
    """Those count that stand out. With two stages there is nothing to compare with, so all do."""
    (largest, _, least), factor = _departures(w), STANDS_OUT if w.s > 2 else 0.0
    for i in range(first, end):
        out[i] = _further(out[i], where(abs(largest[i]) > factor * least[i], time * largest[i], 0.0))


@inline
def _counting() -> Pack:
    counting = spread(0.0)
    for j in range(1, SLOTS):
        counting = where(1 << j, float(j), counting)
    return counting


@inline
def _right_side(w: Struct, probe: Packs, slot: int, fractions: Pack) -> Packs:
    times = packs_at(w.times)
    packs_at(w.stage)[0] = slot_of(times[0], slot) + fractions * slot_of(times[1], slot)
    right_side(w, probe)
    return probe + 3 * w.n


@jit
def _unseen_forcing(w: Struct, point: Packs, slot: int, samples: int, out: Packs) -> None:
    """Each component's largest departure of F from a polynomial in time, at one state. The slots hold the times."""
    n, count, nodes, probe = w.n, 2 * w.s, floats_at(w.nodes), packs_at(w.probe)
    table, counting = packs_at(w.table), _counting()
    for i in range(n):
        probe[2 * n + i], out[i] = of_block(point[2 * n + i], slot), 0.0
    for first in range(0, count, SLOTS):
        fractions = spread(nodes[first])
        for j in range(1, min(SLOTS, count - first)):
            fractions = where(1 << j, nodes[first + j], fractions)
        f = _right_side(w, probe, slot, fractions)
        for j in range(min(SLOTS, count - first)):
            for i in range(n):
                table[i * count + first + j] = of_block(f[i], j)
    for k in range(1, count):  # Divided differences
        for j in range(count - 1, k - 1, -1):
            inverse = 1 / (nodes[j] - nodes[j - k])
            for i in range(n):
                table[i * count + j] = (table[i * count + j] - table[i * count + j - 1]) * inverse
    for first in range(0, samples, SLOTS):
        number = counting + first
        fractions = (where(number < samples, number, 0.0) + 0.5) / samples
        f = _right_side(w, probe, slot, fractions)
        for i in range(n):
            polynomial = spread(0.0)
            for j in range(count - 1, -1, -1):
                polynomial = polynomial * (fractions - nodes[j]) + table[i * count + j]
            out[i] = _further(out[i], f[i] - polynomial)
    for i in range(n):
        largest = of_block(out[i], 0)
        for j in range(1, SLOTS):
            largest = where(abs(of_block(out[i], j)) > abs(largest), of_block(out[i], j), largest)
        out[i] = largest
