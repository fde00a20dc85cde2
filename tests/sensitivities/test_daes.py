"""Sensitivities of stiff problems, of those with a mass matrix, and of DAEs."""

import numpy as np
import pytest
from closeness import MARGIN, RTOL, assert_close, assert_slopes
from scipy import integrate, linalg

import hbpc_dask as hb

TIMES = np.array([0.0, 0.6, 1.9, 3.0])
VALUES = {"a": 0.7, "b": 1.3}


def solved(function, y0, mass, *, resets=(), explicit=None, **options):
    parts = {"implicit": function, "explicit": explicit, "resets": resets}
    problem = hb.Problem(**parts, y0=y0, mass=mass, t_span=(0, 3), args=tuple(VALUES.values()))
    solution = hb.solve(problem, **{"t_eval": TIMES, "sensitivities": list(VALUES), "rtol": RTOL} | options)
    assert solution.stats.sensitivities == ("differences" if options.get("backend") == "numpy" else "exact")
    return solution


def test_robertson_has_the_values_of_idas():
    def robertson(t, y, k):
        slow, fast = k[0] * y[0] - k[1] * y[1] * y[2], k[2] * y[1] ** 2
        return [-slow, slow - fast, fast, y[2]]

    problem = hb.Problem(implicit=robertson, y0=[1.0, 0, 0, 0], t_span=(0, 50), args=([0.04, 1e4, 3e7],))
    found = hb.solve(problem, sensitivities=["k"], t_eval=[50], rtol=RTOL).sensitivities["k"][3, 0]
    np.testing.assert_allclose(found, [173.41408914, -5.0591914056e-4, 8.4323464654e-8], rtol=MARGIN * RTOL)


def test_the_reactor_of_akzo_nobel_has_the_values_of_idas():
    def reactor(t, y):
        r1, r5 = 18.7 * y[0] ** 4 * np.sqrt(y[1]), 0.42 * y[5] ** 2 * np.sqrt(y[1])
        r2, r3, r4 = 0.58 * y[2] * y[3], 0.58 / 34.4 * y[0] * y[4], 0.09 * y[0] * y[3] ** 2
        inflow = 3.3 * (0.9 / 737 - y[1])
        rates = [r2 - 2 * r1 - r3 - r4, inflow - 0.5 * (r1 + r5) - r4, r1 - r2 + r3, r3 - r2 - 2 * r4, r2 - r3 + r5]
        return [*rates, 115.83 * y[0] * y[3] - y[5], y[0]]

    y0 = [0.444, 0.00123, 0, 0.007, 0, 0, 0]
    problem = hb.Problem(implicit=reactor, mass=[1, 1, 1, 1, 1, 0, 1], y0=y0, t_span=(0, 180))
    found = hb.solve(problem, sensitivities=["y0"], t_eval=[0, 180], rtol=RTOL).sensitivities["y0"]
    assert_close(found[6, 1], [22.2065520369, -62.6945568861, -2.511446676, 91.8365370285, 3.5175624886, 0, 1])
    assert_close(found[5, 0], [115.83 * 0.007, 0, 0, 115.83 * 0.444, 0, 0, 0])


def constrained(t, y, a, b):
    return [-a * y[1], y[1] - b * y[0]]


def exponential(a, b, first=1.0):
    return np.array([[1], [b]]) * first * np.exp(-a * b * TIMES)


@pytest.mark.parametrize("backend", ["auto", "numpy"])
def test_index_one_from_a_guess_with_an_event(backend):
    solution = solved(constrained, [1.0, 0], [1, 0], backend=backend, events=lambda t, y, a, b: y[1] - 0.5)
    assert_slopes(solution.sensitivities, exponential, VALUES)
    assert_slopes(solution.t_event_sensitivities[0], lambda a, b: np.log(2 * b) / (a * b), VALUES)


def test_each_of_two_resets_in_a_row_sees_consistent_ones():
    def formula(a, b):
        return exponential(a, b, np.where(b.real < TIMES, (1 + b) ** 2, 1))

    reset = hb.Reset(lambda t, y, a, b: [y[0] + y[1], y[1]], at=lambda a, b: b)
    assert_slopes(solved(constrained, [1.0, 0], [1, 0], resets=[reset, reset]).sensitivities, formula, VALUES)


def test_a_jump_of_a_constraint_whose_time_moves():
    def formula(a, b):
        fall = np.exp(-a * (TIMES - b))
        return np.array([fall - 1, fall]) * (b.real < TIMES)

    solution = solved(lambda t, y, a, b: [-a * y[1], y[1] - y[0] - (t > b)], [0.0, 0], [1, 0])
    assert_slopes(solution.sensitivities, formula, VALUES)


def test_a_full_mass_matrix_with_a_split():
    mass = np.array([[2, 1], [0.5, 3]])

    def formula(a, b):
        rates = np.linalg.solve(mass, [[-a, b], [0, -1]])
        return np.transpose([linalg.expm(t * rates) @ [1, 2] for t in TIMES])

    parts = {"function": lambda t, y, a, b: [-a * y[0], -y[1]], "explicit": lambda t, y, a, b: [b * y[1], 0]}
    assert_slopes(solved(**parts, y0=[1.0, 2], mass=mass).sensitivities, formula, VALUES)


def test_index_two():
    def formula(a, b):
        return np.array([np.sin(b * TIMES), b * np.cos(b * TIMES) + a * np.sin(b * TIMES)])

    solution = solved(lambda t, y, a, b: [y[1] - a * y[0], y[0] - np.sin(b * t)], [0.0, 0], [1, 0])
    assert solution.stats.index == 2
    assert_slopes(solution.sensitivities, formula, VALUES)


def pendulum(t, y, a, b):
    return [y[2], y[3], -y[4] * y[0] - a * y[2], -y[4] * y[1] - b - a * y[3], y[0] ** 2 + y[1] ** 2 - 1]


def test_a_pendulum_of_index_three_is_that_of_its_angle():
    def formula(a, b):
        start = np.array([np.arcsin(0.6), 0], complex)
        options = {"t_eval": TIMES, "method": "DOP853", "rtol": 1e-12, "atol": 1e-12}
        angle = integrate.solve_ivp(lambda t, y: [y[1], -b * np.sin(y[0]) - a * y[1]], (0, 3), start, **options).y[0]
        return np.array([np.sin(angle), -np.cos(angle)])

    found = solved(pendulum, [0.6, -0.8, 0, 0, 0], [1, 1, 1, 1, 0]).sensitivities
    assert_slopes({name: each[:2] for name, each in found.items()}, formula, VALUES)


def test_a_start_that_would_leave_the_constraints_is_refused():
    with pytest.raises(ValueError, match=r"no sensitivities to y0\[0\].*break the constraints"):
        solved(pendulum, [0.6, -0.8, 0, 0, 0], [1, 1, 1, 1, 0], sensitivities=["a", "b", "y0"])
