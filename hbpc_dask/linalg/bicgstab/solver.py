"""Setting up BiCGSTAB, which serves wherever no other solver does."""

from __future__ import annotations

from hbpc_dask.functions.compiled.state import PACK, Pair
from hbpc_dask.jit.entry import entry
from hbpc_dask.jit.memory import aligned_zeros
from hbpc_dask.jit.structs import Struct
from hbpc_dask.linalg.bicgstab import UNIT
from hbpc_dask.linalg.solver import LinearSystem, Solver

SHARE = 1.5e-2
"""The iteration leaves this share of the solution as its error. Tuned."""
FIXED_LIMIT, ADAPTIVE_LIMIT = 5000, 300
"""A solve takes at most so many iterations. An adaptive step that needs more is better made shorter. Chosen."""
VECTORS = 5


class Krylov(Struct):
    n: int  # The packs in a row.
    vectors: Pair  # The iteration's own, each with the a and the b of shifts.py as its two rows.
    most_iterations: int  # A solve fails after so many.


class Bicgstab(Solver):
    name, keeps_inverses = "Krylov iteration", False

    @classmethod
    def offer(cls, system: LinearSystem, best: Solver | None) -> Solver:
        return cls(system, least_rate=SHARE, keeps_totals=False)

    def load(self, is_single: bool) -> None:
        n, most = self.system.n, ADAPTIVE_LIMIT if self.system.is_adaptive else FIXED_LIMIT
        content = Krylov(n=n, vectors=aligned_zeros(2 * VECTORS * n, PACK), most_iterations=most)
        self.struct.set(entry=entry(UNIT).address, content=content)
