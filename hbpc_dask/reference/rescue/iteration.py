"""Newton's iteration with safeguards: detours, damping, new matrices, Anderson acceleration and refinement."""

from __future__ import annotations

import math

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.linalg.in_python.krylov import KrylovFailure
from hbpc_dask.method.newton_tuning import DETOURS, SLOW
from hbpc_dask.method.stages.protocol import NO_CONVERGENCE, NOT_FINITE, Accuracy, StageEquation
from hbpc_dask.reference.matrices import Matrices
from hbpc_dask.reference.newton import SimplifiedNewton, norm
from hbpc_dask.reference.stage import Equations, Iterate, Stage

ADAPTIVE_PATIENCE, LEAST_ADAPTIVE_DAMPING, LEAST_FIXED_DAMPING = 25, 2.0**-3, 2.0**-12
"""An adaptive step that needs more iterations or damping is better made shorter. A fixed one cannot be. Chosen."""
DECREASE, RECOVERY = 0.1, 4
"""An update must shrink by this share of the damping factor, which then grows by the second. Chosen, after Armijo."""
CUT, WILD_CUT, WILD_RATIO = 2, 8, 100
"""Otherwise the factor is divided by the first, or by the second if the update grew by the third. Chosen."""
MOST_SECANTS, LEAST_NEW_SHARE = 12, 1e-6
"""Anderson acceleration restarts after so many secants, or at one with a smaller share outside their span. Chosen."""
RENEWALS_A_SECANT, MOST_AWAITED_SECANTS = 2, 4
"""Where new matrices do not help, the next waits for a secant for every so many of them, up to the second. Chosen."""
SMALL_SHARE, LEAST_MISS, REFINEMENT_PAUSE = 1e-4, 100.0, 200
"""Components below this share of the largest are refined if they miss their own tolerance by the second. If that does
not work, as in the far tail of a front, it is not tried for so many solves. Chosen."""


