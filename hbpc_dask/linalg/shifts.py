"""The shift ρ of 1 − ρJ, as one number a + bε that stands for both of its values, be they complex or real.

With ρ = half + σε, the solution of (1 − ρJ) x = g₁ + ρ g₂ is x = δY − half δW + σε δW.
"""

from __future__ import annotations

import math

from hbpc_dask.functions.compiled.state import Pair, Stage
from hbpc_dask.jit.language.basics import inline
from hbpc_dask.jit.language.packs import slot_of, sqrt
from hbpc_dask.jit.structs import Pack
from hbpc_dask.jit.threads.loops import by_rows
from hbpc_dask.linalg.interface import Matrix

TINY = 1e-150
"""It keeps σ from zero, and its square is still a float."""


@inline
def reach(stage: Stage) -> Pack:
    """σ, a time of the step's order, which gives σW the units of a state."""
    return abs(stage.alpha) + sqrt(stage.beta) + TINY


@inline
def shift(alpha: float, beta: float) -> tuple[float, float, float]:
    """half, σ and ε², for the ρ whose two values have the sum α and the product β."""
    half, sigma = 0.5 * alpha, abs(alpha) + math.sqrt(beta) + TINY
    return half, sigma, (half / sigma) * (half / sigma) - beta / sigma / sigma


@inline
def stage_shift(stage: Stage) -> tuple[float, float, float]:
    return shift(slot_of(stage.alpha, 0), slot_of(stage.beta, 0))


@inline
def unit_of(largest: float) -> float:
    """What to divide a right side by, so that it fits the range of float32 and its squares that of float64."""
    return largest if 1e-290 < largest < 1e290 else 1.0


@inline
def to_shifted(m: Matrix, g: Pair, x: Pair, unit: float) -> None:
    """From the residuals to the a and the b of g₁ + ρ g₂."""
    half, sigma, _ = stage_shift(m.stage)
    mix_rows(m, x, g, 1 / unit, half / unit, sigma / unit)


@inline
def from_shifted(m: Matrix, x: Pair, unit: float) -> None:
    """From the a and the b of the solution to the updates."""
    half, sigma, _ = stage_shift(m.stage)
    mix_rows(m, x, x, unit, half * unit / sigma, unit / sigma)


@by_rows
def mix_rows(m: Matrix, out: Pair, x: Pair, scale: float, share: float, second: float, first: int, end: int) -> None:
    for i in range(first, end):
        out.Y[i], out.W[i] = scale * x.Y[i] + share * x.W[i], second * x.W[i]
