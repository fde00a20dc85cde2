"""The constants of step control, with their sources. The manual's "Adaptive steps" has the formulas."""

from __future__ import annotations

from typing import NamedTuple


class Controller(NamedTuple):
    """*Tuned* ones come from the search of benchmarks/tune.py, for the least work at equal error.

    *HW* is Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8. *Chosen* ones are set by hand.
    """

    safety: float = 0.72
    """The share that is taken of the step size that the error allows. HW's safety factor, tuned."""
    after_rejection: float = 0.75
    """A further such factor after a rejection. Tuned."""
    least_after_rejection: float = 0.1
    """A rejection shrinks a step by no more than this. Chosen, as a bound like HW's."""
    after_failure: float = 0.25
    """The factor after Newton or the output has failed, which leaves no error to go by. Chosen."""
    least_factor: float = 0.3
    """The least ratio of a step to the one before. Chosen, as a bound like HW's."""
    most_factor: float = 3.0
    """The largest such ratio. Tuned."""
    caution: float = 0.4
    """A step grows by only this power of what its error allows, so that it overshoots less. Tuned."""
    held_caution: float = 0.65
    """The same where step sizes are held. Tuned."""
    start_growth: float = 2.0
    """The first step is a cautious one, so the next few may grow by this before any is tested. Tuned."""
    most_trend: float = 1.4
    """The largest growth per step that is extrapolated, as in Gustafsson's predictive controller (HW). Tuned."""
    trend_steps: float = 1.4
    """For how many steps it is extrapolated. Tuned."""
    least_indicator: float = 0.03
    """Growth of the indicator from below this does not count as hardening. Tuned."""
    most_hardening: float = 6.0
    """The largest such growth per step that is extrapolated. The next step is then at most half as long. Tuned."""
    error_floor: float = 1e-7
    """A smaller error is mostly rounding. If it steered, the solution would jitter in its parameters. Chosen."""
    indicator_floor: float = 1.0
    """An indicator below the tolerance says nothing about the top level's error. Tuned."""
    easy: float = 10.0
    """A step may grow at once until its indicator is this large. Tuned."""
    easy_error: float = 0.1
    """Or until the top level's error would be this, if it grew like the indicator. Tuned."""
    hold_above: float = 0.85
    hold_below: float = 1.33
    """Where factors are kept, a step size is held if it would change by a ratio between these. Chosen, after HW."""
    rungs: float = 2.0
    """Held sizes are powers of 2 ** (1 / rungs), so that they recur and kept factors serve again. Chosen."""
    round_up: float = 0.3
    """A size this near the next such power, as a share of the gap, is rounded up to it. Chosen."""
    sliver: float = 1.1
    """If fewer than so many steps are left, the rest is taken in two halves. Chosen."""
    decay: float = 4.0
    """The safety factor on an error that is extrapolated from lower coefficients. Chosen on all test problems."""


CONTROLLER = Controller()
