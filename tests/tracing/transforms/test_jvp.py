"""The pass that differentiates a program, against exact formulas and complex steps of the NumPy function."""

import dataclasses

import numpy as np
import pytest
from scipy import sparse

import hbpc_dask as hb
from hbpc_dask.tracing.code.listing import listing
from hbpc_dask.tracing.evaluate import Values
from hbpc_dask.tracing.jumps import jumps
from hbpc_dask.tracing.looped import Looped
from hbpc_dask.tracing.parameters import FIRST, member_args
from hbpc_dask.tracing.program import ONE, STATE, TIME, ZERO, Program
from hbpc_dask.tracing.trace import trace
from hbpc_dask.tracing.transforms.jvp import jvp

T, STEP = 0.7, 1e-30


def traced_on(function, y, args=()):
    problem = hb.Problem(implicit=function, y0=y, t_span=(0, 1))
    object.__setattr__(problem, "args", member_args(args, range(len(args))))
    return trace(problem, unrolled=False)


def state(traced):
    return range(STATE, STATE + traced.program.size)


def derived(traced, *directions):
    return traced._replace(program=jvp(traced.program, *directions))


def along_the_solution(traced, right_side):
    return derived(traced, {TIME: ONE, state(traced): right_side})


def evaluated(traced, y):
    """A row for each output that is there."""
    values = Values(traced, np.array([T]), y[None])
    return np.array([np.broadcast_to(values[x][:, 0], y.shape) for x in traced.program.outputs if x is not None])


def stencil(t, y):
    return np.roll(y, 1) * y**2 - np.concatenate([[2.0], y[1:] / y[:-1]]) * np.sin(t * y[0]) + np.log10(y) ** 2


def running_sums(t, y):
    return np.cumsum(y * np.cumsum(t * y)) / (y @ y) + np.cumprod(y)


def empty_rows(t, y):
    return sparse.eye_array(len(y), k=2, format="csr") @ y**1.5 + np.sqrt(y).mean() * t


def cells(t, y):
    return np.array([np.arctan(y[i] * y[i - 1]) + 2.0 ** (t * y[i]) for i in range(len(y))])


FUNCTIONS = [stencil, running_sums, empty_rows, cells]


@pytest.mark.parametrize("size", [3, 70])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_derivatives_by_time_and_along_a_vector_of_further_numbers(function, size):
    y, v = np.random.default_rng(0).uniform(0.8, 1.2, (2, size))
    traced = traced_on(function, y)
    further = range(-len(traced.numbers), -len(traced.numbers) - size, -1)
    traced = derived(traced._replace(numbers=np.append(traced.numbers, v)), {TIME: ONE}, {state(traced): further})
    expected = [function(T + 1j * STEP, y + 0j), function(T, y + 1j * STEP * v)]
    np.testing.assert_allclose(evaluated(traced, y), np.imag(expected) / STEP, rtol=1e-11)


def test_derivatives_by_parameters():
    def function(t, y, rate, weights):
        return np.exp(-rate * t) * y + np.cumsum(weights**2 * y)

    y, weights = np.array([1.0, 2.0, 3.0]), np.array([0.5, -1.0, 4.0])
    traced = derived(traced_on(function, y, (0.3, weights)), *({-FIRST - k: ONE} for k in range(4)))
    expected = [-T * np.exp(-0.3 * T) * y, *np.cumsum(np.diag(2 * weights * y), axis=1)]
    np.testing.assert_allclose(evaluated(traced, y), expected, rtol=1e-14)


