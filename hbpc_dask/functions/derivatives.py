"""The derivatives of one part of the right side, by the cheapest method that is right for it.

The methods, in order: a product with a constant Jacobian, a complex step, differences. The first two can be wrong
without raising, and from any time on, so `Part.verify` checks them along the run and moves on to the next.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from scipy.linalg.blas import idamax

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, is_function
from hbpc_dask.core.thread_warnings import filtered_here
from hbpc_dask.functions.calls import UserFunction
from hbpc_dask.functions.differences import (
    COMPLEX_STEP,
    LEAST_REACH,
    Line,
    is_plausible,
    scattered,
    slope,
    typical_size,
)
from hbpc_dask.functions.noise import REPEATS, check_repeats, precision_of
from hbpc_dask.method.control import smallest_step
from hbpc_dask.method.stages.protocol import EPS

BEYOND_DOUBT = 1e3
"""A difference quotient that is so many times what noise could explain is a true slope."""

DerivativeMethod = Literal["product", "complex step", "differences", "traced"]


class Part:
    """The implicit or the explicit part."""

    def __init__(self, problem: Problem, name: str, breakpoints: Sequence[float] | Array = ()) -> None:
        self.f = UserFunction(problem, name)
        self.dot = UserFunction(problem, f"{name}_dot") if getattr(problem, f"{name}_dot") else None
        self.span, self._breakpoints = problem.t_span, sorted(map(float, breakpoints))
        self._ends = min(self.span), max(self.span)
        self.h = 0.0
        """The step size, from which differences take their spacing."""
        self.precision = EPS
        """The function's relative noise. It is measured only where differences need it."""
        self._checks = 0
        self._earlier: tuple[float, Array, Array] | None = None
        self.derivative_method: DerivativeMethod = "differences" if self.f.is_complex else "complex step"
        self._scattered = scattered(problem.y0.nbytes // 8)
        self._complex_value = np.zeros(0, complex)
        self._fresh = True
        self._offset: Array | None = None
        self._offset_rounding = 0.0
        if name == "implicit" and problem.jac is not None and not is_function(problem.jac):
            self.derivative_method, self._jacobian = "product", problem.jac

    @property
    def is_affine(self) -> bool:
        """Whether it is known to be J y + c, with the constant J that the user gave."""
        return self.derivative_method == "product"

    def total_derivative(self, t: float, y: Array, value: Array, velocity: Array, excess: Callable[[], Array]) -> Array:
        """d/dt of the part through (t, y) along `velocity`. `excess` says by how much that exceeds F."""
        if self.dot is not None:  # The user's derivative is along F.
            length = np.abs((v := excess()) / typical_size(y)).max()
            beyond = length * self.jacobian_product(t, y, value, v / length) if 0 < length < math.inf else v
            return self.dot(t, y) + beyond
        line = Line(t, y, 1.0, velocity)
        if (exact := self._exactly(line)) is not None:
            return exact
        spacing = 3e-3 * (self.precision / EPS) ** (1 / 6) * self._reach(y, velocity)
        return slope(self.f, value, line, spacing, self.smooth_around(t), self.precision).value

    def _reach(self, y: Array, velocity: Array) -> float:
        """About the time in which the state changes by its own size, within a step."""
        h, speed, size = abs(self.h), abs(velocity[idamax(velocity)]), abs(y[idamax(y)])
        return max(min(h, size / speed), LEAST_REACH * h) if size and 0 < speed < math.inf else h

    def smooth_around(self, t: float) -> tuple[float, float]:
        """The times about t that lie within the span, and clear of the breakpoints."""
        (first, last), times = self._ends, self._breakpoints
        if times:
            after = bisect.bisect(times, t)
            first = min(times[after - 1] + smallest_step(times[after - 1]), t) if after else first
            last = max(times[after] - smallest_step(times[after]), t) if after < len(times) else last
        return first, last

    def jacobian_product(self, t: float, y: Array, value: Array | None, v: Array) -> Array:
        """(∂f/∂y) v, well enough for a Newton matrix, where `v` has about the size of `y`."""
        if self.derivative_method != "differences" and (exact := self._exactly(Line(t, y, 0.0, v))) is not None:
            return exact
        shift, value = self.precision**0.5, self.f(t, y) if value is None else value
        product = (self.f.tentatively(t, y + shift * v) - value) / shift
        if math.isfinite(product.dot(product)) or np.isfinite(product).all():
            return product
        return (value - self.f.tentatively(t, y - shift * v)) / shift

    def jacobian_products(self, t: float, y: Array, value: Array | None, directions: Array) -> Array:
        """`jacobian_product` for each row. All rows share the arithmetic, and only doubtful ones are taken singly."""
        f = self.f
        if self.derivative_method == "differences":
            shift, products = self.precision**0.5, np.empty_like(directions)
            value = f(t, y) if value is None else value
            for product, state in zip(products, y + shift * directions, strict=True):
                f.fill(product, t, state)
            products = (products - value) / shift
        elif self.derivative_method == "complex step":
            try:
                answers, time = np.empty(directions.shape, complex), np.float64(t)
                for k, state in enumerate(y + (1j * COMPLEX_STEP) * directions):
                    answers[k] = f.raw(time, state)
                products = answers.imag * (1 / COMPLEX_STEP)
            except Exception:
                products = np.full_like(directions, np.nan)
        else:
            products = np.full_like(directions, np.nan)
        if not self._is_plausible(products, y, 0.0):
            for k, direction in enumerate(directions):
                if not self._is_plausible(products[k], y, 0.0):
                    products[k] = self.jacobian_product(t, y, value, direction)
        return products

    def _is_plausible(self, change: Array, y: Array, dt: float) -> bool:
        return bool(is_plausible(float(np.vdot(change, change)), float(np.vdot(y, y)), self.h, dt))

    def _exactly(self, line: Line) -> Array | None:
        if self.derivative_method == "product":
            return self._times_jacobian(line.dy)
        if self.derivative_method == "complex step":
            try:
                exact = self._complex_step(line, COMPLEX_STEP)
                is_huge = not self._is_plausible(exact, line.y, line.dt) and not np.isnan(exact).any()
                if not is_huge or np.allclose(exact, self._complex_step(line, COMPLEX_STEP / 4), 1e-6, 0):
                    return exact
            except Exception:  # It has just taken the real state, so it is the complex one that it rejects.
                pass
            self.derivative_method = "differences"
        return None

    def _complex_step(self, line: Line, size: float) -> Array:
        t = np.complex128(line.t, size * line.dt) if line.dt else line.t
        shifted = line.y.astype(complex)
        np.multiply(line.dy, size, out=shifted.imag)
        self._complex_value = np.array(self.f.raw(t, shifted), dtype=complex)
        return self._complex_value.imag * (1 / size)

    def _times_jacobian(self, v: Array) -> Array:
        return np.asarray(self._jacobian @ v.view(self.f.dtype), dtype=self.f.dtype).view(float)

    def check_repeats(self, t: float, y: Array, value: Array) -> None:
        """Raise unless the function repeats the last value that was given here."""
        if self._earlier is not None:
            check_repeats(self.f, *self._earlier)
        self._earlier = t, y.copy(), value

    def verify(self, t: float, y: Array, value: Array | None = None) -> bool:
        """Check the method of differentiating at (t, y). If it is wrong, choose a right one and return False.

        A caller who has the `value` there also sees to `check_repeats`.
        """
        if value is None:
            self.check_repeats(t, y, value := self.f(t, y))
        was_right = self.derivative_method == "differences" or self._verify_exact_method(t, y, value)
        if self.derivative_method == "differences":
            self._checks += 1
            if math.log2(self._checks) % 2 == 0:  # Ever more rarely
                self.precision = precision_of(self.f, t, y)
        return was_right

    def _verify_exact_method(self, t: float, y: Array, value: Array) -> bool:
        derivative_method, h = self.derivative_method, self.h
        has_offset = self.derivative_method == "product" and self._offset is not None
        if has_offset and self._drift(y, value) <= self._offset_rounding:
            return True
        size = np.abs(y)
        direction = self._scattered * (size if size.all() else np.where(y != 0, size, 1e-3 * size.max() or 1e-3))
        if self.derivative_method == "product" and not self._is_affine(t, y, value, direction, h):
            self.derivative_method, self._fresh = "differences" if self.f.is_complex else "complex step", True
        if self.derivative_method == "complex step":
            if self._fresh:
                self._try_complex_quietly(Line(t, y, 1.0, direction))
            is_right = self._agrees(Line(t, y, 0.0, direction), value, 1.0) and self._has_kept(value)
            if is_right and self.f.reads_time:
                is_right = self._agrees(Line(t, y, math.copysign(1, h), np.zeros_like(y)), value, abs(h))
            if not is_right:
                self.derivative_method = "differences"
        self._fresh = False
        return self.derivative_method == derivative_method

    def _has_kept(self, value: Array) -> bool:
        """Whether the last complex step had this value as its real part, which the engine takes for it."""
        answer = self._complex_value
        apart = np.abs(answer.real - value)
        if not apart.any():
            return True
        terms = np.abs(value) + np.abs(answer.imag) / COMPLEX_STEP
        return bool((apart <= REPEATS * terms + 100 * EPS * terms.max()).all())

    def _shifted(self, t: float, shift: float) -> float:
        first, last = self.smooth_around(t)
        return min(max(t + shift, first), last)

    def _try_complex_quietly(self, line: Line) -> None:
        with filtered_here("error", np.exceptions.ComplexWarning):
            self._exactly(line)

    def _is_affine(self, t: float, y: Array, value: Array, direction: Array, h: float) -> bool:
        """Whether the part is still J y + c, with the c that it had at first."""
        rounding = 16 * EPS * (np.abs(self._times_jacobian(direction)).max() + np.abs(value).max())
        if self._offset is None:
            self._offset, self._offset_rounding = value - self._times_jacobian(y), rounding
            y = y + 1e-2 * direction
            value = self.f.tentatively(self._shifted(t, 1e-2 * h), y)
        return self._drift(y, value) <= rounding + self._offset_rounding

    def _drift(self, y: Array, value: Array) -> float:
        return float(np.abs(value - self._times_jacobian(y) - self._offset).max())

    def _agrees(self, line: Line, value: Array, reach: float) -> bool:
        exact = self._exactly(line)
        if exact is None or not np.isfinite(exact).all():
            return False
        if self._plainly_agrees(line, value, exact, 2.0**-17 * reach):
            return True
        wrong = np.ones(value.shape, dtype=bool)
        for spacing in (3e-5 * reach, 1e-3 * reach, 3e-2 * reach):  # Noise must not be taken for a fault.
            estimate = slope(self.f, value, line, spacing, self.smooth_around(line.t))
            doubt = estimate.doubt + (np.median(estimate.doubt) if value.size > sizes.MOST_CHECKED_ONE_BY_ONE else 0)
            allowed = 1e-9 * np.abs(exact) + 10 * doubt + 100 * EPS * np.abs(value) / spacing
            gap = np.abs(exact - estimate.value)
            if (wrong & (np.minimum(gap, np.abs(estimate.value)) > BEYOND_DOUBT * allowed)).any():
                return False  # A wider spacing could reach across a narrow hat of abs, and see no slope either.
            wrong &= gap > allowed
            if not wrong.any():
                return True
        return False

    def _plainly_agrees(self, line: Line, value: Array, exact: Array, spacing: float) -> bool:
        """A quick test that settles nearly every case in one or two evaluations."""
        t, y, dt, dy = line
        if dt:
            earlier = self._shifted(t, -1000 * spacing * dt)
            return earlier != t and not exact.any() and np.array_equal(self.f.tentatively(earlier, y), value)
        rise = self.f.tentatively(t, y + spacing * dy) - self.f.tentatively(t, y - spacing * dy)
        size = np.abs(exact) + (np.abs(exact).mean() if value.size > sizes.MOST_CHECKED_ONE_BY_ONE else 0)
        return bool((np.abs(rise / (2 * spacing) - exact) <= 1e-9 * size).all())
