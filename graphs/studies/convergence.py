"""Errors over doubling step counts, and the orders that they show."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

import hbpc_dask as hb
from studies.report import Report

ROUNDING = 1e-14
"""Errors below this say nothing about the method."""


class Curve(NamedTuple):
    counts: np.ndarray
    errors: np.ndarray

    def between(self, first: int, last: float = np.inf) -> Curve:
        """The part from `first` to `last` steps that is clear of rounding."""
        kept = (first <= self.counts) & (self.counts <= last) & np.minimum.accumulate(self.errors > ROUNDING)
        return Curve(self.counts[kept], self.errors[kept])

    def mean_order(self) -> float:
        counts, errors = self.between(0)
        return float(np.log(errors[0] / errors[-1]) / np.log(counts[-1] / counts[0]))

    def final_order(self, doublings: int = 1) -> float:
        """Over the last doublings before rounding."""
        return self.between(self.between(0).counts[-1] >> doublings).mean_order()

    def over(self, other: Curve, floor: float = ROUNDING) -> np.ndarray:
        """The ratio of errors, at each count where both are clear of rounding."""
        mine, theirs = self.between(0), other.between(0)
        _, i, j = np.intersect1d(mine.counts, theirs.counts, return_indices=True)
        return (mine.errors[i] / theirs.errors[j])[theirs.errors[j] > floor]


def solve(problem: hb.Problem, method: hb.HBPC | hb.LimitRK, n_steps: int, **options: Any) -> hb.Solution:
    return hb.solve(problem, method, n_steps=n_steps, progress=False, **{"backend": "compiled"} | options)


def sweep(
    report: Report,
    problem: hb.Problem,
    true: np.ndarray,
    method: hb.HBPC | hb.LimitRK,
    most: int,
    *,
    every_level: bool = True,
    **labels: Any,
) -> list[Curve]:
    """Each level's errors, or the top one's, from 4 steps on, until all near rounding or the steps pass `most`."""
    counts, errors = [], []
    for n_steps in 2 ** np.arange(2, most.bit_length()):
        solution = solve(problem, method, int(n_steps))
        counts.append(n_steps)
        errors.append(np.linalg.norm(solution.levels[0 if every_level else -1 :] - true, axis=1))
        report.add(**labels, method=solution.stats.method, n_steps=n_steps, errors=errors[-1])
        if errors[-1].max() < ROUNDING:
            break
    return [Curve(np.array(counts), level) for level in np.transpose(errors)]


def typical(ratios: np.ndarray) -> float:
    return float(np.exp(np.log(ratios).mean()))
