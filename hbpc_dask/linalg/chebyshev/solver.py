"""Setting up Chebyshev iteration, which takes the step sizes for which its degree is low enough to pay."""

from __future__ import annotations

import math

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.functions.compiled.state import PACK
from hbpc_dask.jit.entry import entry
from hbpc_dask.jit.memory import aligned_zeros
from hbpc_dask.jit.structs import address
from hbpc_dask.linalg.chebyshev import SEGMENT, unit
from hbpc_dask.linalg.chebyshev.segments import Cut, cut_into_segments
from hbpc_dask.linalg.chebyshev.state import MOST_DEGREE, TILE, Polynomial, Segments
from hbpc_dask.linalg.solver import LinearSystem, Solver
from hbpc_dask.method.newton_tuning import CHEBYSHEV_DRIFT

ADAPTIVE_SHARE, FIXED_SHARE = 0.03, 1e-7
"""A solve leaves this share of an error. The first is tuned, and fixed steps are solved to rounding."""
FAVOUR = 1.3
"""It may cost so many times as much as factors, since it takes no memory for those, and stays in the cache."""
COST_IN_DOUBLE = 3
"""float64 slows it so many times as much as it slows a pass over the factors."""


class Chebyshev(Solver):
    name, has_single = "Chebyshev iteration", True

    @classmethod
    def offer(cls, system: LinearSystem, best: Solver | None) -> Solver | None:
        if system.pattern is None or system.mass is not None or best is None or not best.cycles(1):
            return None
        cut = cut_into_segments(system.pattern, system.constant)
        return cut and cls(system, cut, best)

    def __init__(self, system: LinearSystem, cut: Cut, fallback: Solver) -> None:
        super().__init__(system, most_drift=CHEBYSHEV_DRIFT, rounding_grows=True)
        self.cut, self.inverse_bytes = cut, 4 * SEGMENT * cut.packs
        self.fallback: Solver = fallback

    def allocate(self, count: int, entries: Array) -> None:
        system, pattern, arrays = self.system, self.system.pattern, {"values": entries} | self.cut.tables
        assert pattern is not None
        self._polynomials = (Polynomial * count)()
        self._segments = f = Segments(**arrays, n_values=len(arrays["values"]), groups=len(arrays["bounds"]) - 1)
        f.set(starts=pattern.starts, columns=pattern.columns, entries=entries, is_constant=system.constant is not None)
        f.set(mirrored=pattern.mirrored, is_lopsided=pattern.mirrored.min() < 0, low=math.inf)
        f.set(team=system.team.address, size=system.size, second_row=8 * PACK * system.n, polynomials=self._polynomials)
        f.set(skew=np.zeros(system.size), powers=np.zeros(4 * MOST_DEGREE + 8))
        self.struct.set(content=f.set(share=ADAPTIVE_SHARE if system.is_adaptive else FIXED_SHARE))

    def load(self, is_single: bool) -> None:
        """The tables are new, since their zeros lie elsewhere in another precision."""
        self._tables, self._is_single = aligned_zeros(len(self._polynomials), SEGMENT * self.cut.packs), is_single
        for polynomial, table in zip(self._polynomials, self._tables, strict=True):
            polynomial.table = address(table)
        self._segments.set(work=aligned_zeros(6 * (self._segments.groups + 2 * TILE + 1), SEGMENT))
        self.struct.entry = entry(unit(is_single)).address

    def expect(self, blocks: int) -> None:
        degree = self.fallback.cycles(blocks) / self.cut.cycles / (1 if self._is_single else COST_IN_DOUBLE)
        self._segments.most_degree = min(degree * FAVOUR, MOST_DEGREE)
