"""The state on which the sensitivity equations are linearised.

A step leaves a tiny error e in a stiff mode of the state. Derivatives by a parameter turn that mode's direction, and
would carry (hλ)² e into the slow modes of the sensitivities. So the stages do not serve as they are. With P the
polynomial that interpolates their Y and F, and E* the one that interpolates their E and Ė, the state at any time solves

    Y − α I(Y) + β İ(Y) = P − α (P′ − E*) + β (P″ − E*′)

for the step's α and β. That is P in the slow modes, and leaves about e / (hλ) in the stiff ones.
"""

from __future__ import annotations

from hbpc_dask.engine.between import weigh_times
from hbpc_dask.engine.state import Between, Workspace
from hbpc_dask.jit.language.basics import inline
from hbpc_dask.jit.language.packs import spread
from hbpc_dask.jit.structs import Pack


@inline
def pose_on_path(b: Between, w: Workspace, t: Pack) -> None:
    """Set up the equation for the time t in the workspace's step, with a guess. `b` has the `path_series`."""
    weigh_times(b, w, t)
    s, h, equation = w.s, w.step.h, b.equation
    curvature, value, slope = b.weights, b.weights + 2 * s, b.weights + 4 * s
    alpha, beta, inverse_h = w.theta1, 0.5 * w.theta2, 1.0 / h
    for i in range(w.n):
        base = w.points.Y[i]
        change = rate = bend = spread(0.0)  # Those of P, and the last two less those of E*.
        for j in range(s):
            point = w.points[j]
            rise, whole = point.Y[i] - base, h * point.F[i]
            explicit, its_slope = whole - h * point.I[i], h * h * (point.F_dot[i] - point.I_dot[i])
            change += value[j] * rise + value[s + j] * whole
            rate += slope[j] * rise + slope[s + j] * whole - value[j] * explicit - value[s + j] * its_slope
            bend += curvature[j] * rise + curvature[s + j] * whole - slope[j] * explicit - slope[s + j] * its_slope
        equation.base[i], equation.rest[i] = base, change - alpha * rate + beta * bend
        equation.Y[i], equation.I[i] = base + change, rate * inverse_h if b.has_implicit else spread(0.0)
