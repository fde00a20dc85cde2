"""The predictors. Each takes a second-order step of length τ from a known stage P:

    Y = P + τ F(P) + τ²/2 Ḟ(P) + α (I(Y) − I(P) − τ İ(P)) − β (İ(Y) − İ(P))

The paper's, "taylor", goes from the base to every stage with α = τ and β = τ²/2, so each stage has a Newton matrix of
its own. "chained" goes from each stage to the next. It is more exact, and can share the correctors' matrix.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

from hbpc_dask.method.tableau import tableau

PREDICTORS = ("taylor", "chained")


class Prediction(NamedTuple):
    """Y − α I(Y) + β İ(Y) = P + τ (F − first I)(P) + τ²/2 (Ḟ − second İ)(P), for a step size of 1."""

    origin: int
    """Which stage P is."""
    tau: float
    alpha: float
    beta: float
    first: float
    second: float


@functools.cache
def predictions(order: int, predictor: str, theta: tuple[float, float]) -> tuple[Prediction, ...]:
    """One for each stage after the base."""
    c = tableau(order)[0].tolist()
    if predictor == "taylor":
        return tuple(Prediction(0, tau, tau, tau * tau / 2, 1.0, 1.0) for tau in c[1:])
    tau, alpha, beta = c[1], theta[0], theta[1] / 2
    if not (2 * alpha >= tau and abs(tau * tau / 2 - alpha * tau + beta) < beta):  # It would not be A-stable.
        alpha, beta = tau, tau * tau / 2
    ratios = alpha / tau, (alpha * tau - beta) / (tau * tau / 2)
    return tuple(Prediction(origin, tau, alpha, beta, *ratios) for origin in range(len(c) - 1))
