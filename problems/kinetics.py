"""An enzyme turns a substrate into a product: a model to sweep, to fit and to draw a Monte Carlo band for.

    hbpc sweep problems/kinetics.py --vary turnover=0.5:8:9:log --output sweep.csv
    python problems/kinetics.py band.png

As a script it fits two rates to noisy data, and draws how uncertain the fitted curve is. That needs Matplotlib.
"""

import functools
import sys

import numpy as np

import hbpc_dask as hb


def rates(t, y, binding, turnover):
    substrate, enzyme, complex_, _ = y
    bound, made = binding * substrate * enzyme - 1e3 * complex_, turnover * complex_
    return [-bound, made - bound, bound - made, made]


def problem(binding=3e3, turnover=2.0):
    names = ["substrate", "enzyme", "complex", "product"]
    return hb.Problem(implicit=rates, y0=[1, 0.05, 0, 0], names=names, t_span=(0, 30), args=(binding, turnover))


def product(logarithms, times):
    """A row of the product's values for each row of the rates' logarithms."""
    return hb.solve_many(problem(), args=np.exp(logarithms), t_eval=times).y[:, 3]


def fit(times, measured, noise, guess):
    """The rates' logarithms, and their covariance."""
    from scipy.optimize import least_squares

    @functools.lru_cache(maxsize=1)
    def misfit(*logarithms):
        values = dict(zip(["binding", "turnover"], np.exp(logarithms), strict=True))
        solution = hb.solve(problem(**values), t_eval=times, sensitivities=list(values))
        columns = [value * solution.sensitivities[name][3] for name, value in values.items()]
        return (solution.y[3] - measured) / noise, np.column_stack(columns) / noise

    result = least_squares(lambda x: misfit(*x)[0], np.log(guess), lambda x: misfit(*x)[1])
    return result.x, np.linalg.inv(result.jac.T @ result.jac)


def main(path="band.png"):
    from matplotlib.figure import Figure

    random, times, noise = np.random.default_rng(0), np.linspace(2, 30, 15), 0.03
    measured = product(np.log([[3e3, 2.0]]), times)[0] + random.normal(0, noise, times.size)
    best, covariance = fit(times, measured, noise, guess=[1e3, 1.0])
    print("binding {:.3g}, turnover {:.3g}".format(*np.exp(best)))

    fine = np.linspace(0, 30, 100)
    curves = product(random.multivariate_normal(best, covariance, 2000), fine)
    low, median, high = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)
    axes = (figure := Figure(figsize=(6, 3.6), layout="constrained")).subplots()
    axes.fill_between(fine, low, high, alpha=0.3, lw=0, label="95 % of 2,000 members")
    axes.plot(fine, median, label="their median")
    axes.errorbar(times, measured, noise, fmt="ko", ms=3, lw=1, label="synthetic data")
    axes.set(xlabel="t", ylabel="product")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    main(*sys.argv[1:])
