"""The constants of Newton's iteration and of reusing its matrix, with their sources.

*HW* is Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8, and their code RADAU5. As there,
the *rate* θ is the ratio of an update to the one before, and η = θ / (1 − θ) times an update bounds the error left.
*Tuned* constants gave the least work at equal error on the problems of benchmarks/. *Chosen* ones are set by hand.
"""

from __future__ import annotations

from hbpc_dask.method.stages.protocol import EPS

# When the iteration has converged

RTOL_SHARE, ATOL_SHARE = 0.01, 1e-4
"""These shares of `rtol` and `atol` may be left in a stage. The first is HW's κ. The second is chosen smaller, since
components far below `atol` still steer others."""
FINEST_RTOL, FINEST_ATOL = 2 * EPS, 1e-100
"""No finer tolerances than these are asked of it. Chosen."""
FADING, ADAPTIVE_FADING = 0.8, 0.98
"""A rate that was not measured again is raised to this power. The first is HW's. The second is tuned, and serves the
engine where the error test guards the step."""
LEAST_RATE = 1e-8
"""A remembered rate counts as at least this, as in HW. Chosen."""
LEAST_LINEAR_RATE = 100 * EPS
"""The same for a linear problem, of which ARKODE's option takes one iteration unchecked. Chosen."""
POLE = 1.01
"""It stands for the 1 in η, which so stays finite. Chosen."""
ROUNDING = 1e-12
"""Rounding alone can cause an update of about this share of the state. Chosen."""
MOST_ROUNDING = 1e-9
"""That share grows with the stiffness, up to this. Chosen."""
SINGLE_ROUNDING = 1e-8
"""A solve in float32 leaves this share of an update in stiff modes, which corrections hardly reduce. Chosen."""


def error_share(rate: float) -> float:
    """HW's η: the error that is left after an update, as a share of it."""
    return min(rate / (POLE - rate), 1.0)


# How much a low level may leave to those above it

EXACT_LEVELS = 2
"""So many levels at the top leave nothing. Tuned."""
SLACK, EASY_SLACK = 0.5, 2.0
"""A large system's level may leave so many times the next level's correction; the second, if its matrix is constant
and only mildly stiff. Tuned."""
MOST_RATE_WITH_SLACK = 0.2
"""Otherwise it leaves nothing unless its rate is below this. Tuned."""
MOST_NEXT_CORRECTION = 0.3
"""The correction of a level on another worker is extrapolated, to at most this share of the last. Chosen."""
MEMBER_SLACK = 1e-3
"""An ensemble's member may stop at an update that is this share of its first. Tuned."""
MOST_EXTRAPOLATED = 0.9
"""A guess adds at most this share of a component to it, so that it keeps its sign. Chosen."""

# How an adaptive run saves calls of functions that are called back

PREDICTOR_SLACK, MOST_PREDICTOR_SLACK = 0.01, 20.0
"""A predictor may leave this share of its first update that took a call. More than so many of the iteration's
tolerances would show in the indicator, and shorten the steps. Tuned."""
LARGE_UPDATE = 0.05
"""An update of more than this share of the state does not stand unchecked. Chosen."""
NARROW_SPACING, WIDE_SPACING = 0.03, 1.0
"""Two calls lie this share of a step on either side, times √rtol. With the first, their mean misses the value by about
rtol / 2,000. With the second, their slope causes a like error, and the value takes a third call. Chosen."""
OTHER_SPACING, MOST_DOUBT = 1.1, 0.002
"""A spacing so many times as wide has rounding of its own, and a fifth more of that miss. The difference may cause an
update of this share of the steps' tolerance. The first is chosen, and the second tuned."""
STEPS_AN_INSPECTION = 8
"""So often a level tries that spacing, and probes an inverse that is its own. Chosen."""

# When it gives up

