"""The tape on which a function's operations are recorded, and why recording may be refused."""

from __future__ import annotations

import array
import sys
import threading
import traceback
import types
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.program import STATE, Untraceable
from hbpc_dask.tracing.recording.source.places import (
    NOWHERE,
    Place,
    is_library,
    is_users,
    library_called,
    place_of,
    quoted,
)

MAX_OPERATIONS = 500_000
"""One on a whole array counts once."""
MAX_VALUES, MAX_VALUES_AN_UNKNOWN = 20_000_000, 400
MAX_TERMS, MAX_TERMS_AN_UNKNOWN = 5_000_000, 200
"""Of all sums and products together. Past that a function's time is BLAS's, which machine code would not better."""

KEEPS_STATE = "keeps values from one call to the next", "Let it depend on t, y and args alone"
IMAGINARY = "gives complex values for a real state", "Return their real part, and keep no value from an earlier call"
MAKES_TEXT = "makes text of a value that depends on y", "Do that within the call of print, or leave it out"
ADVICE_BY_LIBRARY = {
    "pandas": "Take its arrays out beforehand with to_numpy(), and index those or use np.interp",
    "scipy.stats": "Write its formula with np.exp and scipy.special",
    "scipy.optimize": "Make the root an algebraic unknown, with mass=, or take a fixed number of Newton steps",
    "scipy.integrate": "Use a fixed rule, such as np.trapezoid, or make the integral a further unknown",
    "scipy.interpolate": "Use a table of one variable, such as CubicSpline, or index an array",
}
OTHER_ADVICE = "Foreign code, caches and dict keys may take t but not y: write that step with NumPy, if it can be"
WITHOUT_SOURCE = "Define the function in a file: foreign code may then take t. Write a step on y with NumPy"


class _Current(threading.local):
    tape: Any = None


CURRENT = _Current()


def _is_users(frame: types.FrameType) -> bool:
    return is_users(frame.f_globals, frame.f_code, CURRENT.tape.package if CURRENT.tape else "")


def _is_tracer(frame: types.FrameType) -> bool:
    """Beyond it lies the code that has called `solve`."""
    return frame.f_globals.get("__name__") == "hbpc_dask.tracing.trace"


def users_place() -> Place:
    """That of the user's code that is running, or else that of the function that is being traced."""
    frame: Any = sys._getframe(1)
    while frame and not _is_users(frame):
        if _is_tracer(frame):
            return place_of(CURRENT.tape.function)
        if CURRENT.tape and not is_library(frame.f_globals, frame.f_code):
            CURRENT.tape.was_in_foreign_code = True
        frame = frame.f_back
    return (frame.f_code.co_filename, frame.f_lineno) if frame else NOWHERE


def may_raise(sign: Any) -> None:
    """Note that the real operation raises an exception where `sign` is true, or not finite."""
    CURRENT.tape.note(CURRENT.tape.errors, sign)


def unknown_where(sign: Any) -> None:
    """Note that the program differs from the function where `sign` is true, or not finite."""
    CURRENT.tape.note(CURRENT.tape.gaps, sign)


def refuse(reason: str, advice: str, place: Place | None = None, *, is_final: bool = False) -> Untraceable:
    """The exception to raise. The tape keeps it, in case the function catches it."""
    place, tape = place or users_place(), CURRENT.tape
    refusal = Untraceable(f"{reason}{quoted(place)}. {advice}")
    if tape is not None and tape.refusal is None:
        tape.refusal, tape.is_hopeless = refusal, is_final
    return refusal


def refuse_for(error: BaseException | None = None) -> Untraceable:
    """The refusal for code that needs plain numbers: that which has raised this exception, or else that which runs."""
    tape = CURRENT.tape
    steps = list(traceback.walk_tb(error.__traceback__)) if error else list(traceback.walk_stack(sys._getframe()))[::-1]
    if not error:
        steps = steps[max((k for k, (frame, _) in enumerate(steps) if _is_tracer(frame)), default=0) :]
    own = [k for k, (frame, _) in enumerate(steps) if _is_users(frame)]
    place = (steps[own[-1]][0].f_code.co_filename, steps[own[-1]][1]) if own else None
    library = library_called(frame for frame, _ in steps[own[-1] + 1 :]) if own else ""
    advice = WITHOUT_SOURCE if tape and tape.has_no_source else ADVICE_BY_LIBRARY.get(library, OTHER_ADVICE)
    receiver = f"{library}, which" if library else "code that"
    return refuse(f"hands a value that depends on t or y to {receiver} needs plain numbers", advice, place)


class Hazard(NamedTuple):
    """A place where the function may do what machine code does not, such as raise an exception."""

    sign: Any
    """The hazard comes true where this is true, or if it is no truth value, where it is not finite."""
    decisions: list[Any]
    """The branches that lead there."""


