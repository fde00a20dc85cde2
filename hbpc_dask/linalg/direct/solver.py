"""Planning the factors of a pattern, and setting up the direct solver."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.machine import memory
from hbpc_dask.functions.compiled.state import PACK
from hbpc_dask.jit.entry import entry
from hbpc_dask.jit.memory import aligned_zeros
from hbpc_dask.jit.structs import address
from hbpc_dask.linalg.direct import unit
from hbpc_dask.linalg.direct.elimination import eliminate, tables
from hbpc_dask.linalg.direct.state import PANEL, Panels
from hbpc_dask.linalg.direct.subtrees import schedule
from hbpc_dask.linalg.pattern import Pattern
from hbpc_dask.linalg.solver import LinearSystem, Solver

MOST_PRODUCTS_AN_ENTRY = 30_000
"""Factors that take more for each entry of the Jacobian cost more than they save, as on over about 40³ cells."""
LEAST_INVERSES, MEMORY_SHARE = 6, 0.4
"""At least so many inverses are kept, and their factors must fit in this share of the memory."""
CYCLES_AN_UNKNOWN = 40
"""A Newton iteration costs about so many beside its solve."""
SOLVES_A_FACTORISATION, SOLVES_OF_CONSTANT_FACTORS = 30, 200
"""Factors usually serve so often."""
SHARING_COST = 1.3
"""A pass over the factors takes so many times as long when several blocks are in the cache."""
CHEAP_FACTORS = 5000
"""Factors of so many cycles an unknown cost about a step."""


class Structure(NamedTuple):
    """What the factors of one pattern look like, and what they cost."""

    is_banded: bool
    is_full: bool
    tables: dict[str, Array]
    factor_cycles: float
    pass_cycles: float


def _structure(pattern: Pattern, copies: int, sides: int) -> Structure | None:
    """None if the factors would cost too much."""
    size, whole = pattern.size // copies, pattern.numbered
    block: Any = whole[:size][:, :size] if copies > 1 else whole
    most_rows = MEMORY_SHARE * memory() / (LEAST_INVERSES * sides * 64)
    found = eliminate(block, most_rows, MOST_PRODUCTS_AN_ENTRY * max(whole.nnz, pattern.size) / sides)
    if found is None:
        return None
    rows, unknowns = len(found.rows), block.shape[0]
    cycles = sides * (found.products / 3 + 150 * unknowns + 10 * block.nnz)
    arrays = tables(found, block, size, sides) | schedule(found.starts, found.rows)
    return Structure(found.is_banded, PANEL * rows > unknowns**2 / 4, arrays, cycles, 12 * rows + 20 * unknowns)


class Factors(Solver):
    has_single = True

    @classmethod
    def offer(cls, system: LinearSystem, best: Solver | None) -> Solver | None:
        if system.pattern is None:
            return None
        copies, sides = system.pattern.symmetries(system.constant, system.mass_entries)
        structure = system.pattern.remembered(_structure, copies, sides)
        return structure and cls(system, structure, copies, sides)

    def __init__(self, system: LinearSystem, structure: Structure, copies: int, sides: int) -> None:
        is_cheap, size = structure.factor_cycles < CHEAP_FACTORS * system.size, system.size // copies
        super().__init__(system, is_direct=True, is_cheap=is_cheap, pivots=np.zeros(size), n_pivots=size)
        self.structure, self._copies, arrays = structure, copies, structure.tables
        self.name = "dense LU" if structure.is_full else "banded sparse LU" if structure.is_banded else "sparse LU"
        self.is_banded = structure.is_banded
        self.inverse_bytes = 32 * sides * len(arrays["rows"])
        iteration = copies * structure.pass_cycles / PANEL + CYCLES_AN_UNKNOWN * system.size
        self.renewal_cost = structure.factor_cycles / iteration
        count = len(arrays["starts"]) - 1
        self._works = [aligned_zeros(PANEL * (count + 2) + len(arrays["gathers"]), 2 * PANEL)]
        self.panels = panels = Panels(**arrays, n_others=len(arrays["others"]), n_phases=len(arrays["phases"]) - 1)
        panels.set(
            team=system.team.address, size=size, copies=copies, count=count, sides=sides, mass=system.mass_entries
        )
        panels.set(diagonals=aligned_zeros(PANEL * sides * count, 2 * PANEL), pivots=np.zeros(PANEL * count))
        panels.set(sources=np.zeros(PANEL, np.int64), targets=np.zeros(PANEL, np.int64), scales=np.ones(PANEL))
        panels.set(work=self._works[0], second_row=8 * PACK * system.n)
        self.struct.set(content=panels)

    def allocate(self, count: int, entries: Array) -> None:
        storage = aligned_zeros(count, int(self.inverse_bytes) // 4)  # There is room for float64.
        self.panels.set(storage=storage, stride=storage[0].nbytes)

    def load(self, is_single: bool) -> None:
        self._works[0][:] = 0
        self.struct.entry = entry(unit(is_single)).address

    def expect(self, blocks: int) -> None:
        """Each thread factorises in a vector of its own."""
        self._works += [aligned_zeros(*self._works[0].shape) for _ in range(self.system.team.most - len(self._works))]
        addresses = np.array([address(work) for work in self._works])
        self.panels.set(scratches=addresses, taken=np.zeros_like(addresses))

    def cycles(self, blocks: int) -> float:
        if self.structure.is_banded:  # Such factors cost only a few iterations, and nothing competes with them.
            return 0.0
        uses = SOLVES_A_FACTORISATION if self.system.constant is None else SOLVES_OF_CONSTANT_FACTORS
        passes = math.ceil(blocks * self._copies / PANEL) / blocks * (1 if blocks == 1 else SHARING_COST)
        return passes * self.structure.pass_cycles + self.structure.factor_cycles / uses
