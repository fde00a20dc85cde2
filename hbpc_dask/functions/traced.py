"""A large problem's machine code, in the form in which Python calls a part and its Jacobian."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, is_function
from hbpc_dask.functions.calls import UserFunction
from hbpc_dask.functions.derivatives import Part
from hbpc_dask.functions.differences import Line
from hbpc_dask.tracing.looped import Looped, LoopedCode


class _TracedFunction(UserFunction):
    def __init__(self, problem: Problem, name: str, code: Looped) -> None:
        super().__init__(problem, name)
        self._code = code

    def __call__(self, t: float, y: Array) -> Array:
        return self._code.value(self.name, t, y)

    _real_value = __call__


class TracedPart(Part):
    def __init__(self, problem: Problem, name: str, breakpoints: Sequence[float] | Array, code: Looped) -> None:
        super().__init__(problem, name, breakpoints)
        self.code, self.f, self.derivative_method = code, _TracedFunction(problem, name, code), "traced"
        self.dot = self.dot and _TracedFunction(problem, self.dot.name, code)
        self._is_affine_with_jac = False
        if name == "implicit" and code.code.is_linear and problem.jac is not None and not is_function(problem.jac):
            v = self._scattered
            exact = self.jacobian_product(problem.t_span[0], v, None, v)
            self._is_affine_with_jac = np.abs(self._times_jacobian(v) - exact).max() <= 1e-13 * np.abs(exact).max()

    @property
    def is_affine(self) -> bool:
        return self._is_affine_with_jac

    def _exactly(self, line: Line) -> Array:
        return self.code.value_and_change(self.f.name, *line)[1]

    def check_repeats(self, t: float, y: Array, value: Array) -> None:
        pass

    def verify(self, t: float, y: Array, value: Array | None = None) -> bool:
        return True

    def jacobian(self, t: float, y: Array) -> Any:
        """A sparse one may have auxiliary rows and columns."""
        matrix, n = self.code.jacobian(t, y), y.size
        matrix.data[~np.isfinite(matrix.data)] = 0  # Such as the slope of a root at zero
        if not is_dense(self.code.code):
            return matrix
        full = matrix.toarray()
        return full[:n, :n] + full[:n, n:] @ np.linalg.solve(np.eye(len(full) - n) - full[n:, n:], full[n:, :n])


def is_dense(code: LoopedCode) -> bool:
    assert code.jacobian is not None
    n, rows, entries = code.layout.program.size, len(code.jacobian.starts) - 1, len(code.jacobian.entries)
    return (n <= sizes.MOST_UNROLLED or entries > n * n / 4) and rows <= 4 * max(n, sizes.MOST_DENSE / 4)
