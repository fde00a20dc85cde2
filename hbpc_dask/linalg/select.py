"""Choosing a kernel's linear solvers, and giving them their inverses and their Jacobian."""

from __future__ import annotations

from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import has_constraints
from hbpc_dask.functions.compiled.state import PACK
from hbpc_dask.functions.differences import scattered
from hbpc_dask.functions.supplied import first_suspect
from hbpc_dask.jit.memory import aligned_zeros
from hbpc_dask.jit.structs import address
from hbpc_dask.linalg.bicgstab.solver import Bicgstab
from hbpc_dask.linalg.chebyshev.solver import Chebyshev
from hbpc_dask.linalg.direct.solver import LEAST_INVERSES, Factors
from hbpc_dask.linalg.in_python.jacobians import CalledJacobian
from hbpc_dask.linalg.in_python.solver import InPython
from hbpc_dask.linalg.interface import BATCH, Algebra, Inverse
from hbpc_dask.linalg.linear_part import LinearPart
from hbpc_dask.linalg.pattern import Pattern, traced_pattern, with_mass
from hbpc_dask.linalg.solver import LinearSystem, Solver
from hbpc_dask.method import newton_tuning as tuning
from hbpc_dask.tracing.looped import Looped

SOLVERS: tuple[type[Solver], ...] = Bicgstab, InPython, Factors, Chebyshev
"""Each goes before the earlier ones wherever it offers to. The first always does."""

MOST_INVERSES, INVERSE_BYTES = 16, 1 << 27
"""More than the least number are kept if they fit in so many bytes."""
SCREENED_COST = 2
"""A DAE's matrix is seldom dominant, so screening a new inverse for growing modes takes a second factorisation."""