SLOW = 0.5
"""An iteration with a higher rate has stalled. Chosen."""
DETOURS, DETOURS_ON_KEPT_MATRIX = 5, 3
"""So many first updates need not shrink, since an error often passes from Y to W before it falls. Chosen."""
MOST_DETOUR_RATE, MOST_ADAPTIVE_RATE = 2.0, 0.9
"""On a kept matrix, an adaptive step gives up at the first rate on a detour, and later at the second. HW have 0.99."""
MOST_ITERATIONS, MOST_ADAPTIVE_ITERATIONS = 50, 12
"""The engine takes at most so many from one guess. HW have 7 for adaptive steps. Chosen."""
MOST_MEMBER_ITERATIONS = 8
"""All slots wait for the slowest member, so one that needs more shortens its step. Tuned."""
PUBLISHED_STALL = 0.9
"""The paper's iteration halves its steps whenever the residual falls by less than this factor."""

# When the matrix is renewed. Its *drift* is the rate that the change of the Jacobian alone would cause.

ITERATIONS_ON_FIRST_FACTORS = 2
"""A small system's factors cost no more than its terms, so every later iteration renews them. Tuned."""
SAME_STEP = 3e-9
"""Coefficients α and β that are this close differ by rounding, and share their factors. Chosen."""
NEARER = 0.999
"""An inverse is nearer in time than another if its distance is below this share, so that rounding does not choose."""
NEARER_BY_STEPS = 4
"""A costly Jacobian is borrowed from another step size if it is nearer in time by so many times α. Chosen."""
DRIFT_A_COST, LEAST_DRIFT, MOST_DRIFT = 0.01, 0.02, 0.25
"""The drift that is allowed grows by the first with each iteration that a renewal costs, within the other two. It
takes the place of HW's THET, which is 0.001 to 0.1. Tuned."""
CHEBYSHEV_DRIFT = 0.04
"""Chebyshev iteration is allowed no more, since its matrix costs little to renew. Tuned."""
SHARE_OF_SLOW_RATE, PROBED_SHARE_OF_SLOW_RATE = 0.1, 0.5
"""A slow iteration renews its matrix if the drift explains this share of its rate; the second, if that is measured by
a probe and not from entries. Chosen."""
LINEAR_PART_DRIFT = 0.3
"""At this drift, the inverse of a linear part gives way to that of the whole Jacobian. Tuned."""
HIDING_RATE = 0.8
"""With a higher rate, a small update may hide a large error. Chosen."""
CALLS_AN_ITERATION, CALLS_A_SHORTCUT = 3, 2
"""A Newton iteration costs about so many calls of the function; the second, in the engine's adaptive steps. Counted."""
FACTORING_COST = 1 / 3
"""A factorisation in Python takes about so many iterations, times the root of the number of unknowns. Chosen."""
PROBE_POWERS = 12
"""A probe applies the iteration to an error at most so often. Chosen."""
PROBE_REMAINDER = 0.05
"""The engine's probe ends once this share is left of each mode. Chosen."""

# When something that the user supplied for the matrix is given up

POOR_RATE, DIVERGING_RATE = 0.25, 1.2
"""A new matrix is suspect above the first rate. Above the second it hides no error, and only shortens steps. Chosen."""
MOST_POOR_RATES = 50
"""So many poor rates are borne where an estimated Jacobian would be cheap. Chosen."""
MOST_KRYLOV_FAILURES = 20
"""A large system's preconditioner may fail so often. Chosen."""

# When float32 gives way to float64

MOST_STIFFNESS_IN_SINGLE = 1e5
"""Where ρJ has larger entries, factors in float32 are not even tried. Chosen."""
MOST_ERROR_IN_SINGLE = 1e-3
"""Factors may miss a known solution by this share. With more, the steps get shorter than with float64. Measured."""
RETRY_GROWTH = 1.5
"""They are tried on it again whenever ρJ has grown by this factor. Chosen."""
LEAST_ATOL_IN_SINGLE = 1e-16
"""With an `atol` below this share of the state, components would be lost to the range of float32. Chosen."""
