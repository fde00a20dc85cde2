"""Store the runs, read off times at equal error, and draw them."""

import json
import math

import numpy as np
from solvers import PARALLEL, SERIAL

from hbpc_dask.storage.atomic import atomic_write

VERSION = 1
ERRORS = [1e-4, 1e-6, 1e-7, 1e-9, 1e-10, 1e-11]


def load(path):
    if not path.exists():
        return []
    content = json.loads(path.read_text())
    if content.get("version") != VERSION:
        raise SystemExit(f"{path} is not of format version {VERSION}: choose another --output")
    return content["runs"]


def add(path, run):
    others = [old for old in load(path) if any(old[key] != run[key] for key in ("problem", "solver", "tolerance"))]
    with atomic_write(path) as file:
        file.write(json.dumps({"version": VERSION, "runs": [*others, run]}, indent=1).encode())


def describe(run):
    outcome = "given up" if run["error"] is None else f"error {run['error']:.1e} in {run['steps']} steps"
    times = f"{run['wall']:.2f} s, {run['cpu']:.2f} s of CPU"
    return f"{run['problem']} {run['solver']} at {run['tolerance']:g}: {outcome}, {times}"


def fronts(runs, clock):
    """By problem and solver, the (error, seconds) of the runs that no other beats in both, by rising error."""
    found = {}
    for run in runs:
        if run["error"] is not None:
            # This process's CPU time leaves out the workers'.
            seconds = run["wall" if run["solver"].startswith(PARALLEL) else clock]
            found.setdefault(run["problem"], {}).setdefault(run["solver"], []).append((run["error"], seconds))
    return {problem: {name: front(points) for name, points in each.items()} for problem, each in found.items()}


def front(points):
    kept = []
    for error, seconds in sorted(points):
        if not kept or seconds < kept[-1][1]:
            kept.append((error, seconds))
    return kept


def seconds_at(points, error):
    """The time to reach `error`, interpolated on logarithmic axes, or NaN outside of what was measured."""
    errors, seconds = np.log(points).T
    return math.exp(np.interp(math.log(error), errors, seconds, left=math.nan, right=math.nan))


def tables(runs, clock):
    lines = []
    for problem, each in fronts(runs, clock).items():
        times = {name: np.array([seconds_at(points, error) for error in ERRORS]) for name, points in each.items()}
        lines += table(f"{problem}, seconds", times, "")
        for ours in (name for name in (SERIAL, PARALLEL) if name in times):
            ratios = {name: row / times[ours] for name, row in times.items() if name != ours}
            lines += table(f"time over that of {ours}", ratios, "×")
    return "\n".join(lines)


def table(title, rows, unit):
    cells = [[title, *(f"{error:.0e}" for error in ERRORS)], ["---"] * (len(ERRORS) + 1)]
    cells += [[name, *("–" if math.isnan(x) else f"{x:.3g}{unit}" for x in row)] for name, row in rows.items()]
    return ["", *(f"| {' | '.join(row)} |" for row in cells)]


def draw(runs, clock, path):
    from matplotlib.figure import Figure

    found = fronts(runs, clock)
    names = list(dict.fromkeys(name for each in found.values() for name in each))
    if not names:
        return
    figure = Figure((1.5 + 4.5 * len(found), 4.5), layout="constrained")
    lines = {}
    for axes, (problem, each) in zip(figure.subplots(1, len(found), squeeze=False)[0], found.items(), strict=True):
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
    figure.savefig(path, dpi=110)
