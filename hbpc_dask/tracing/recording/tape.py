"""The tape on which a function's operations are recorded, and why recording may be refused."""

from __future__ import annotations

import array
import functools
import os
import sys
import threading
import types
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.program import STATE, Untraceable

MAX_OPERATIONS = 500_000
"""One on a whole array counts once."""
MAX_VALUES, MAX_VALUES_AN_UNKNOWN = 20_000_000, 400
MAX_TERMS, MAX_TERMS_AN_UNKNOWN = 5_000_000, 200
"""Of all sums and products together. Past that a function's time is BLAS's, which machine code would not better."""

LIBRARIES = frozenset({"hbpc_dask", "numpy", "scipy", "sympy", "numba"})
KEEPS_STATE = "keeps values from one call to the next", "Let it depend on t, y and args alone"


class _Current(threading.local):
    tape: Any = None


CURRENT = _Current()


@functools.lru_cache(maxsize=1024)
def _is_library(module: str, file: str) -> bool:
    package = module.partition(".")[0]
    if package in sys.stdlib_module_names:  # A user's file may have such a name too.
        return file.startswith((os.path.dirname(os.__file__), "<frozen"))
    return package in LIBRARIES and module != "hbpc_dask.catalog"


def is_library(names: dict[str, Any], code: types.CodeType) -> bool:
    """Whether code with these global `names` is Python's, ours, or that of a library that we know."""
    return _is_library(str(names.get("__name__")), code.co_filename)


def is_installed(code: types.CodeType) -> bool:
    return f"-packages{os.sep}" in code.co_filename


def users_place() -> tuple[str, int]:
    """The file and line of the user's code that is running."""
    frame: Any = sys._getframe(1)
    while frame and is_library(frame.f_globals, frame.f_code):
        frame = frame.f_back
    return (frame.f_code.co_filename, frame.f_lineno) if frame else ("", 0)


def in_words(place: tuple[str, int]) -> str:
    return f"{Path(place[0]).name}, line {place[1]}"


def defined_at(function: Any) -> str:
    """Its place in brackets, if it has one."""
    code = getattr(function, "__code__", None)
    return f" ({in_words((code.co_filename, code.co_firstlineno))})" if code else ""


def may_raise(sign: Any) -> None:
    """Note that the real operation raises an exception where `sign` is true, or not finite."""
    CURRENT.tape.note(CURRENT.tape.errors, sign)


def unknown_where(sign: Any) -> None:
    """Note that the program differs from the function where `sign` is true, or not finite."""
    CURRENT.tape.note(CURRENT.tape.gaps, sign)


def refuse(reason: str, advice: str, place: tuple[str, int] | None = None, *, is_final: bool = False) -> Untraceable:
    """The exception to raise. The tape keeps it, in case the function catches it."""
    refusal, tape = Untraceable(f"{reason} ({in_words(place or users_place())}). {advice}"), CURRENT.tape
    if tape is not None and tape.refusal is None:
        tape.refusal, tape.is_hopeless = refusal, is_final
    return refusal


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
    terms = 0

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
