"""How fast a problem's numbers change with the parameters, from the differences of neighbouring problems."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from hbpc_dask.api.sensitivities.parameters import Name, Parameters, Source
from hbpc_dask.api.sensitivities.quotients import FORMULA_STEP, NoValue, of_formulas
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, reset_times
from hbpc_dask.functions.differences import scattered
from hbpc_dask.output.sensitivities.directions import CannotFollow

Numbers = Callable[[Problem], Array]
GivenTimes = dict[int, tuple[Array, Array]]
"""As `Directions` has them."""


def rates_of(numbers: Numbers, parameters: Parameters, names: list[Name]) -> Array:
    """Those of a problem's `numbers`, by rows. They are zero but in the directions of these parameters."""
    centre = numbers(parameters.problem)
    is_finite, rates = np.isfinite(centre), np.zeros((len(centre), len(parameters.values)))

    def at(direction: int, value: float) -> Array:
        try:
            with np.errstate(all="ignore"):
                return numbers(parameters.problem_at(direction, value))[: len(centre)][is_finite]
        except Exception as error:
            raise NoValue(str(error)) from None

    for direction in parameters.directions_of(names):
        value = float(parameters.values[direction])
        try:
            rates[is_finite, direction] = of_formulas(functools.partial(at, direction), value, centre[is_finite])
        except NoValue as reason:
            raise CannotFollow(f"the trace cannot follow {parameters.label(direction)}: {reason}") from None
    return rates


def moving_times(parameters: Parameters, n_events: int) -> GivenTimes:
    """Those of the resets at given times. The triggers begin with so many events."""
    found, problem = {}, parameters.problem
    for number, reset in enumerate(problem.resets):
        if reset.when or not (callable(reset.at) or parameters.of(Source.MAKER)):
            continue
        times_of = functools.partial(reset_times, number=number)
        times = times_of(problem)
        if names := _moving(parameters, times_of, times):
            order = np.argsort(times)
            times, rates = times[order], rates_of(times_of, parameters, names)[order]
            if np.diff(rates, axis=0)[times[1:] == times[:-1]].any():
                raise CannotFollow(f"reset {number} applies twice at one time, and would not with other parameters")
            found[n_events + number] = times, rates
    return found


def _moving(parameters: Parameters, times_of: Numbers, times: Array) -> list[Name]:
    """The parameters on which these times may depend. Most have none, which one call shows."""
    shifts = FORMULA_STEP * np.abs(scattered(len(parameters.values))) * np.maximum(np.abs(parameters.values), 1.0)

    def moves(span: slice) -> bool:
        values = parameters.values.copy()
        values[span] += shifts[span]
        try:
            return not np.array_equal(times_of(parameters.problem_with(values)), times)
        except Exception:
            return True

    return [name for name, span in parameters.spans.items() if moves(span)] if moves(slice(None)) else []
