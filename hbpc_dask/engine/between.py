"""The state inside a step, by the stage equation of output/pieces.py."""

from __future__ import annotations

from hbpc_dask.engine.slots.state import SlotWorkspace
from hbpc_dask.engine.state import EQUATIONS, Between, Workspace
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import call_entry
from hbpc_dask.jit.language.packs import spread
from hbpc_dask.jit.structs import Pack, Slots


@inline
def weigh_times(b: Between, w: Workspace, t: Pack) -> None:
    """Sum the series for the time t in the workspace's step, and give the equation its stage."""
    s, h, weights, count = w.s, w.step.h, b.weights, 8 * w.s
    x = 2.0 * (t - w.step.start) / h - 1.0
    polynomial, before = spread(1.0), x
    for k in range(count):
        weights[k] = 0.0
    for degree in range(2 * s + 1):
        for k in range(count):
            weights[k] += polynomial * b.series[degree * count + k]
        polynomial, before = 2.0 * x * polynomial - before, polynomial
    b.its_stage.t, b.its_stage.alpha, b.its_stage.beta = t, w.theta1 * h, 0.5 * w.theta2 * h * h


@inline
def pose_between(b: Between, w: Workspace, t: Pack) -> None:
    """Set up the equation for the time t in the workspace's step, with a guess."""
    weigh_times(b, w, t)
    s, h, equation, weights = w.s, w.step.h, b.equation, b.weights
    integral, value, slope, plain = weights, weights + 2 * s, weights + 4 * s, weights + 6 * s
    alpha, beta = w.theta1, 0.5 * w.theta2
    for i in range(w.n):
        base = w.points.Y[i]
        rest = change = stiff = spread(0.0)
        for j in range(s):
            point = w.points[j]
            rest += integral[j] * point.F[i] + h * integral[s + j] * point.F_dot[i]
            rest += (beta * slope[j] - alpha * value[j]) * point.I[i]
            rest += h * (beta * slope[s + j] - alpha * value[s + j]) * point.I_dot[i]
            change, stiff = change + plain[j] * (point.Y[i] - base), stiff + plain[j] * point.I[i]
        equation.base[i], equation.rest[i] = base, h * rest
        equation.Y[i], equation.I[i] = base + (change if b.has_implicit else h * rest), stiff


@jit
def solve_between(b: Between, w: SlotWorkspace, slots: Slots, t: Pack) -> Slots:
    """Leave a small system's states at t in the equation's Y, and their I beside. Returns the slots that failed."""
    pose_between(b, w, t)
    if not b.has_implicit:
        return 0
    w.equations, w.their_stages, w.n_equations, w.active = b.equation, b.its_stage, 1, slots
    return call_entry(b.kernel, w, EQUATIONS)
