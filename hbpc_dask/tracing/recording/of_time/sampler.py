"""Calling deferred code over the span: what is known of its jumps beforehand, and its values as rows of numbers."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.program import Untraceable
from hbpc_dask.tracing.recording.formulas import joined
from hbpc_dask.tracing.recording.of_time import fitting, landmarks
from hbpc_dask.tracing.recording.of_time.deferred import (
    ABSENT,
    Deferred,
    Raised,
    are_equal,
    on_numbers,
)
from hbpc_dask.tracing.recording.of_time.inputs import Source, Timeline
from hbpc_dask.tracing.recording.of_time.lookup import looked_up
from hbpc_dask.tracing.recording.symbols import retyped, types_from, types_of
from hbpc_dask.tracing.recording.tape import CURRENT, KEEPS_STATE, refuse

LARGEST_WHOLE = 2**53
HAS_VALUE, IS_ABSENT, HAS_RAISED = range(3)
"""The last column of a sample."""

_FLOATS = frozenset({float, np.float64})

Branches = tuple[tuple[Source, bool], ...]
"""The conditions on t alone that lead to the code that is running, each with its outcome."""


class Course(NamedTuple):
    """What is known of a value before it is sampled."""

    edges: frozenset[float]
    named: Array
    """Its data name these times, so something brief may begin at each."""
    is_stepwise: bool
    """Whether it is constant between its edges."""


def for_branches(known: dict[Branches, Any], branches: Branches) -> Any:
    """What was found for these branches, or for code around them; None if nothing was."""
    return next((found for own, found in known.items() if own == branches[: len(own)]), None)


def _course_of(value: Deferred, timeline: Timeline, branches: Branches) -> Course:
    if (course := for_branches(value.courses, branches)) is None:
        course = value.courses[branches] = Sampler(value, timeline, branches).course()
    return course


def _apart(edges: Iterable[float], span: tuple[float, float]) -> list[float]:
    """In order, with the span's ends. Two that differ only by their resolution are one."""
    result = [span[0]]
    for t in (*sorted(edges), span[1]):
        if t - result[-1] > 4 * fitting.resolution(t, span[1] - span[0]):
            result.append(t)
    return [span[0], *result[1:-1], span[1]]


