"""Setting up the engine's linear algebra: factors, Chebyshev or Krylov iteration, or a solver in Python."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.engine.state import address, aligned_zeros
from hbpc_dask.engine.units import solver_key
from hbpc_dask.functions import supplied as aids
from hbpc_dask.functions.differences import scattered
from hbpc_dask.jit.entry import entry
from hbpc_dask.jit.threads.team import Team
from hbpc_dask.linalg.chebyshev.segments import Segments
from hbpc_dask.linalg.in_python.jacobians import CalledMatrices
from hbpc_dask.linalg.interface import (
    BATCH,
    CALLED_BACK,
    CHEBYSHEV,
    FACTOR_SET,
    FACTORS,
    KRYLOV,
    MOST_DEGREE,
    PACK,
    PANELS,
    SEGMENT,
    SEGMENTS,
    TILE,
)
from hbpc_dask.linalg.linear_part import LinearPart
from hbpc_dask.linalg.pattern import LEAST_SETS, MOST_SETS, SET_BYTES, Pattern, Plan, traced_pattern
from hbpc_dask.tracing.looped import LoopedCode

DRIFT_A_COST, LEAST_DRIFT, MOST_DRIFT = 0.01, 0.02, 0.25
"""The drift at which a Jacobian is renewed grows with what that costs, in Newton iterations."""
CALLS_AN_ITERATION, CYCLES_AN_UNKNOWN = 3, 40
"""What a Newton iteration costs beside its solve."""
SOLVES_A_FACTORISATION, SOLVES_OF_CONSTANT_FACTORS = 30, 200
CHEBYSHEV_FAVOUR = 1.3
"""It takes no memory for factors, and blocks that do not overlap stay in the cache."""
CHEBYSHEV_IN_DOUBLE = 3
"""So many times as much does float64 cost it, compared with a pass over the factors."""
ADAPTIVE_SHARE, FIXED_SHARE = 0.03, 1e-7
"""What Chebyshev iteration leaves of an error. Fixed steps are solved to rounding."""
CHEAP_FACTORS = 5000
"""Factors of so many cycles an unknown cost about a step. They may screen a set that is inverted by iteration."""
MOST_LEFT_OUT = 0.3
"""The drift at which a linear part gives way to the whole Jacobian."""


def point_to(struct: Any, kept: list[Any], **arrays: Array) -> None:
    """The arrays live as long as `kept`."""
    kept += arrays.values()
    for name, array in arrays.items():
        assert array.flags.c_contiguous
        struct[name] = address(array)


class Algebra:
    """Fills in its part of a SYSTEM. Memory that is never written to is never taken, such as unused factors."""

    def __init__(self, system: Any, size: int, n: int, levels: int, team: Team, *, is_single: bool) -> None:
        """For rows of n packs. With `levels`, each of them has a set of its own."""
        self._system, self._size, self._n, self._levels, self._is_single = system, size, n, levels, is_single
        self._team, self._kept = team, list[Any]()
        self.sets, self.name = np.zeros(BATCH, FACTOR_SET), "Krylov iteration"
        self._plan: Plan | None = None
        self._segments: Segments | None = None
        self._blocks = 1
        for field in ("panels", "segments", "sets", "probes", "has_aid", "overlaps", "may_overlap", "is_single"):
            system[field] = 0
        system["is_linear_part"] = system["wants_whole"] = system["tried_stiffness"] = system["cleared_up_to"] = 0
        system["solver"], system["most_drift"] = KRYLOV, 1.0

    def for_trace(self, code: LoopedCode, constant: Array | None) -> None:
        """A linear part gives its Jacobian's `constant` entries."""
        if code.jacobian is not None:
            self._invert_natively(traced_pattern(code), constant, None, 0.0)
            point_to(self._system, self._kept, entries=code.jacobian.entries)

    def for_linear_part(self, code: LoopedCode, part: LinearPart) -> None:
        """The sets invert the part, and their drift is measured on the whole Jacobian."""
        assert code.jacobian is not None
        self._invert_natively(part.pattern, part.entries, None, 0.0)
        system, whole = self._system, traced_pattern(code)
        point_to(system, self._kept, starts=whole.starts, columns=whole.columns, entries=code.jacobian.entries)
        point_to(system, self._kept, mirrored=whole.mirrored)
        point_to(system, self._kept, present=part.in_whole.copy())
        self._kept.append(part)
        self.sets["entries"] = address(part.in_whole)
        system["is_linear_part"], system["most_drift"] = 1, MOST_LEFT_OUT

    def for_callbacks(self, called: CalledMatrices) -> None:
        form, system, jacobian = called.set_up(), self._system, called.jacobian
        aid, constant = aids.first_aid(jacobian), called.entries if called.algebra.is_constant else None
        if form == "operator" and aid is None:
            return
        system["probes"] = not jacobian.is_exact or aid in ("linear_solver", "preconditioner")
        system["has_aid"], cost = aid is not None, jacobian.calls / CALLS_AN_ITERATION
        self._is_single &= not system["probes"] and called.mass is None
        if called.pattern is not None:
            self._invert_natively(called.pattern, constant, called.mass, cost)
        else:
            self.name, system["solver"] = called.algebra.name(), CALLED_BACK
            self._make_sets(np.array([0, 1]), constant, LEAST_SETS, cost + math.sqrt(self._size) / 3)
        called.present, called.kept_entries = self._present, self._entries
        probe = aligned_zeros(self._n, PACK)
        probe.reshape(-1)[: self._size] = scattered(self._size)
        point_to(system, self._kept, entries=np.arange(len(self._present), dtype=np.uint32), scattered=probe)
        point_to(system, self._kept, jacobian_values=called.entries)

    def _invert_natively(self, pattern: Pattern, constant: Array | None, mass: Array | None, cost: float) -> None:
        system, self._plan = self._system, pattern.factors(constant, mass)
        is_banded = (plan := self._plan) and plan.ordering == "banded"  # Such factors cost only a few iterations.
        self._segments = segments = pattern.segments(constant) if mass is None and not is_banded else None
        if not plan and not segments:
            return
        packs = (plan.packs if plan else 0), (segments.packs if segments else 0)
        if plan:
            cost += plan.factor_cycles / (plan.copies * plan.pass_cycles / BATCH + CYCLES_AN_UNKNOWN * self._size)
        count = min(max(SET_BYTES // max(32 * packs[0], 4 * SEGMENT * packs[1]), LEAST_SETS), MOST_SETS)
        self._make_sets(pattern.starts, constant, count, cost)
        point_to(system, self._kept, columns=pattern.columns, sizes=np.ones(len(pattern.starts)))
        point_to(system, self._kept, mirrored=pattern.mirrored, row_figures=np.zeros(2 * len(pattern.starts)))
        system["has_cheap_factors"] = plan is not None and plan.factor_cycles < CHEAP_FACTORS * self._size
        self._give_each_set("factors", 8 * packs[0])
        self._give_each_set("table", SEGMENT * packs[1])
        system["solver"] = FACTORS if plan else CHEBYSHEV
        if plan:
            self._make_panels(plan, mass)
        if segments:
            self._make_segments(segments, pattern)
        self.name = " or ".join(filter(None, [plan.name if plan else self.name, segments and "Chebyshev iteration"]))
        self.set_precision(self._is_single)

    def _make_sets(self, starts: Array, constant: Array | None, count: int, cost: float) -> None:
        system, count = self._system, self._levels or count
        self.sets = np.zeros(count + BATCH, FACTOR_SET)
        self._present = np.zeros(starts[-1]) if constant is None else constant.copy()
        self._entries = self._give_each_set("entries", starts[-1] if constant is None else 1)
        point_to(system, self._kept, starts=starts, present=self._present, inverted=self._present, sets=self.sets)
        system["rows"], system["n_sets"], system["is_linear"] = len(starts) - 1, count, constant is not None
        system["most_drift"] = min(max(DRIFT_A_COST * cost, LEAST_DRIFT), MOST_DRIFT)

    def _give_each_set(self, field: str, count: int) -> Array:
        """So many floats."""
        rows = aligned_zeros(len(self.sets), count + -count % 8)
        self._kept.append(rows)
        self.sets[field] = address(rows) + rows[0].nbytes * np.arange(len(rows))
        return rows

    def _make_panels(self, plan: Plan, mass: Array | None) -> None:
        panels, count = np.zeros(1, PANELS), len(plan.tables["starts"]) - 1
        items = {"sources": np.zeros(BATCH, np.int64), "targets": np.zeros(BATCH, np.int64), "scales": np.ones(BATCH)}
        work = aligned_zeros(PACK * (count + 2) + len(plan.tables["gathers"]), 2 * PACK)
        diagonals, self._panels, self._works = aligned_zeros(PACK * plan.sides * count, 2 * PACK), panels, [work]
        panels["team"], panels["n_phases"] = self._team.address, len(plan.tables["phases"]) - 1
        masses = {} if mass is None else {"mass": mass}
        point_to(panels[0], self._kept, **plan.tables, **items, **masses, work=work, diagonals=diagonals)
        point_to(panels[0], self._kept, pivots=np.zeros(PACK * count))
        panels["count"], panels["size"], panels["sides"] = count, self._size // plan.copies, plan.sides
        panels["n_others"], panels["second_row"] = len(plan.tables["others"]), 8 * PACK * self._n
        point_to(self._system, self._kept, panels=panels)
        self._system["copies"] = plan.copies

    def _make_segments(self, segments: Segments, pattern: Pattern) -> None:
        self._iteration = f = np.zeros(1, SEGMENTS)
        groups, system = len(segments.tables["bounds"]) - 1, self._system
        scratch: dict[str, Array] = {"skew": np.zeros(self._size), "powers": np.zeros(4 * MOST_DEGREE + 8)}
        matrix: dict[str, Array] = {"starts": pattern.starts, "columns": pattern.columns, "entries": self._present}
        tables = {"values": self._present, "mirrored": pattern.mirrored} | segments.tables
        point_to(f[0], self._kept, **tables, **scratch, **matrix)
        f["n_values"] = len(tables["values"])
        f["size"], f["groups"], f["second_row"] = self._size, groups, 8 * PACK * self._n
        f["team"], f["is_lopsided"] = self._team.address, pattern.mirrored.min() < 0
        f["is_constant"], f["low"] = system["is_linear"], math.inf
        f["share"] = ADAPTIVE_SHARE if system["is_adaptive"] else FIXED_SHARE
        point_to(system, self._kept, segments=f)

    def set_precision(self, is_single: bool) -> None:
        system = self._system
        system["is_single"], system["wants_double"], self.sets["used"] = is_single, 0, 0
        if self._plan:
            self._works[0][:] = 0
            system["panels_entry"] = entry(*solver_key("panels", is_single)).address
        if self._segments:
            system["segments_entry"] = entry(*solver_key("chebyshev", is_single)).address
            row = self._iteration["groups"][0] + 2 * TILE + 1
            point_to(self._iteration[0], self._kept, work=aligned_zeros(6 * row, SEGMENT))
            if self._is_single and not is_single:  # Their zeros lie elsewhere now.
                self._give_each_set("table", SEGMENT * self._segments.packs)
        self.expect_blocks(self._blocks)
        self.expect_threads()

    def expect_threads(self) -> None:
        """Each of the team's factorises in a vector of its own."""
        if self._plan:
            self._works += [aligned_zeros(*self._works[0].shape) for _ in range(self._team.most - len(self._works))]
            addresses = np.array([address(work) for work in self._works])
            point_to(self._panels[0], self._kept, scratches=addresses, taken=np.zeros_like(addresses))

    def expect_blocks(self, blocks: int) -> None:
        """So many can share a pass over the factors, against which Chebyshev iteration is weighed."""
        self._blocks, plan, system = blocks, self._plan, self._system
        system["may_overlap"] = blocks > 1 and not self._levels
        if self._segments:
            degree = math.inf
            if plan:
                uses = SOLVES_OF_CONSTANT_FACTORS if system["is_linear"] else SOLVES_A_FACTORISATION
                passes = math.ceil(blocks * plan.copies / BATCH) / blocks * (1 if blocks == 1 else 1.3)
                degree = (passes * plan.pass_cycles + plan.factor_cycles / uses) / self._segments.cycles
                degree /= 1 if system["is_single"] else CHEBYSHEV_IN_DOUBLE
            self._iteration["most_degree"] = min(degree * CHEBYSHEV_FAVOUR, MOST_DEGREE)
