"""A fit of eight parameters to a week of oral doses, with exact Jacobians and with differences.

The drug has two compartments, a linear clearance, and a saturable path to a metabolite. Both are measured in plasma,
with an error of 5 %. The units are hours, litres and milligrams, and the numbers describe no real drug.
The optimiser's unknowns are the parameters over their first guesses, so that one `diff_step` suits them all.
"""

import functools

import numpy as np
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import least_squares

import hbpc_dask as hb

TRUTH = np.array([1.2, 30.0, 2.0, 6.0, 70.0, 15.0, 3.0, 0.15])
GUESS = TRUTH * [1.6, 0.7, 1.5, 0.6, 1.4, 0.7, 1.8, 0.6]
DOSE, DOSE_TIMES, END = 200.0, 12.0 * np.arange(14), 228.0
PROFILE = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8])
TIMES = np.sort(np.concatenate([PROFILE, DOSE_TIMES + 11.75, 156 + PROFILE, [180, 192, 204, 216, END]]))
"""Samples are taken closely after the first dose and the last, at each trough, and during the washout."""
MEASURED, NOISE, FLOOR = [1, 3], 0.05, 1e-2
INTEGRATORS = ("odeint", "LSODA", "RK45", "DOP853", "BDF", "Radau")


def rates(t, y, k):
    gut, plasma, tissue, metabolite = y
    absorption, volume, clearance, flow, tissue_volume, capacity, half, excretion = k
    exchange, converted = flow * (plasma - tissue), capacity * plasma / (half + plasma)
    return [
        -absorption * gut,
        (absorption * gut - clearance * plasma - exchange - converted) / volume,
        exchange / tissue_volume,
        converted / volume - excretion * metabolite,
    ]


def swallow(t, y, k):
    y[0] += DOSE
    return y


def restart_loop(integrator, k, rtol):
    """The measured concentrations, by one of SciPy's integrators. It gets Python's floats, which are quicker."""
    y, parts, options = np.zeros(4), [], {"args": (k.tolist(),), "rtol": rtol, "atol": rtol * FLOOR}
    for times in _intervals():
        y = swallow(times[0], y, k)
        if integrator == "odeint":
            states = odeint(_on_floats, y, times, tfirst=True, mxstep=10**5, **options).T
        else:
            states = solve_ivp(_on_floats, times[[0, -1]], y, integrator, times, **options).y
        y = states[:, -1].copy()
        parts.append(states[MEASURED, 1:-1])
    return np.column_stack([*parts, y[MEASURED]])


def _on_floats(t, y, k):
    return rates(t, y.tolist(), k)


@functools.cache
def _intervals():
    """For each dose, its time, the samples' times, and the time of the next dose or of the last sample."""
    ends = [*DOSE_TIMES[1:], END]
    return [np.r_[a, TIMES[(a < TIMES) & (b > TIMES)], b] for a, b in zip(DOSE_TIMES, ends, strict=True)]


@functools.cache
def _data():
    exact = restart_loop("odeint", TRUTH, 1e-12)
    return exact * (1 + NOISE * np.random.default_rng(0).standard_normal(exact.shape))


def _residuals(concentrations):
    return ((concentrations / _data() - 1) / NOISE).ravel()


def _fit(residuals, **options):
    """Its `x` holds the parameters over their first guesses."""
    return least_squares(residuals, np.ones(GUESS.size), **{"bounds": (0, np.inf), "xtol": 1e-4} | options)


def by_differences(integrator, rtol, diff_step, **options):
    """The fit, and the number of solves that it took."""
    solves = 0

    def residuals(x):
        nonlocal solves
        solves += 1
        return _residuals(restart_loop(integrator, x * GUESS, rtol))

    return _fit(residuals, diff_step=diff_step, **options), solves


def optimum():
    """By SciPy alone, with central differences at tight tolerances."""
    return by_differences("odeint", 1e-12, 1e-4, jac="3-point", xtol=1e-8, ftol=1e-13)[0].x


def by_sensitivities(solve, rtol):
    """The fit, and the number of solves that it took. One call of `solve` gives the residuals and their Jacobian."""
    doses = [hb.Reset(to=swallow, at=DOSE_TIMES)]

    @functools.lru_cache(maxsize=1)
    def both(*x):
        problem = hb.Problem(implicit=rates, y0=np.zeros(4), t_span=(0, END), args=(x * GUESS,), resets=doses)
        solution = solve(problem, "k", rtol=rtol, atol=rtol * FLOOR, t_eval=TIMES)
        slopes = solution.sensitivities["k"][MEASURED] * GUESS / (NOISE * _data()[..., None])
        return _residuals(solution.y[MEASURED]), slopes.reshape(-1, GUESS.size)

    return _fit(lambda x: both(*x)[0], jac=lambda x: both(*x)[1]), both.cache_info().misses