class Sampler:
    """Calls a deferred value, at the times at which the run would get to it."""

    def __init__(self, value: Deferred, timeline: Timeline, branches: Branches) -> None:
        self._value, self._timeline, self._branches = value, timeline, branches
        self._sources = [*value.sources, *(source for source, _ in branches)]
        self._kinds: set[type] = set()
        self._last: tuple[Any, Array] | None = None
        if not timeline.survey.size:
            raise self._refusal("calls foreign code with t over an endless span", "Give the span an end")
        self._of_branches = frozenset(t for source, _ in branches for t in source.edges)
        self._follow(self._course_of_inputs(value))

    def _follow(self, course: Course) -> None:
        self._course, self._is_stepwise = course, course.is_stepwise and all(x.is_stepwise for x, _ in self._branches)
        self._edges = _apart(course.edges | self._of_branches, self._timeline.span)
        self._times = np.union1d(self._timeline.survey, fitting.just_after(course.named, self._timeline.span))

    def _course_of_inputs(self, value: Deferred) -> Course:
        courses = [
            _course_of(x, self._timeline, self._branches)
            if isinstance(x, Deferred)
            else Course(frozenset(x.edges), np.zeros(0), x.is_stepwise)
            for _, x in value.varying
        ]
        edges = frozenset[float]().union(*[x.edges for x in courses], *[x.edges for x in value.hints])
        if all(x.is_stepwise for x in courses):
            return Course(edges, np.zeros(0), True)
        return Course(edges, np.unique(np.concatenate([self._named_times(), *(x.named for x in courses)])), False)

    def _named_times(self) -> Array:
        span, code = self._timeline.span, getattr(self._value.function, "__code__", None)
        self._prepare(span)
        ends = list(zip(*map(self._value.inputs_at, span), strict=True))
        fixed = [x for x in self._value.operands if not isinstance(x, Deferred | Source)]
        return landmarks.named_times([*fixed, *(code.co_consts if code else ())], ends, span)

    def _at(self, t: float) -> Any:
        self._prepare([t])
        return self._value.at(t) if self._is_reached(t) else ABSENT

    def _is_discrete(self) -> bool:
        """A day is, but a date with its time of day is not."""
        if not landmarks.may_be_discrete(example := self.example()):
            return False
        shift = fitting.JUST_AFTER * np.ptp(self._timeline.span)
        return any(are_equal(self._at(self._example_time + each), example) for each in (shift, -shift))

    def course(self) -> Course:
        """That of its inputs, unless the value is discrete. All its changes are then found."""
        if not self._course.is_stepwise and self._is_discrete():
            edges, span = np.array(self._edges), np.ptp(self._timeline.span)
            near = np.array([fitting.resolution(t, span) for t in self._edges])
            times = np.unique(np.concatenate([self._times, (edges + near)[:-1], (edges - near)[1:]])).tolist()
            self._prepare(times)
            if (found := landmarks.changes(self._at, times)) is not None:
                self._follow(Course(self._course.edges.union(found), np.zeros(0), True))
        return self._course

    def _refusal(self, reason: str, advice: str) -> Untraceable:
        return refuse(reason, advice, self._value.place)

    def _is_reached(self, t: float) -> bool:
        return not self._branches or all(bool(source.at(t)) is outcome for source, outcome in self._branches)

    def _prepare(self, times: Sequence[float]) -> None:
        for source in self._sources:
            source.prepare(times)

    def example(self) -> Any:
        """A `Raised` if there is none."""
        edges, found = np.array(self._edges), ABSENT
        middles = (edges[1:] + edges[:-1]) / 2
        for times in (middles.tolist(), [] if self._is_stepwise else self._times.tolist()):
            self._prepare(times)
            for t in filter(self._is_reached, times):
                if type(found := self._value.at(t)) is not Raised:
                    self._example_time = t
                    return found
        return found

    def table(self) -> tuple[Any, type | None, bool]:
        """The symbols, the kind of sequence that holds them, and whether the code raises at some times."""
        with on_numbers():
            example = self.example()
            if example is ABSENT:  # No time leads to this branch.
                return np.nan, None, False
            if type(example) is Raised:
                raise self._refusal(f"raises {type(example.error).__name__} at every time", "Check its arguments")
            self._like = self._as_array(example)
            again = self._value.called_on(self._value.inputs_at(self._example_time))
            if type(again) is Raised or not np.array_equal(self._as_array(again), self._like, equal_nan=True):
                raise self._refusal(*KEEPS_STATE)
            self._follow(_course_of(self._value, self._timeline, self._branches))
            pieces = self._pieces()
        if CURRENT.tape.refusal:
            raise CURRENT.tape.refusal
        container = type(example) if type(example) in (list, tuple) else None
        may_raise = any(piece.coefficients[0, -1] == HAS_RAISED for piece in pieces)
        return self._symbols(_joined(pieces), example), container, may_raise

    def _pieces(self) -> list[fitting.Piece]:
        count = len(self._edges) + len(self._times) * (not self._is_stepwise)
        with contextlib.suppress(fitting.TooRough):
            if count * self._like.size <= fitting.MAX_SAMPLED_VALUES:
                if self._is_stepwise:
                    return fitting.constant_pieces(self._rows, self._edges)
                return fitting.fitted_pieces(self._rows, self._edges, self._times, self._course.named)
        advice = "Let it give a few numbers in double precision with fewer jumps, or solve the span in parts"
        raise self._refusal("calls foreign code that is too noisy, or jumps too often, for a table in t", advice)

    def _as_array(self, value: Any) -> Array:
        """It notes the value's type."""
        is_plain = not isinstance(value, np.matrix | np.ma.MaskedArray)
        with contextlib.suppress(ValueError, TypeError):
            array = np.asarray(value)
            array = np.array(array.tolist()) if array.dtype.kind == "O" else array
            is_exact = array.dtype.kind not in "iu" or np.abs(array).max(initial=0) < LARGEST_WHOLE
            if is_plain and is_exact and array.dtype.kind in "biufc":
                self._kinds |= types_of(value if np.isscalar(value) else array)
                return array
        advice = "Compute a number or an array from it before it meets y"
        raise self._refusal(f"computes with a {type(value).__name__} that depends on t", advice)

    def _rows(self, times: list[float]) -> Array:
        self._prepare(times)
        values = self._at_once(times) or [self._value.at(t) if self._is_reached(t) else ABSENT for t in times]
        if self._like.shape or self._like.dtype.kind == "c" or not _FLOATS.issuperset(kinds := set(map(type, values))):
            return np.array(list(map(self._row, values)))
        self._kinds |= kinds
        rows = np.full((len(times), 2), float(HAS_VALUE))
        rows[:, 0] = values
        return rows

    def _at_once(self, times: list[float]) -> list[Any] | None:
        if not self._value.is_elementwise or self._branches or self._like.shape:
            return None
        inputs = [np.array(column) for column in zip(*map(self._value.inputs_at, times), strict=True)]
        if any(column.dtype.kind not in "fi" for column in inputs):
            return None
        values = self._value.called_on(inputs)
        return list(values) if np.shape(values) == (len(times),) else None

    def _row(self, value: Any) -> Array:
        if self._last is not None and value is self._last[0]:
            return self._last[1]
        like = self._like
        row = np.full(like.size * (1 + (like.dtype.kind == "c")) + 1, np.nan)
        if type(value) is Raised:
            row[-1] = IS_ABSENT if value is ABSENT else HAS_RAISED
        else:
            array = self._as_array(value)
            if array.shape != like.shape or (array.dtype.kind == "c") > (like.dtype.kind == "c"):
                advice = "Let it give the same shape and type at all times, with zeros where there is nothing"
                raise self._refusal("computes with an array whose length or type depends on t", advice)
            row[:-1] = array.astype(complex if like.dtype.kind == "c" else float).ravel().view(float)
            row[-1] = HAS_VALUE
        self._last = value, row
        return row

    def _symbols(self, pieces: list[fitting.Piece], example: Any) -> Any:
        like, types = self._like, types_from(self._kinds)
        if len(pieces) == len(pieces[0].coefficients) == 1:
            return example if np.isscalar(example) else like
        values = looked_up(pieces, self._timeline.span)
        values = joined(values[::2], values[1::2]) if like.dtype.kind == "c" else values
        return retyped(values.reshape(like.shape) if like.ndim else values[0], types)


def _joined(pieces: list[fitting.Piece]) -> list[fitting.Piece]:
    """Equal constants become one piece. Where the code is not reached, the pieces on either side go on."""
    result: list[fitting.Piece] = []
    for piece in pieces:
        if piece.coefficients[0, -1] == IS_ABSENT:
            continue
        is_constant = len(piece.coefficients) == 1
        if result and is_constant and np.array_equal(result[-1].coefficients, piece.coefficients, equal_nan=True):
            piece = piece._replace(start=result.pop().start)
        result.append(piece)
    return result
