"""Store each problem's figures, and print and draw them.

A problem has its `points`, which are the survey's errors and seconds by solver, and its `times`: for each of our
solvers and for the best peer, and for each of `ERRORS`, the seconds in each round and the solver's name.
"""

import json
import math

import numpy as np
from solvers import PARALLEL, SERIAL
from tables import heading, power, row
from timing import duration, spread

from hbpc_dask.storage.atomic import atomic_write

VERSION = 2
ERRORS = 1e-6, 1e-7, 1e-9, 1e-10
PEER = "the best peer"
MOST_COLUMNS = 3


def load(path):
    if not path.exists():
        return {}
    content = json.loads(path.read_text())
    if content.get("version") != VERSION:
        raise SystemExit(f"{path} is not of format version {VERSION}: choose another --output")
    return content["problems"]


def add(path, problem, surveyed, timed):
    points = {each.variant: [point[:2] for point in each.points] for each in surveyed}
    times = {
        each.side: [(timed[each.side, error].seconds.tolist(), timed[each.side, error].variant) for error in ERRORS]
        for each in surveyed
    }
    problems = load(path) | {problem: {"points": points, "times": times}}
    with atomic_write(path) as file:
        file.write(json.dumps({"version": VERSION, "problems": problems}).encode())


def front(points):
    """Those that no other beats in both error and seconds, by rising error."""
    kept = []
    for error, seconds in sorted(points):
        if not kept or seconds < kept[-1][1]:
            kept.append((error, seconds))
    return kept


def _table(title, problems, sides, cell):
    """`cell` gets the seconds and the solver's name of each side. Problems without those sides are left out."""
    having = {name: each["times"] for name, each in problems.items() if set(sides) <= set(each["times"])}
    if having:
        heading(title, *(f"`{name}`" for name in having))
        for k, error in enumerate(ERRORS):
            row(power(error, 1), *(cell(*(times[side][k] for side in sides)) for times in having.values()))


def tables(problems):
    for side in dict.fromkeys(side for each in problems.values() for side in each["times"] if side != PEER):
        title = f"the best peer's time over that of `{side}`"
        _table(title, problems, (PEER, side), lambda peer, own: spread(np.divide(peer[0], own[0])))
        _table(f"the time of `{side}`", problems, [side], lambda own: duration(own[0]))
    _table(PEER, problems, [PEER], lambda peer: peer[1])


def draw(problems, path):
    from matplotlib.figure import Figure

    found = {
        problem: {name: front(points) for name, points in each["points"].items() if points}
        for problem, each in problems.items()
    }
    names = list(dict.fromkeys(name for each in found.values() for name in each))
    if not names:
        return
    columns = min(len(found), MOST_COLUMNS)
    rows, lines = math.ceil(len(found) / columns), {}
    figure = Figure((1.5 + 3.8 * columns, 3.6 * rows), layout="constrained")
    for place, (problem, each) in enumerate(found.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        for name, points in each.items():
            index = names.index(name)
            style = {"color": f"C{index}", "marker": "osD^v<>PX*"[index % 10], "markersize": 5, "linewidth": 1}
            if name in (SERIAL, PARALLEL):
                style |= {"color": "black", "linewidth": 2, "linestyle": "--" if name == SERIAL else "-"}
            (lines[name],) = axes.loglog(*np.transpose(points), **style)
        axes.set(title=problem, xlabel="error at the end, maximum norm", ylabel="seconds")
        axes.invert_xaxis()
        axes.grid(alpha=0.3)
    figure.legend(lines.values(), lines, loc="outside right center")
    figure.savefig(path, dpi=90)
