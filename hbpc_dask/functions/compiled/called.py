"""The terms of functions that the engine calls back."""

from __future__ import annotations

import collections
import functools
import math
import zlib
from collections.abc import Sequence

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.functions.compiled.state import (
    BY_COMPLEX_STEP,
    BY_DIFFERENCES,
    NO_SHORTCUT,
    PAUSE,
    UNVERIFIED,
    Calls,
    Routine,
    Routines,
)
from hbpc_dask.functions.derivatives import Part
from hbpc_dask.functions.differences import typical_size
from hbpc_dask.functions.terms import Terms
from hbpc_dask.jit.callbacks import Failures, Views, callback
from hbpc_dask.jit.structs import address
from hbpc_dask.method.stages.protocol import EPS, Accuracy


class CalledTerms:
    def __init__(self, terms: Terms, accuracy: Accuracy, routines: Routines) -> None:
        """It does not keep the `routines` alive, since they keep it."""
        self.terms, self._routines = terms, Routines.from_address(address(routines))
        self._rows, self._is_adaptive, self._h = Views(accuracy.atol.shape), accuracy.is_adaptive, math.nan
        self._last: dict[Part, tuple[float, bytes, Array]] = {}
        self._verified: collections.deque[tuple[float, bool]] = collections.deque(maxlen=8)
        self._with_changes: dict[Part, Routine] = {}
        size = accuracy.atol.size
        shifted, answers = np.zeros((2, size)), np.zeros((3, size))
        floors = accuracy.tolerance.atol / accuracy.tolerance.rtol if accuracy.tolerance else None
        routines.set(shifted=shifted, answers=answers, floors=floors)
        self._complex_state, self._complex_answer = (rows[:2].ravel().view(complex) for rows in (shifted, answers))
        self._states, self._answers = tuple(shifted), tuple(answers)
        self.has_top_level = True
        self.methods = np.zeros(2, np.int64)
        """Checksums of the ways of differentiating that are right for the step at hand: here, and in the lane below."""

    def routine(self, name: str, failures: Failures) -> Routine:
        """The one for that field of `Routines`."""
        routine = Routine(has_changes=name.endswith("_changes"))
        part = getattr(self.terms, name.removesuffix("_changes"))
        handler = functools.partial(self._changes if routine.has_changes else self._value, part)
        if part and routine.has_changes:
            routine.set(shortcut=UNVERIFIED, nearby=callback(Calls, functools.partial(self._nearby, part), failures))
            self._with_changes[part] = Routine.from_address(address(routine))
        return routine.set(callback=part and callback(Calls, handler, failures))

    def expect_steps(self, h: float) -> None:
        if h:
            self._h = self._routines.h = h
            self.terms.expect_steps(h)

    def verify(self, t: float, y: Array, values: Sequence[Array | None] = (None, None)) -> bool:
        """Whether the derivatives were right. If not, they are from now on."""
        were_right = self.terms.verify(t, y, values)
        self._routines.noise, self._routines.is_linear = self.terms.noise, self.terms.is_linear
        for part, routine in self._with_changes.items():
            routine.shortcut = self._shortcut(part)
        if not were_right:
            self._routines.ask_for(PAUSE)
        return were_right

    def _shortcut(self, part: Part) -> int:
        """Fixed steps have no error test to notice what a shortcut has missed."""
        if not self._is_adaptive or part.dot or part.is_affine or part.precision > EPS:
            return NO_SHORTCUT
        return BY_DIFFERENCES if part.derivative_method == "differences" else BY_COMPLEX_STEP

    def _at(self, part: Part, t: float, y: Array) -> Array:
        """The engine often asks for a value and then for its derivatives."""
        key, last = y.tobytes(), self._last.get(part)
        if last is None or last[1] != key or (last[0] != t and part.f.reads_time):
            last = self._last[part] = t, key, part.f(t, y)
        return last[2]

    def _value(self, part: Part, calls: Calls) -> None:
        self._rows[calls.value][:] = self._at(part, calls.t, self._rows[calls.y])

    def _nearby(self, part: Part, calls: Calls) -> None:
        """An answer of NaN leaves the matter to `_changes`."""
        t, dt, shift, f, (lower, upper, middle) = calls.t, calls.dt, calls.shift, part.f, self._answers
        if calls.h != self._h:
            self.expect_steps(calls.h)
        if dt and calls.is_last_stage:
            self._verify_once(t, self._rows[calls.y], calls.is_predicting)
        first, last = part.smooth_around(t)
        is_complex = self._with_changes[part].shortcut == BY_COMPLEX_STEP
        is_outdated = is_complex and part.derivative_method == "differences"
        if is_outdated or (dt and not first < t - shift <= t + shift < last):
            lower[0] = math.nan
        elif is_complex:
            try:
                self._complex_answer[:] = f.raw(np.complex128(t, shift) if dt else t, self._complex_state.copy())
            except Exception:
                lower[0] = math.nan
        elif dt:
            f.fill(lower, t - shift, self._states[0].copy())
            f.fill(upper, t + shift, self._states[1].copy())
            if calls.takes_value:
                middle[:] = self._at(part, t, self._rows[calls.y])
        else:
            lower[:] = self._at(part, t, self._rows[calls.y])
            f.fill(upper, t, self._states[1].copy())

    def _changes(self, part: Part, calls: Calls) -> None:
        rows = self._rows
        t, dt, h, state, direction = calls.t, calls.dt, calls.h, rows[calls.y], rows[calls.dy]
        if h != self._h:
            self.expect_steps(h)
        if not self.terms.is_verified:
            self.verify(t, state.copy())
        elif dt and calls.is_last_stage:
            self._verify_once(t, state, calls.is_predicting)
        result = self._at(part, t, state)
        if dt:
            slope = part.total_derivative(t, state, result, direction, lambda: direction - self._velocity(t, state))
        elif 0 < (length := np.abs(direction / typical_size(state)).max()) < math.inf:
            slope = length * part.jacobian_product(t, state, result, direction / length)
        else:
            slope = direction
        rows[calls.change][:] = slope
        rows[calls.value][:] = result if dt else 0.0

    def _velocity(self, t: float, y: Array) -> Array:
        return np.sum([self._at(part, t, y) for part in self.terms.parts], axis=0)

    def _verify_once(self, t: float, y: Array, is_guess: bool) -> None:
        """At the end of each step. A predictor has only a guess of the state there.

        Exact derivatives that the lane below has verified are taken on trust. While they hold, the function is not
        noisy, so only the top lane checks that it repeats its values. The lowest has the most to do.
        """
        if (t, is_guess) in self._verified or (is_guess and self._is_adaptive):
            return
        self._verified.append((t, is_guess))
        parts, methods = self.terms.parts, self.terms.derivative_methods
        values, is_exact = [self._at(part, t, y) for part in parts], "differences" not in methods
        for part, value in zip(parts, values, strict=True):
            if not is_exact or (self.has_top_level and not is_guess):
                part.check_repeats(t, y, value)
        checksum = zlib.crc32(methods.encode())
        if not (is_exact and self.methods[1] == checksum) and not self.verify(t, y.copy(), values):
            raise StageFailure("a derivative was wrong")
        if not is_guess:
            self.methods[0] = checksum
