"""What switches on the state do between the stages.

The reference samples the path for them. Where a trace shows them, this also knows when to, and where.
"""

from __future__ import annotations

import math

from hbpc_dask.engine.error.forcing import further, slot_numbers
from hbpc_dask.engine.layout import SLOTS, functions, layout
from hbpc_dask.engine.state import ALL_MEMBERS, JUMPS, UNKNOWN_SWITCHES, Workspace
from hbpc_dask.functions.compiled.state import Pair, Point
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.packs import slot_of, spread, where
from hbpc_dask.jit.structs import Pack, Packs, Slots
from hbpc_dask.jit.threads.loops import by_rows, copy_rows
from hbpc_dask.method.point import ROWS
from hbpc_dask.method.stages.protocol import LEAST_PARTS, STANDS_OUT

LOOKS = 8
"""Switches that may jump are looked at so often at least, from one stage to the next."""
MOST_CROSSINGS, MOST_KINKS = 8, 4
"""So many are located in a step: if any switch may jump, and if none may. A hat has three kinks."""
MOST_JUMPS = 2
"""The first so many are measured. Jumps that matter leave no room for more in a step."""
CROWD = 2 * MOST_CROSSINGS
"""If there seem to be so many, only the first is located. Each round of its search that finds others doubles them."""
ROUNDS_AT_A_JUMP, ROUNDS_AT_A_KINK = (math.ceil(bits / math.log2(SLOTS + 1)) for bits in (45, 12))
"""To measure a jump, its two sides must be a rounding apart. Any other crossing need only be told from the next."""
SLOPE_SHARE = 0.1
"""A jump of Ḟ causes an error of about this share of it, times the square of the time that it lasts. Chosen."""


@inline
def _own(x: Pack, slot: int) -> Pack:
    return x if slot == ALL_MEMBERS else layout.of_block(x, slot)


@jit
def _go_to(w: Workspace, slot: int, places: Pack) -> Point:
    """The sample, with its state on the *path*: the polynomial through the stages' Y and F. `places` count stages."""
    s, step, weights = w.s, w.step, w.table
    first, last, h = _own(step.first, slot), _own(step.last, slot), _own(step.h, slot) / (s - 1)
    w.stage.t = where(places == s - 1, last, first + places * ((last - first) / (s - 1)))
    basis, earlier, later = w.hermite, spread(1.0), spread(1.0)
    for j in range(s):
        weights[2 * j], earlier = earlier, earlier * (places - j)
    for j in range(s - 1, -1, -1):
        product, later = weights[2 * j] * later, later * (places - j)
        square = basis[j].scale * product * product
        weights[2 * j], weights[2 * j + 1] = (1.0 - basis[j].slope * (places - j)) * square, h * (places - j) * square
    _interpolate(w, w.points.Y, slot, w.sample.Y)
    return w.sample


@by_rows
def _interpolate(w: Workspace, values: Packs, slot: int, out: Packs, first: int, end: int) -> None:
    """A row of the stages, whose slopes are the next row, at the places last gone to. A constant stays exact."""
    n, weights = w.n, w.table
    for i in range(first, end):
        start = _own(values[i], slot)
        change = weights[1] * _own(values[n + i], slot)
        for j in range(1, w.s):
            value, slope = _own(values[ROWS * j * n + i], slot), _own(values[(ROWS * j + 1) * n + i], slot)
            change += weights[2 * j] * (value - start) + weights[2 * j + 1] * slope
        out[i] = start + change


@inline
def _side(w: Workspace, slot: int, place: float) -> float:
    return slot_of(functions.sides(w.calls, _go_to(w, slot, spread(place))), 0)


@inline
def _parts(w: Workspace, slot: int) -> int:
    """The time from one stage to the next is cut into so many, to keep the spacing."""
    parts = abs(slot_of(w.step.h, slot)) / (slot_of(w.spacing[0], slot) * (w.s - 1))
    return max(math.ceil(parts), LEAST_PARTS) if parts > 1 else 1


@inline
def _looks(w: Workspace, slot: int) -> int:
    """The looks at the sides from stage to stage. Unless a switch may turn back, they are for a path that does."""
    parts = _parts(w, slot) if w.may_turn_back else min(_parts(w, slot), LEAST_PARTS)
    return max(parts, LOOKS) if w.switches == JUMPS else parts


