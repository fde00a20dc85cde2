"""The four terms of a state: I, F and their total time derivatives."""

from __future__ import annotations

import numpy as np

from hbpc_dask._checks import Array
from hbpc_dask._problem import Problem
from hbpc_dask.kernels.derivatives import Part
from hbpc_dask.kernels.factorize import mass_solver
from hbpc_dask.kernels.protocol import F_DOT, I_DOT, ROWS, F, I, Y


class Terms:
    """Evaluates points. With a mass matrix M, every term has M⁻¹ applied."""

    def __init__(self, problem: Problem) -> None:
        self.implicit = Part(problem, "implicit") if problem.implicit else None
        self.explicit = Part(problem, "explicit") if problem.explicit else None
        self.h = 0.0
        """The step size, from which differences take their spacing."""
        self.is_verified = False
        self._unmass = mass_solver(problem)

    def __call__(self, t: float, y: Array, out: Array | None = None) -> Array:
        point = np.empty((ROWS, y.size)) if out is None else out
        implicit, explicit, unmass = self.implicit, self.explicit, self._unmass
        point[Y] = y
        if implicit:
            stiff = implicit.f(t, y)
        point[I] = unmass(stiff) if implicit else 0.0
        if explicit:
            mild = explicit.f(t, y)
        velocity = np.add(point[I], unmass(mild) if explicit else 0.0, out=point[F])
        point[I_DOT] = unmass(implicit.total_derivative(t, y, stiff, velocity, self.h)) if implicit else 0.0
        mild_dot = unmass(explicit.total_derivative(t, y, mild, velocity, self.h)) if explicit else 0.0
        np.add(point[I_DOT], mild_dot, out=point[F_DOT])
        return point

    @np.errstate(all="ignore")
    def at_start(self, t: float, y: Array, h: float) -> Array:
        """A point from which steps of about size h begin."""
        self.h = h
        self.verify(t, y)
        return self(t, y)

    def verify(self, t: float, y: Array) -> bool:
        """Whether the derivatives at (t, y) were right. If not, they are from now on."""
        verdicts = [part.verify(t, y, self.h) for part in (self.implicit, self.explicit) if part]
        self.is_verified = True
        return all(verdicts)

    @property
    def ways(self) -> str:
        return ", ".join(part.way for part in (self.implicit, self.explicit) if part)

    @property
    def noise(self) -> float:
        """About the relative size of an update that rounding alone can cause."""
        parts = [part for part in (self.implicit, self.explicit) if part and not part.dot]
        return 1e-10 if any(part.way == "differences" for part in parts) else 1e-12