class Selection:
    """The solvers for one Jacobian, and their `Algebra`. Memory that is never written to is never taken."""

    def __init__(self, system: LinearSystem, levels: int, may_be_single: bool) -> None:
        """It starts as that of a problem without an implicit part. With `levels`, each has an inverse of its own."""
        self._system, self._levels, self._may_be_single = (
            system,
            levels,
            may_be_single and not levels and not system.mass,
        )
        self.struct, self.solvers = Algebra(most_drift=1.0, by_level=levels), list[Solver]()
        self._inverses: Any = (Inverse * BATCH)()

    @property
    def name(self) -> str:
        return " or ".join(solver.name for solver in reversed(self.solvers)) or "none"

    @property
    def shares_solves(self) -> bool:
        return bool(self.solvers) and self.solvers[0].struct.is_direct

    def spare(self, block: int) -> int:
        """The address of that block's own inverse."""
        return address(self._inverses[block - BATCH])

    def for_trace(self, looped: Looped, constant: Array | None) -> None:
        """A linear problem gives its Jacobian's `constant` entries."""
        if (jacobian := looped.code.jacobian) is None:
            self._choose(self._system, 0.0)
            return
        pattern, places = traced_pattern(looped.code), jacobian.entries
        if self._system.mass:
            pattern, numbers = pattern.remembered(with_mass, self._system.mass)
            places = np.append(places, places.dtype.type(looped.code.layout.numbers))[numbers]  # The first number is 0.
            constant = None if constant is None else np.append(constant, 0.0)[numbers]
        self._choose(self._system._replace(pattern=pattern, constant=constant), 0.0)
        self.struct.set(values=looped.memories[0], places=places)

    def for_linear_part(self, looped: Looped, part: LinearPart) -> None:
        """The part is inverted, and the drift is measured on the whole Jacobian."""
        assert looped.code.jacobian is not None
        self._choose(self._system._replace(pattern=part.pattern, constant=part.entries), 0.0)
        self._describe(traced_pattern(looped.code))
        self.struct.set(values=looped.memories[0], places=looped.code.jacobian.entries, present=part.in_whole.copy())
        self.struct.set(is_linear_part=True, most_drift=tuning.LINEAR_PART_DRIFT)
        self._entries = part.in_whole
        for inverse in self._inverses:
            inverse.entries = address(part.in_whole)

    def for_callbacks(self, called: CalledJacobian) -> None:
        is_operator, jacobian = called.set_up(), called.jacobian
        suspect, constant = first_suspect(jacobian), called.entries if called.algebra.is_constant else None
        if is_operator and suspect is None and not has_constraints(jacobian.problem):
            self._choose(self._system, 0.0)
            return
        probes = not jacobian.is_exact or suspect in ("linear_solver", "preconditioner")
        self._may_be_single &= not probes
        system = self._system._replace(pattern=called.pattern, constant=constant, called=called)
        has_shortcut = system.is_adaptive and jacobian.part.derivative_method != "traced"
        self._choose(system, jacobian.calls / (tuning.CALLS_A_SHORTCUT if has_shortcut else tuning.CALLS_AN_ITERATION))
        probe = aligned_zeros(system.n, PACK)
        probe.reshape(-1)[: system.size] = scattered(system.size)
        self.struct.set(probes=probes, has_supplied=suspect is not None, scattered=probe, misleads=called.complaint())
        self.struct.set(values=called.entries, places=np.arange(len(called.entries), dtype=np.uint32))

    def _choose(self, system: LinearSystem, jacobian_cost: float) -> None:
        solver = None
        for kind in SOLVERS:
            solver = kind.offer(system, solver) or solver
        while solver:
            self.solvers.append(solver)
            solver.struct.set(fallback=solver.fallback and solver.fallback.struct)
            solver = solver.fallback
        direct = next((each.struct for each in self.solvers if each.struct.is_direct), None)
        self.struct.set(solver=self.solvers[0].struct, direct=direct, mass=system.mass_entries)
        if self.solvers[0].keeps_inverses:
            self._keep_inverses(system, jacobian_cost + sum(each.renewal_cost for each in self.solvers))
        self.set_precision(self._may_be_single and self.solvers[0].has_single)

    def _keep_inverses(self, system: LinearSystem, renewal_cost: float) -> None:
        """Without a pattern, the one entry is the number by which Python knows a Jacobian."""
        fitting = int(INVERSE_BYTES // max(each.inverse_bytes for each in self.solvers))
        count = self._levels or min(max(fitting, LEAST_INVERSES), MOST_INVERSES)
        length = len(system.pattern.columns) if system.pattern else 1
        present = np.zeros(length) if system.constant is None else system.constant.copy()
        self._entries = aligned_zeros(count + BATCH, length + -length % 8 if system.constant is None else 8)
        self._inverses = (Inverse * (count + BATCH))()
        for number, (inverse, entries) in enumerate(zip(self._inverses, self._entries, strict=True)):
            inverse.number, inverse.entries = number, address(entries)
        renewal_cost *= SCREENED_COST if system.mass and system.mass.is_singular else 1
        most_drift = min(max(tuning.DRIFT_A_COST * renewal_cost, tuning.LEAST_DRIFT), tuning.MOST_DRIFT)
        self.struct.set(inverses=self._inverses, n_inverses=count, most_drift=most_drift)
        self.struct.set(present=present, inverted=present, is_constant=system.constant is not None)
        self.struct.set(starts=np.array([0, 1]), rows=1)
        if system.pattern:
            self._describe(system.pattern)
        for solver in self.solvers:
            solver.allocate(count + BATCH, present)

    def _describe(self, pattern: Pattern) -> None:
        rows = len(pattern.starts) - 1
        self.struct.set(has_entries=True, rows=rows, starts=pattern.starts, columns=pattern.columns)
        self.struct.set(mirrored=pattern.mirrored, sizes=np.ones(rows), row_figures=np.zeros(2 * rows))
        if (mass := self._system.mass) and mass.is_singular:
            self.struct.set(is_constraint=np.bincount(mass.real_constraints, minlength=rows))

    def set_precision(self, is_single: bool) -> None:
        self.struct.is_single = is_single
        for inverse in self._inverses:
            inverse.used = 0
        for solver in self.solvers:
            solver.load(is_single)

    def expect(self, blocks: int) -> None:
        """So many blocks are computed at once, by all threads that the team has. It must follow any other change."""
        self.struct.may_overlap = blocks > 1 and not self._levels
        for solver in self.solvers:
            solver.expect(blocks)