class SafeguardedNewton(SimplifiedNewton):
    took_detour = False
    """Whether an update of the last solve shrank slowly, or not at all."""

    def __init__(self, matrices: Matrices, accuracy: Accuracy) -> None:
        super().__init__(matrices, accuracy)
        self.most_iterations = min(accuracy.max_iter, ADAPTIVE_PATIENCE) if accuracy.is_adaptive else accuracy.max_iter
        self._least_damping = LEAST_ADAPTIVE_DAMPING if accuracy.is_adaptive else LEAST_FIXED_DAMPING
        self._pause = 0

    def solve_stage(self, equation: StageEquation, guess: Array, out: Array, kind: object) -> None:
        """Write the solution to the point `out`. `guess` holds a state, its I, and its F if that is known."""
        terms = self.matrices.terms
        if terms.implicit is None:
            self.iterations += 1
            terms(equation.t, equation.base + equation.rest, out)
            return
        stage = Stage(equation, terms, guess[2] if terms.explicit and len(guess) > 2 else None)
        try:
            last = self.solve(stage, guess[:2], kind)
        except KrylovFailure:
            self.matrices.note_krylov_failure(stage.t)
            raise
        if stage.beta:
            stage.write(last, out)
        else:  # İ is not in the equation.
            self.matrices.starts(stage.t, last.x[0] - last.update[0], out)

    def _begin(self, equations: Equations, x: Array) -> None:
        super()._begin(equations, x)
        self._best = self.last
        self._secants = _Secants()
        self._damping = 1.0
        self._detours = self._renewals = 0
        self._miss = math.inf
        self.took_detour = False

    def _following(self, now: Iterate, has_converged: bool, ratio: float, theta: float) -> Array | None:
        matrices, equations = self.matrices, self.equations
        matrices.note_ratio(ratio if self.last.size < math.inf else 0.0)
        has_converged = has_converged or (SLOW < ratio < math.inf and self._is_rounding(now))
        if has_converged and not matrices.hides_error(self.matrix, equations, now.x[equations.row]):
            self._best = self.last = now
            return now.x - now.update if self._needs_refinement(now) else None
        self.took_detour |= ratio > SLOW
        if self.last.size < math.inf and ratio < math.inf:
            self._secants.add(self.last, now, self.weights)
        self._choose_start(now, has_converged, ratio)
        if has_converged or self._should_renew(ratio, theta):  # A matrix that hides an error is renewed at once.
            self._renew()
        if self._damping < self._least_damping or self.last.size == math.inf:
            raise StageFailure(NO_CONVERGENCE if now.size < math.inf else NOT_FINITE)
        return self.last.x - self._damping * self._secants.accelerated(self.last.update)

    def _choose_start(self, now: Iterate, has_converged: bool, ratio: float) -> None:
        """Go on from `now` if it is the best so far, or on a detour. Otherwise go back to the best, and damp more."""
        if has_converged or self._best.size == math.inf or now.size < (1 - DECREASE * self._damping) * self._best.size:
            self._best = self.last = now
            self._damping = min(RECOVERY * self._damping, 1.0)
            self._detours = 0
        elif self._damping == 1 and self._detours < DETOURS and ratio < math.inf:
            self.last = now
            self._detours += 1
        else:
            self._secants = self._secants if self.last is self._best else _Secants()
            self.last = self._best
            self._damping /= CUT if ratio < WILD_RATIO else WILD_CUT

    def _should_renew(self, ratio: float, theta: float) -> bool:
        if self._secants.count < min(self._renewals // RENEWALS_A_SECANT, MOST_AWAITED_SECANTS) and ratio != math.inf:
            return False
        return self.matrices.is_too_old(self.matrix, self.equations, self.last, ratio, theta, self.most_iterations)

    def _renew(self) -> None:
        """Take a new matrix at the last iterate, and compute that one's update again."""
        x, g, is_best = self.last.x, self.last.residual, self.last is self._best
        self.matrix = self.matrices.renew(self.equations, x[self.equations.row])
        update = self.equations.inverse(self.matrix)(g)
        if is_best:  # The first weights may have come from a wild update.
            self.weights = self._weights(x - update, self.floor)
        self.last = Iterate(x, g, update, norm(update * self.weights))
        self._best = self.last if is_best else self._best
        self._secants = _Secants()
        self._renewals += 1
        self.is_measured = False

    def _needs_refinement(self, now: Iterate) -> bool:
        """Return whether small components miss their own tolerance, and the last iteration has helped them."""
        self._pause -= 1
        if not self.floor or self._pause > 0:
            return False
        size = np.abs(now.x[self.equations.row])
        if not (small := size < SMALL_SHARE * size.max()).any():
            return False
        before, self._miss = self._miss, norm(small * now.update * self._weights(now.x, 0.0))
        if self._miss > LEAST_MISS and not self._miss < SLOW * before:
            self._pause = REFINEMENT_PAUSE
        return LEAST_MISS < self._miss < SLOW * before

    def _is_rounding(self, now: Iterate) -> bool:
        """Rounding in the largest component can reach all others, but must stay negligible there."""
        change, size = np.abs(now.update * self.equations.scale).max(axis=0), np.abs(now.x[self.equations.row])
        noise, negligible = self.matrices.terms.noise, self.accuracy.negligible
        if change.max() > noise * size.max() or (negligible is not None and (change > noise * size + negligible).any()):
            return False
        if self.floor:
            self.floor = max(self.floor, norm(change) / size.max())
        return True


class _Secants:
    """Anderson acceleration, which makes up for the terms that the Newton matrix leaves out."""

    def __init__(self) -> None:
        self.count = 0
        self._pairs: list[tuple[Array, Array]] = []
        """It holds orthonormal changes of the weighted update, each with its change of ``x − update``."""

    def add(self, before: Iterate, now: Iterate, weights: Array) -> None:
        if not self.count or len(self._pairs) >= min(MOST_SECANTS, now.x.size):
            self._weights = weights
            self._pairs = []
        self.count += 1
        change = now.update - before.update
        first = q, p = change * self._weights, now.x - before.x - change
        for earlier_q, earlier_p in self._pairs:
            share = np.vdot(earlier_q, q)
            q, p = q - share * earlier_q, p - share * earlier_p
        if not norm(q) > LEAST_NEW_SHARE * norm(first[0]):  # It says nothing new, but is more recent.
            q, p = first
            self._pairs = []
        if 0 < (square := np.vdot(q, q)) < math.inf:
            self._pairs.append((q / math.sqrt(square), p / math.sqrt(square)))

    def accelerated(self, update: Array) -> Array:
        return sum((np.vdot(q, update * self._weights) * p for q, p in self._pairs), update)
