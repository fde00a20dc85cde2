"""The four couplings, as data. Every backend and grain reads them from here."""

from __future__ import annotations

import dataclasses
import math

ALL = 1 << 30
"""More levels than any method has."""


@dataclasses.dataclass(frozen=True)
class Coupling:
    """Where a block takes its base from, and what its quadrature is evaluated on.

    Block (n, k) has two inputs: the stages of (n, k − 1), and the last stage of (n − 1, source(k)).
    """

    predictor_reach: int
    """How many levels above itself the predictor finds its base."""
    corrector_reach: int
    """The same for a corrector."""
    gauss_seidel: bool
    """Whether the quadrature uses this level's own stages as soon as they exist."""
    order_gain: int | None
    """Level k has order k + order_gain; None if corrections gain nothing."""

    def source(self, level: int, k_max: int) -> int:
        return min(level + (self.corrector_reach if level else self.predictor_reach), k_max)

    def levels_per_worker(self, k_max: int) -> int:
        """How many neighbouring levels can never run at once, and so may as well share a worker."""
        return min(self.corrector_reach, k_max) + 1

    def useful_workers(self, k_max: int) -> int:
        return math.ceil((k_max + 1) / self.levels_per_worker(k_max))

    def critical_path(self, n_steps: int, k_max: int) -> int:
        """The number of blocks in the graph's longest chain."""
        period = max(self.source(k, k_max) - k for k in range(min(k_max, 1) + 1)) + 1
        return period * (n_steps - 1) + k_max + 1

    def best_speedup(self, n_steps: int, k_max: int) -> float:
        return n_steps * (k_max + 1) / self.critical_path(n_steps, k_max)

    def level_order(self, level: int, k_max: int, order: int) -> int:
        if self.order_gain is None or k_max == 0:
            return 2
        return min(min(level, k_max - 1) + self.order_gain, order)


COUPLINGS = {
    "ho": Coupling(predictor_reach=0, corrector_reach=1, gauss_seidel=False, order_gain=2),
    "star": Coupling(predictor_reach=1, corrector_reach=1, gauss_seidel=True, order_gain=3),
    "original": Coupling(predictor_reach=ALL, corrector_reach=ALL, gauss_seidel=False, order_gain=3),
    "lo": Coupling(predictor_reach=0, corrector_reach=0, gauss_seidel=False, order_gain=None),
}
