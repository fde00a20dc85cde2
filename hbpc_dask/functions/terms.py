"""The four terms of a state: I, F and their total time derivatives."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, mass_of
from hbpc_dask.functions.derivatives import Part
from hbpc_dask.functions.traced import TracedPart
from hbpc_dask.method.point import F_DOT, I_DOT, ROWS, F, I, Y
from hbpc_dask.method.stages.protocol import EPS
from hbpc_dask.tracing.looped import Looped
from hbpc_dask.tracing.program import HIDDEN, Trace
from hbpc_dask.tracing.transforms.rolling import rolled


class Terms:
    """Evaluates the functions. With a mass matrix their I and İ are not a point's, as method/stages/start.py says."""

    def __init__(self, problem: Problem, breakpoints: Sequence[float] | Array = (), trace: Trace | None = None) -> None:
        make = Part if trace is None else functools.partial(TracedPart, code=Looped(trace))
        self.implicit: Part | None = make(problem, "implicit", breakpoints) if problem.implicit else None
        self.explicit: Part | None = make(problem, "explicit", breakpoints) if problem.explicit else None
        self.parts = [part for part in (self.implicit, self.explicit) if part]
        self.may_switch = trace is None or bool(rolled(trace.program).switches[1])
        self.is_verified = False
        self.mass = mass_of(problem)
        self._reduced = (
            self.implicit.code if isinstance(self.implicit, TracedPart) and trace and trace.reduction else None
        )

    def times_mass(self, rows: Array) -> Array:
        """M times one row, or times each of several."""
        return rows if self.mass is None else np.ascontiguousarray((self.mass.real @ rows.T).T)

    def hidden(self, t: float, y: Array) -> list[Array]:
        """The values of the constraints that have been differentiated, as `HIDDEN` describes them; or nothing."""
        return [self._reduced.value(name, t, y) for name in HIDDEN] if self._reduced else []

    def expect_steps(self, h: float) -> None:
        for part in self.parts:
            part.h = h

    def __call__(self, t: float, y: Array, out: Array | None = None) -> Array:
        """The point of the state y."""
        point = np.empty((ROWS, y.size)) if out is None else out
        point[Y] = y
        point[I], point[I_DOT] = self.implicit_terms(t, y, None) if self.implicit else (0.0, 0.0)
        self.add_explicit(t, point)
        return point

    def implicit_terms(self, t: float, y: Array, w: Array | None, velocity: Array | None = None) -> tuple[Array, Array]:
        """I, and its derivative along the `velocity` w + E. By default w is I."""
        assert self.implicit is not None
        value = self.implicit.f(t, y)
        w = value if w is None else w
        if velocity is None:
            velocity = w + self.explicit.f(t, y) if self.explicit else w
        return value, self.implicit.total_derivative(t, y, value, velocity, lambda: w - value)

    def add_explicit(self, t: float, point: Array) -> None:
        """Complete a point that has its state and the implicit terms."""
        if self.explicit is None:
            point[F], point[F_DOT] = point[I], point[I_DOT]
            return
        y, implicit, value = point[Y], self.implicit, self.explicit.f(t, point[Y])
        velocity = np.add(point[I], value, out=point[F])
        dot = self.explicit.total_derivative(
            t, y, value, velocity, lambda: point[I] - implicit.f(t, y) if implicit else point[I]
        )
        np.add(point[I_DOT], dot, out=point[F_DOT])

    @np.errstate(all="ignore")
    def at_start(self, t: float, y: Array, h: float) -> Array:
        """A point from which steps of about size h begin."""
        self.expect_steps(h)
        self.verify(t, y)
        return self(t, y)

    def verify(self, t: float, y: Array, values: Sequence[Array | None] = (None, None)) -> bool:
        """Whether the derivatives at (t, y) were right. If not, they are from now on."""
        passed = [part.verify(t, y, value) for part, value in zip(self.parts, values, strict=False)]
        self.is_verified = True
        return all(passed)

    @property
    def derivative_methods(self) -> str:
        return ", ".join(part.derivative_method for part in self.parts)

    @property
    def is_linear(self) -> bool:
        """Whether the whole right side is known to be J y + c, with the constant J that the user gave."""
        return self.implicit is not None and self.implicit.is_affine and self.explicit is None

    @property
    def noise(self) -> float:
        """About the relative size of an update that rounding alone can cause."""
        differenced = [part.precision for part in self.parts if part.derivative_method == "differences"]
        return 1e-10 * (max(differenced) / EPS) ** 0.6 if differenced else 1e-12
