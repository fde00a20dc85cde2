"""The terms of functions that the engine calls back."""

from __future__ import annotations

import collections
import functools
import math
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.functions.derivatives import Part
from hbpc_dask.functions.differences import typical_size
from hbpc_dask.functions.terms import Terms
from hbpc_dask.jit.callbacks import Handler, Rows
from hbpc_dask.linalg.interface import EXPLICIT, IMPLICIT, PREDICTING, VERIFY
from hbpc_dask.method.stages.protocol import Accuracy


class CalledTerms:
    def __init__(self, terms: Terms, accuracy: Accuracy, system: Any) -> None:
        self.terms, self._system, self._rows = terms, system, Rows(accuracy.atol.shape)
        self._is_adaptive, self._h = accuracy.negligible is not None, math.nan
        self._last: dict[Part, tuple[float, bytes, Array]] = {}
        self._verified: collections.deque[tuple[float, int]] = collections.deque(maxlen=8)

    def handlers(self) -> dict[int, Handler]:
        found: dict[int, Handler] = {}
        for task, part in ((IMPLICIT, self.terms.implicit), (EXPLICIT, self.terms.explicit)):
            if part:
                found[task], found[task + 1] = (functools.partial(f, part) for f in (self._value, self._changes))
        return found

    def expect_steps(self, h: float) -> None:
        if h:
            self._h = h
            self.terms.expect_steps(h)

    def verify(self, t: float, y: Array) -> bool:
        """Whether the derivatives were right. If not, they are from now on."""
        were_right = self.terms.verify(t, y)
        self._system["least_noise"] = self.terms.noise
        self._system["wants_pause"] |= not were_right
        return were_right

    def _at(self, part: Part, t: float, y: Array) -> Array:
        """The engine often asks for a value and then for its derivatives."""
        key, last = y.tobytes(), self._last.get(part)
        if last is None or last[1] != key or (last[0] != t and part.f.reads_time):
            last = self._last[part] = t, key, part.f(t, y)
        return last[2]

    def _value(self, part: Part, flags: int, y: int, dy: int, value: int, change: int, t: float, *_: float) -> None:
        self._rows[value][:] = self.terms.unmass(self._at(part, t, self._rows[y]))

    def _changes(
        self, part: Part, flags: int, y: int, dy: int, value: int, change: int, t: float, dt: float, h: float
    ) -> None:
        rows, unmass = self._rows, self.terms.unmass
        state, direction = rows[y], rows[dy]
        if h != self._h:
            self.expect_steps(h)
        if not self.terms.is_verified:
            self.verify(t, state.copy())
        elif dt and flags & VERIFY:
            self._verify_once(t, state, flags & PREDICTING)
        result = self._at(part, t, state)
        if dt:
            slope = part.total_derivative(t, state, result, direction, lambda: direction - self._velocity(t, state))
        elif 0 < (length := np.abs(direction / typical_size(state)).max()) < math.inf:
            slope = length * part.jacobian_product(t, state, result, direction / length)
        else:
            slope = direction
        rows[change][:] = unmass(slope)
        rows[value][:] = unmass(result) if dt else 0.0

    def _velocity(self, t: float, y: Array) -> Array:
        return self.terms.unmass(np.sum([self._at(part, t, y) for part in self.terms.parts], axis=0))

    def _verify_once(self, t: float, y: Array, is_guess: int) -> None:
        """At the end of each step. A predictor has only a guess of the state there."""
        if (t, is_guess) not in self._verified and not (is_guess and self._is_adaptive):
            self._verified.append((t, is_guess))
            if not self.verify(t, y.copy()):
                raise StageFailure("a derivative was wrong")
