"""Python's side of a linear solver: when it offers to serve, and how it is set up. See interface.py."""

from __future__ import annotations

import math
from typing import NamedTuple

from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Mass
from hbpc_dask.jit.threads.team import Team
from hbpc_dask.linalg.in_python.jacobians import CalledJacobian
from hbpc_dask.linalg.interface import LinearSolver
from hbpc_dask.linalg.pattern import Pattern, mass_entries


class LinearSystem(NamedTuple):
    """What a solver is told when it is chosen."""

    size: int
    n: int
    """The packs in a row."""
    team: Team
    is_adaptive: bool
    pattern: Pattern | None = None
    """None if the Jacobian's entries are not at hand."""
    constant: Array | None = None
    """The entries, if they never change."""
    mass: Mass | None = None
    called: CalledJacobian | None = None
    """It is there if Python has the Jacobian and can invert the matrix."""

    @property
    def mass_entries(self) -> Array | None:
        """Those of M − 1, in the pattern."""
        return self.pattern.remembered(mass_entries, self.mass) if self.pattern and self.mass else None


class Solver:
    """Python's side of a linear solver. It keeps the solver's memory alive."""

    name: str
    fallback: Solver | None = None
    keeps_inverses = True
    inverse_bytes = 0.0
    renewal_cost = 0.0
    """In Newton iterations."""
    is_banded = False
    has_single = False
    """Whether it can solve in float32. The first solver decides for its fallbacks too. Newton's iteration takes float32
    as the sign of mild stiffness, and saves some work by that: see `is_mild` in single.py."""

    def __init__(self, system: LinearSystem, **traits: object) -> None:
        self.system, self.struct = system, LinearSolver(most_drift=math.inf, keeps_totals=True).set(**traits)

    @classmethod
    def offer(cls, system: LinearSystem, best: Solver | None) -> Solver | None:
        """A solver that should go before the `best` one so far, or None."""
        raise NotImplementedError

    def allocate(self, count: int, entries: Array) -> None:
        """Make room for so many inverses. `entries` are those that SETUP will be given."""

    def load(self, is_single: bool) -> None:
        """Set the struct's entry for this precision. No inverse from before is used again."""
        raise NotImplementedError

    def expect(self, blocks: int) -> None:
        """From now on so many blocks are computed at once, by all threads that the team has."""

    def cycles(self, blocks: int) -> float:
        """What a solve costs, with its share of a SETUP. Timing it would make results depend on the machine."""
        return math.inf