@jit
def crossing_members(w: Workspace) -> Slots:
    """The slots whose sides are not the same at all of their looks."""
    looks, most, crossing = spread(1.0), 1, 0
    for slot in range(SLOTS):
        looks, most = where(1 << slot, float(_looks(w, slot)), looks), max(most, _looks(w, slot))
    start = functions.sides(w.calls, _go_to(w, ALL_MEMBERS, spread(0.0)))
    for k in range(1, most * (w.s - 1) + 1):
        places = where(k / looks < w.s - 1, k / looks, float(w.s - 1))
        crossing |= ~(functions.sides(w.calls, _go_to(w, ALL_MEMBERS, places)) == start)
    return crossing


@jit
def unseen_switches(w: Workspace, slot: int, out: Pair, is_new: bool) -> bool:
    """Enlarge `out`, from zero if it `is_new`, to what switches may cause there. Returns whether it has."""
    parts = _parts(w, slot)
    if w.switches == UNKNOWN_SWITCHES:
        if parts == 1:
            return False
        _clear(w, out, is_new)
    else:
        looks = _looks(w, slot)
        first, last, turns = _turns(w, slot, looks)
        if not turns:
            return False
        _clear(w, out, is_new)
        is_crowded, hides = _crossings(w, slot, looks, first, last, turns, out.Y)
        if not (hides or (is_crowded and parts > 1)):
            return w.switches == JUMPS
        parts = max(parts if is_crowded else looks, LEAST_PARTS)
    for l in range(w.s - 1):
        for k in range(1, parts):
            _sample(w, slot, l + k / parts, True)
        _end_interval(w, l)
    _note_departures(w, abs(_own(w.step.h, slot)) / (w.s - 1), out.Y)
    return True


@inline
def _turns(w: Workspace, slot: int, looks: int) -> tuple[int, int, int]:
    """The first and the last look whose sides are not those of the one before, and how many there are of them."""
    counting, count, before, first, last, turns = slot_numbers(), looks * (w.s - 1), 0.0, 0, 0, 0
    for start in range(0, count + 1, SLOTS):
        numbers = counting + start
        found = functions.sides(w.calls, _go_to(w, slot, where(numbers < count, numbers, float(count)) / looks))
        for j in range(SLOTS):
            if start + j > 0 and abs(slot_of(found, j) - before) > 0:
                first, last, turns = first if turns else start + j, start + j, turns + 1
                if turns > MOST_CROSSINGS:
                    return first, last, turns
            before = slot_of(found, j)
    return first, last, turns


@inline
def _crossings(w: Workspace, slot: int, looks: int, first: int, last: int, turns: int, out: Packs) -> tuple[bool, bool]:
    """Locate the crossings between these looks, or the first of a crowd. Measure jumps, and sample F among the rest.

    Returns whether there is a crowd, and whether several of that rest lie between two stages, and may hide a window.
    """
    found, hides, interval, before = 0, False, -1, _side(w, slot, (first - 1) / looks)
    most = MOST_CROSSINGS if w.switches == JUMPS else MOST_KINKS
    for k in range(first, last + 1):
        low, side = (k - 1) / looks, _side(w, slot, k / looks)
        while abs(side - before) > 0:
            is_jump = w.switches == JUMPS and found < MOST_JUMPS
            rounds = ROUNDS_AT_A_JUMP if is_jump else ROUNDS_AT_A_KINK
            enough = CROWD / turns if looks == 1 else math.inf
            low, high, before, seen, beyond = _close_in(w, slot, low, k / looks, before, side, rounds, enough)
            if is_jump:
                _note_jump(w, slot, low, high, out)
            elif seen < enough:  # Limiters turn everywhere, and stages so close keep the spacing by themselves.
                hides |= seen > 1 or (k - 1) // looks == interval
                if seen > 1:
                    _sample(w, slot, beyond, False)
            low, found, interval = high, found + 1, (k - 1) // looks
            has_more = k < last or before != side
            if turns > most or turns * seen >= CROWD or (found == most and has_more):
                return True, hides
        before = side
    return False, hides