class Tape:
    """program.py says what it holds."""

    refusal: Untraceable | None = None
    is_hopeless = False
    """Whether another way of tracing would be refused too."""
    has_inner_branches = False
    has_many_paths = False
    has_made_text = False
    was_in_foreign_code = False
    """Whether a library such as pandas has compared symbols, which it may not do as it compares numbers."""
    region: Any = None
    effects = 0
    """How many calls there were whose effects cannot be undone."""
    unseen_state = False
    """Whether code without source has run that may change what outlasts it."""
    has_no_source = False
    may_raise = False
    """Whether a table may refuse its argument."""
    package = ""
    """That of the first function."""
    function: Any = None
    """That which is being traced."""
    terms = 0
    timeline: Any = None
    """An `of_time.inputs.Timeline`, if code that depends on t alone may be deferred."""
    is_tabulated = False

    def __init__(self, unknowns: int, merges: bool = True, watches_arrays: bool = False) -> None:
        """Unless it `merges` branches where they end, the whole function is called once for each outcome.

        If it `watches_arrays`, plain arrays can be written to and indexed with symbols, at some cost for all code.
        """
        self.unknowns, self.merges, self.watches_arrays = unknowns, merges, watches_arrays
        self.operations: list[tuple[Any, ...]] = []
        self.size, self.limit = STATE + unknowns, MAX_OPERATIONS
        self.numbers, self.tables = array.array("d", (0, 1, -1)), array.array("d", (0,))
        self.places: dict[int, tuple[str, int]] = {}
        self.aliases: list[tuple[int, int]] = []
        self.codes: set[types.CodeType] = set()
        self.messages: dict[tuple[str, int, int], None] = {}
        self.journal: list[Any] = []
        """What the function has overwritten."""
        self.gaps: list[Hazard] = []
        """Where the program does not know the function's value, as behind a `raise`. It gives NaN there."""
        self.errors: list[Hazard] = []
        """Where Python or a library raises an exception, and the program goes on with an infinity or NaN."""
        self.marks: list[int] = []
        """The ids of the values that are NaN where a hazard has come true, and zero elsewhere."""
        self.forms: set[Any] = set()
        """The types of the function's arrays and tables."""
        self.kept: dict[Any, Any] = {}
        """What has been made of the user's objects, by their identity."""
        self.stand_ins: dict[int, tuple[Array, Array]] = {}
        """Plain arrays that were written to, and the ids that stand for their memory."""
        self.frozen: dict[int, Any] = {}
        """Arrays and lists between which a branch has chosen. A change to one would not reach the choice."""
        self.copies: list[tuple[Any, Any]] = []
        """The copies that code without source gets of the lists and dicts that it names, and those."""

    def record(self, name: str, count: int, *operands: Any) -> int:
        """Returns the first id."""
        if len(self.operations) >= self.limit:
            raise self.overflow()
        self.operations.append((name, count, *operands))
        self.size += count
        return self.size - count

    def note(self, hazards: list[Hazard], sign: Any) -> None:
        """Add a hazard of the branch that is running."""
        if sign is np.False_:
            return
        decisions, region = [], self.region
        while region is not None:
            decisions += region.decisions
            region = region.parent
        hazards.append(Hazard(sign, decisions))

    def overflow(self) -> Untraceable:
        if not self.limit:
            return refuse(*KEEPS_STATE)
        advice = "Work on whole arrays in place of the loop"
        return refuse(f"takes more than {MAX_OPERATIONS:,} operations", advice, is_final=True)

    def changes_a_choice(self) -> Untraceable:
        return refuse("changes an array that a branch has chosen", "Change a copy of it")

    def make_room(self, values: int = 0, terms: int = 0) -> None:
        """Refuse before so many values, or terms of sums, take memory."""
        self.terms += terms
        if self.terms > (most := MAX_TERMS + MAX_TERMS_AN_UNKNOWN * self.unknowns):
            advice = "Store a matrix that is mostly zeros as a sparse one; a full one is best left to BLAS"
            raise refuse(f"sums more than {most:,} products", advice, is_final=True)
        most = min(MAX_VALUES + MAX_VALUES_AN_UNKNOWN * self.unknowns, 1 << 30)
        if self.size + len(self.numbers) + values > most:
            advice = "Compute what does not depend on t or y beforehand"
            raise refuse(f"computes more than {most:,} values", advice, is_final=True)

    def number(self, value: Any) -> int:
        self.numbers.append(value)
        return 1 - len(self.numbers)

    def number_range(self, values: Array) -> range:
        if values.size > 1000 or len(self.numbers) > 100_000:
            self.make_room(values.size)
        first = len(self.numbers)
        self.forms.add(values.dtype)
        self.numbers.frombytes(values.astype(float, copy=False).tobytes())
        return range(-first, -len(self.numbers), -1)

    def numbers_of(self, ids: Array) -> Array:
        """The values of real ids, none of which is positive."""
        return np.frombuffer(self.numbers)[-ids.astype(np.intp)]

    def table(self, values: Array) -> int:
        """Where these now start in the tables."""
        self.make_room(len(self.tables) + values.size)
        self.tables.frombytes(values.astype(float, copy=False).tobytes())
        return len(self.tables) - values.size

    def close(self) -> None:
        """Any later use of its symbols is refused."""
        self.limit = 0