def test_a_constraint_is_differentiated_in_time_again_and_again():
    def function(t, y):
        x, z, u, w, force = y
        return [u, w, -force * x, -force * z - 9.81, x**2 + z**2 - 1]

    x, z, u, w, force = y = np.array([0.6, -0.8, 0.4, 0.9, 2.0])
    traced = traced_on(function, y)
    velocity = np.append(np.frombuffer(traced.program.outputs[0], np.int32)[:4], ZERO).astype(np.int32).tobytes()
    for expected in (
        2 * (x * u + z * w),
        2 * (u**2 + w**2 - force * (x**2 + z**2) - 9.81 * z),
        -8 * force * (x * u + z * w) - 6 * 9.81 * w,
    ):
        traced = along_the_solution(traced, velocity)
        assert evaluated(traced, y)[0, -1] == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_the_second_derivative_along_a_solution(function):
    y = np.linspace(0.9, 1.1, 5)
    traced = traced_on(function, y)
    right_side = traced.program.outputs[0]

    def first(h):
        t, x = T + h, y + h * function(T, y)
        return function(t + 1j * STEP, x + 1j * STEP * function(t, x)).imag / STEP

    twice = along_the_solution(along_the_solution(traced, right_side), right_side)
    np.testing.assert_allclose(evaluated(twice, y)[0], (first(1e-6) - first(-1e-6)) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("route", ["loops", "rolled loops", "unrolled"])
def test_the_code_generators_take_the_result_as_any_other_program(route):
    def function(t, y):
        return np.cumsum(np.array([x**3 for x in y]) if route == "rolled loops" else y**3) * np.exp2(t)

    y = np.linspace(1, 2, 80 if route == "rolled loops" else 4)
    traced = traced_on(function, y)
    traced = derived(traced, {state(traced): ONE})
    value, jacobian = np.cumsum(3 * y**2) * 2**T, np.tril(np.tile(6 * y, (len(y), 1))) * 2**T
    if route == "unrolled":
        exec(listing(traced._replace(program=dataclasses.replace(traced.program, is_unrolled=True))), names := {})
        point, target = np.zeros((5, 4)), np.zeros((2, 4, 4))
        point[2] = y
        names["terms"](point.reshape(-1), [T], names["numbers"], None)
        names["jacobians"](point.reshape(-1), [T], names["numbers"], target.reshape(-1))
        np.testing.assert_allclose([point[0], *target[0]], [value, *jacobian], rtol=1e-14)
    else:
        found = Looped(traced).value_and_change("implicit", T, y, 1.0, y)
        np.testing.assert_allclose(found, [value, np.log(2) * value + jacobian @ y], rtol=1e-13)


def test_the_jumps_of_a_derivative_are_found():
    traced = derived(traced_on(lambda t, y: y * abs(np.sqrt(t + 1) - 1.25), np.ones(1)), {TIME: ONE})
    twice = derived(derived(traced_on(lambda t, y: y * np.maximum(t**3, 0.125), np.ones(1)), {TIME: ONE}), {TIME: ONE})
    np.testing.assert_allclose(jumps(traced, (0, 1)).times, 0.5625)
    np.testing.assert_allclose(jumps(twice, (0, 1)).times, 0.5)


def test_a_root_at_rest_and_a_branch_not_taken_give_no_nan():
    y = np.array([0.0, -1.0, 4.0])
    traced = traced_on(lambda t, y: np.sqrt(y * y) + np.where(y > 0, y**0.5, 0) + abs(y) ** 1.5, y)
    np.testing.assert_array_equal(evaluated(derived(traced, {state(traced): ONE}), y), [[0, -2.5, 4.25]])


def test_what_stands_still_costs_no_operation():
    program = traced_on(stencil, np.ones(5)).program
    still = jvp(program, {-1000: ONE})
    assert still.operations == program.operations and still.outputs == (ZERO, None, None, None)


def test_an_operand_that_a_running_sum_shares_with_a_later_operation():
    shifted, starts = np.array([STATE, STATE + 2], np.int32).tobytes(), np.arange(3, dtype=np.int32).tobytes()
    operations = ("sum", 2, shifted, range(STATE, STATE + 2), starts), ("negative", 2, shifted)
    program = Program(2, operations, (range(STATE + 4, STATE + 6),), (), False)  # −y₀ and −y₀²
    traced = traced_on(stencil, y := np.array([3.0, 5.0]))._replace(program=program)
    np.testing.assert_array_equal(evaluated(derived(traced, {STATE: ONE}), y), [[-1, -6]])
