"""Times at equal achieved error.

A survey runs each solver from rough tolerances to fine ones, and finds the two runs around each target error, among
those that no quicker run beats on error. Only these are timed in the rounds, and each round's time is interpolated
between them on logarithmic axes. Where a solver's quickest run is better than the target, that run stands for it.

A *side* is a solver, or a dictionary of variants of which the quickest counts. Put the likely winner first, since the
survey gives up on a variant that falls far behind.
"""

import contextlib
import functools
import signal
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from timing import ROUNDS, once, times, turn

MARGIN = 2
"""A variant is timed in the rounds if the survey found it within this factor of its side's best."""
BEYOND = 3
"""The survey ends at an error so many times below the finest target."""
RETIMED_SECONDS = 1
"""A shorter run of the survey is timed anew, since a solver may build something for each tolerance."""
LEAST_ERROR = 1e-16


class Solver(NamedTuple):
    run: Callable
    """From a tolerance to what the error is measured on. A plain function stands for a solver with only this."""
    tolerances: Sequence[float] | None = None
    """Its own, in place of the common ones."""
    longest: float | None = None
    """The survey stops a run after so many seconds, unless the variant could still come within the margin."""
    whole: Callable | None = None
    """The rounds time this function of the tolerance, if `run` solves only a sample."""


class Point(NamedTuple):
    error: float
    seconds: float
    tolerance: float | None = None


class Surveyed(NamedTuple):
    side: str
    variant: str
    solver: Solver
    points: list[Point]


class Timed(NamedTuple):
    seconds: np.ndarray
    """For each round. They are NaN if the side did not reach the error."""
    variant: str
    weights: dict[float, float]
    """Of the tolerances around the error."""

    def interpolated(self, measure):
        """Another function of the tolerance, such as a count, at the same error."""
        return _weighted(self.weights, measure)


def _weighted(weights, measure):
    return np.exp(sum(weight * np.log(measure(key)) for key, weight in weights.items())) if weights else np.nan


def _around(points, target, cost=lambda point: point.seconds):
    """The one or two points whose times give that for `target`, with their weights. None if it was not reached."""
    finer = min((point for point in points if point.error <= target), key=cost, default=None)
    if finer is None:
        return {}
    rougher = min((point for point in points if cost(point) < cost(finer)), default=None)
    if rougher is None:
        return {finer: 1.0}
    weight = np.log(rougher.error / target) / np.log(rougher.error / finer.error)
    return {finer: weight, rougher: 1 - weight}


def seconds_at(rows, target):
    """From rows of error and seconds. NaN if none reached `target`."""
    return float(_weighted(_around([Point(*row) for row in rows], target), lambda point: point.seconds))


@contextlib.contextmanager
def time_limit(seconds):
    """Raise TimeoutError after so many, if they are given. Code in C must ask for `seconds_left`."""

    def stop(*_):
        raise TimeoutError

    before = signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds or 0)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def seconds_left():
    return signal.getitimer(signal.ITIMER_REAL)[0] or np.inf


def sweep(name, solver, error, *, is_cold=False):
    """Yield a point for each tolerance at which the solver succeeds, until one takes too long."""
    failures = []
    try:
        for tolerance in map(float, solver.tolerances):
            run = functools.partial(solver.run, tolerance)
            try:
                with time_limit(solver.longest):
                    seconds, end = once(run)
            except TimeoutError:
                return
            except RuntimeError as failure:
                failures.append(f"{tolerance:g} ({str(failure).strip().splitlines()[-1][:80]})")
                continue
            if np.isfinite(end).all():
                seconds, is_cold = turn(run) if is_cold or seconds < RETIMED_SECONDS else seconds, False
                yield Point(max(float(error(end)), LEAST_ERROR), seconds, tolerance)
    finally:
        if failures:
            print(f"{name} failed at {len(failures)} tolerances, last at {failures[-1]}", file=sys.stderr)


def survey(targets, sides, error, tolerances=None, *, margin=MARGIN, beyond=BEYOND, is_warm=False):
    """Every variant's points. With `beyond=None` none is given up early, as a picture needs them all.

    A side's first run may compile, so it is made twice unless the caller has warmed the side up.
    """
    found = []
    for side, variants in sides.items():
        best = dict.fromkeys(targets, np.nan)
        for k, (variant, given) in enumerate((variants if isinstance(variants, dict) else {side: variants}).items()):
            solver, points = given if isinstance(given, Solver) else Solver(given), []
            longest = solver.longest and np.fmax(solver.longest, margin * best[min(targets)])
            solver = solver._replace(tolerances=tolerances if solver.tolerances is None else solver.tolerances)
            for point in sweep(variant, solver._replace(longest=longest), error, is_cold=k == 0 and not is_warm):
                points.append(point)
                if beyond and all(point.error * beyond <= x or point.seconds > margin * best[x] for x in targets):
                    break
            best = {target: np.fmin(best[target], seconds_at(points, target)) for target in targets}
            found.append(Surveyed(side, variant, solver, points))
    return found


def _contenders(variants, target, margin):
    """Those worth timing, each with the weights of its tolerances. A sample's time says little, so it is not used."""
    seconds = [seconds_at(each.points, target) for each in variants]
    for each, own in zip(variants, seconds, strict=True):
        if own <= margin * np.fmin.reduce(seconds):
            cost = (lambda point: -point.tolerance) if each.solver.whole else (lambda point: point.seconds)
            yield each, {point.tolerance: weight for point, weight in _around(each.points, target, cost).items()}


def timed_at(targets, surveyed, rounds=ROUNDS, *, margin=MARGIN):
    """By side and target, the `Timed` of the variant with the least median."""
    sides = dict.fromkeys(each.side for each in surveyed)
    contenders = {
        (side, target): list(_contenders([each for each in surveyed if each.side == side], target, margin))
        for target in targets
        for side in sides
    }
    runs = {
        (each.side, each.variant, tolerance): functools.partial(each.solver.whole or each.solver.run, tolerance)
        for group in contenders.values()
        for each, weights in group
        for tolerance in weights
    }
    seconds = times(runs, rounds)

    def timed(each, weights):
        return Timed(_weighted(weights, lambda tol: seconds[each.side, each.variant, tol]), each.variant, weights)

    missing = Timed(np.nan * next(iter(seconds.values()), np.ones(1)), "", {})
    return {
        key: min((timed(*each) for each in group), key=lambda each: np.median(each.seconds), default=missing)
        for key, group in contenders.items()
    }


def at_equal_errors(targets, sides, error, tolerances=None, rounds=ROUNDS, *, margin=MARGIN, beyond=BEYOND):
    """By side and target, a `Timed`."""
    surveyed = survey(targets, sides, error, tolerances, margin=margin, beyond=beyond)
    return timed_at(targets, surveyed, rounds, margin=margin)


def at_equal_error(target, *arguments, **settings):
    """By side, a `Timed`."""
    return {side: timed for (side, _), timed in at_equal_errors([target], *arguments, **settings).items()}
