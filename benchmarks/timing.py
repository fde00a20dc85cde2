"""Figures that are measured in rounds, and their printing as a median with its range.

A measured figure is an array with one entry for each round. Rivals take turns within a round, so arithmetic on such
arrays forms a ratio or a mean within each round, where a slow spell of the machine has hit all sides alike.
"""

import argparse
import functools
import statistics
import time

import numpy as np
from tables import MISSING, number

ROUNDS, CHEAP_ROUNDS = 3, 5
TURN_SECONDS = 0.04
"""A shorter call is repeated for so long in each round, and its median counts."""
NEAR_ONE = 0.8, 1.25
"""A ratio between these gets a third digit."""

options = argparse.Namespace(rounds=None, only=None)
"""What the command line asked for."""


def in_rounds(measures, rounds=ROUNDS):
    """What each measure returns, with the rounds on the last axis. `--rounds` overrides their number."""
    taken = [{name: measure() for name, measure in measures.items()} for _ in range(options.rounds or rounds)]
    return {name: np.stack([np.asarray(each[name], float) for each in taken], axis=-1) for name in measures}


def once(run):
    """The seconds of one call, and its result."""
    started = time.perf_counter()
    result = run()
    return time.perf_counter() - started, result


def turn(run):
    """The seconds of a call in one round."""
    seconds, due = [], time.perf_counter() + TURN_SECONDS
    while not seconds or time.perf_counter() < due:
        seconds.append(once(run)[0])
    return statistics.median(seconds)


def times(rivals, rounds=ROUNDS):
    """Each rival's seconds in each round. They must be warm."""
    return in_rounds({name: functools.partial(turn, run) for name, run in rivals.items()}, rounds)


def warm_times(rivals, rounds=ROUNDS):
    """The same, after a call of each that is not timed."""
    for run in rivals.values():
        run()
    return times(rivals, rounds)


def spread(figure, unit="", digits=None):
    """The median of the rounds, with the least and the largest: ``2.6 (2.4 to 2.7)``."""
    median = np.median(figure)
    if not np.isfinite(median):
        return MISSING
    digits = digits or (3 if not unit and NEAR_ONE[0] < median < NEAR_ONE[1] else 2)
    middle, least, largest = (number(value, digits) for value in (median, np.min(figure), np.max(figure)))
    return f"{middle}{f' {unit}' if unit else ''} ({least} to {largest})"


def duration(seconds):
    """A spread in the unit that suits it."""
    median = np.median(seconds)
    unit, size = ("s", 1) if median >= 1 else ("ms", 1e-3) if median >= 1e-4 else ("µs", 1e-6)
    return spread(np.divide(seconds, size), unit)


def geometric_mean(figures, digits=None):
    """The spread of the figures' mean within each round. It says so if some are missing."""
    figures = list(figures)
    present = [figure for figure in figures if np.isfinite(figure).all()]
    if not present:
        return MISSING
    text = spread(np.exp(np.log(present).mean(axis=0)), digits=digits)
    return text if len(present) == len(figures) else f"{text} on {len(present)} of {len(figures)}"


def chosen(cases):
    """Those of a dictionary or of a sequence of names that `--only` asks for."""
    names = [name for name in cases if not options.only or any(part in name for part in options.only)]
    return {name: cases[name] for name in names} if isinstance(cases, dict) else names


def _positive(text):
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("it must be a whole number from 1")
    return int(text)


def command_line(description, *, only=True):
    """A parser with the shared options. `parse` reads them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--rounds", type=_positive, help=f"by default {ROUNDS}, or {CHEAP_ROUNDS} where they are cheap")
    if only:
        parser.add_argument("--only", nargs="+", metavar="TEXT", help="only the cases whose names hold one of these")
    return parser


def parse(parser):
    return parser.parse_args(namespace=options)


def main(benchmarks, description, extra=()):
    """Run the benchmarks named on the command line, or all but the `extra` ones, which the manual does not quote."""
    parser, by_name = command_line(description), {each.__name__: each for each in (*benchmarks, *extra)}
    usual = [each.__name__ for each in benchmarks]
    more = f"; only if named, {', '.join(each.__name__ for each in extra)}" if extra else ""
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(usual)}{more}")
    names = parse(parser).names or usual
    if unknown := set(names) - set(by_name):
        parser.error(f"unknown benchmark {', '.join(unknown)}")
    for name in names:
        by_name[name]()
