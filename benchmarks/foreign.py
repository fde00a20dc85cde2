"""An epidemic model whose contact matrices are looked up by date in pandas, beside SciPy's solvers at equal error.

It has SEIR classes in eight age groups, and a new matrix every fortnight for a year. No solver is told of the dates.
"""

import datetime

import numpy as np
import pandas as pd
from equal_error import at_equal_error
from scipy.integrate import solve_ivp
from tables import heading, row
from timing import chosen, duration, main, spread

import hbpc_dask as hb

GROUPS, DAYS, DAYS_APART, ERROR = 8, 364, 14, 1e-6
FIRST_DAY = pd.Timestamp("2020-03-01")
DATES = pd.date_range(FIRST_DAY, periods=DAYS // DAYS_APART + 1, freq=f"{DAYS_APART}D", unit="ns")
_rng = np.random.default_rng(0)
CONTACTS = pd.DataFrame(
    _rng.uniform(0.5, 1.5, (len(DATES), GROUPS**2)) * _rng.uniform(0.5, 1.5, (len(DATES), 1)), DATES
)
START = np.repeat([0.999, 0.0, 0.001, 0.0], GROUPS)


def contacts_by_whole_days(t):
    date = FIRST_DAY + datetime.timedelta(days=int(t))
    return CONTACTS.loc[:date].iloc[-1].to_numpy().reshape(GROUPS, GROUPS)


def contacts_by_date(t):
    date = FIRST_DAY + pd.Timedelta(days=t)
    return CONTACTS.loc[:date].iloc[-1].to_numpy().reshape(GROUPS, GROUPS)


def contacts_by_mask(t):
    date = FIRST_DAY + pd.Timedelta(days=t)
    return CONTACTS[CONTACTS.index <= date].iloc[-1].to_numpy().reshape(GROUPS, GROUPS)


def seir(t, y, contacts):
    susceptible, exposed, infectious, _ = y.reshape(4, GROUPS)
    infections = 0.035 * susceptible * (contacts(t) @ infectious)
    return np.concatenate([-infections, infections - exposed / 4, exposed / 4 - infectious / 5, infectious / 5])


def _compare(contacts):
    problem, exact = hb.Problem(implicit=seir, y0=START, t_span=(0, DAYS), args=(contacts,)), START
    for first in range(0, DAYS, DAYS_APART):
        matrix = contacts(first + 1.0)
        piece = solve_ivp(seir, (0, DAYS_APART), exact, "DOP853", args=(lambda t, m=matrix: m,), rtol=1e-13, atol=1e-18)
        exact = piece.y[:, -1]

    def scipys(method):
        return lambda tol: solve_ivp(seir, (0, DAYS), START, method, args=(contacts,), rtol=tol, atol=tol / 1e3).y[
            :, -1
        ]

    def error(end):
        return np.max(np.abs(end - exact) / (np.abs(exact) + 1e-3))

    assert hb.solve(problem).stats.backend == "compiled"
    sides = {"ours": lambda tol: hb.solve(problem, rtol=tol, atol=tol / 1e3, threads=1).y[:, -1]}
    sides["SciPy"] = {method: scipys(method) for method in ("LSODA", "RK45", "DOP853")}
    return at_equal_error(ERROR, sides, error, 10.0 ** -np.arange(3, 11)).values()


LOOK_UPS = {
    "`.loc[:date]`, with a date from `int(t)`": contacts_by_whole_days,
    "`.loc[:date]`, with a date from t": contacts_by_date,
    "`frame[frame.index <= date]`, likewise": contacts_by_mask,
}


def epidemic():
    heading("the look-up", "ratio", "our time", "SciPy's best")
    for title, contacts in chosen(LOOK_UPS).items():
        ours, best = _compare(contacts)
        row(title, spread(best.seconds / ours.seconds), duration(ours.seconds), best.variant)


if __name__ == "__main__":
    main([epidemic], __doc__)