@inline
def _close_in(
    w: Workspace,
    slot: int,
    low: float,
    high: float,
    before: float,
    after: float,
    rounds: int,
    enough: float,
) -> tuple[float, float, float, int, float]:
    """Close in on the first crossing between two places with these sides, unless there seem to be `enough`.

    Returns the new places and the sides at the later; how many crossings there seem to be; and a place between the
    first two. Each round looks at as many places as there are slots.
    """
    shares, seen, beyond = (slot_numbers() + 1.0) / (SLOTS + 1), 1, high
    for _ in range(rounds):
        places, known = low + shares * (high - low), after
        found = functions.sides(w.calls, _go_to(w, slot, places))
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
def _note_jump(w: Workspace, slot: int, low: float, high: float, out: Packs) -> None:
    calls, raised = w.calls, w.calls.raised
    calls.raised = 0
    functions.evaluate(calls, _go_to(w, slot, spread(low)))
    copy_rows(w, w.compared.packs, w.sample.F, 2)
    functions.evaluate(calls, _go_to(w, slot, spread(high)))
    if not calls.raised:
        _weigh_jump(w, _own(w.step.h, slot) * (min(low, w.s - 1 - low) / (w.s - 1)), out)
    calls.raised = raised


@by_rows
def _weigh_jump(w: Workspace, time: Pack, out: Packs, first: int, end: int) -> None:
    """What the jumps of F and Ḟ cause in the `time` to the step's nearer end."""
    after, before = w.sample, w.compared
    for i in range(first, end):
        of_slope = SLOPE_SHARE * time * time * abs(after.F_dot[i] - before.F_dot[i])
        effect = abs(time * (after.F[i] - before.F[i])) + of_slope
        out[i] = further(out[i], effect)


@by_rows
def _clear(w: Workspace, out: Pair, is_new: bool, first: int, end: int) -> None:
    departures = w.departures
    for i in range(first, end):
        departures.largest[i] = departures.recent[i] = departures.least[i] = 0.0
        if is_new:
            out.Y[i] = out.W[i] = 0.0


@jit
def _sample(w: Workspace, slot: int, place: float, is_regular: bool) -> None:
    """Compare F on the path with the polynomial through the stages' F and Ḟ, unless a callback rejects the state."""
    calls, raised = w.calls, w.calls.raised
    calls.raised = 0
    functions.right_side(calls, _go_to(w, slot, spread(place)))
    if not calls.raised:
        _interpolate(w, w.points.F, slot, w.compared.F)
        if w.has_mass:
            _weigh_by_mass(w)
        _compare(w, is_regular)
    calls.raised = raised


@jit
def _weigh_by_mass(w: Workspace) -> None:
    """The sample's F is the implicit part plus a velocity. Give the polynomial's F the same form."""
    sample, polynomial, rate = w.sample, w.compared.F, w.compared.F_dot
    for i in range(w.n):
        rate[i] = polynomial[i] - (sample.F[i] - sample.I[i])
    functions.times_mass(w.calls, rate, polynomial)
    for i in range(w.n):
        polynomial[i] += sample.F[i] - sample.I[i]


@by_rows
def _compare(w: Workspace, is_regular: bool, first: int, end: int) -> None:
    largest, recent, f, polynomial = w.departures.largest, w.departures.recent, w.sample.F, w.compared.F
    for i in range(first, end):
        departure = f[i] - polynomial[i]
        largest[i] = further(largest[i], departure)
        if is_regular:
            recent[i] = further(recent[i], abs(departure))


@by_rows
def _end_interval(w: Workspace, l: int, first: int, end: int) -> None:
    recent, least = w.departures.recent, w.departures.least
    for i in range(first, end):
        least[i] = recent[i] if l == 0 else where(recent[i] < least[i], recent[i], least[i])
        recent[i] = 0.0


@by_rows
def _note_departures(w: Workspace, time: Pack, out: Packs, first: int, end: int) -> None:
    """Those count that stand out. With two stages there is nothing to compare with, so all do."""
    largest, least, factor = w.departures.largest, w.departures.least, STANDS_OUT if w.s > 2 else 0.0
    for i in range(first, end):
        out[i] = further(out[i], where(abs(largest[i]) > factor * least[i], time * largest[i], 0.0))
