"""Repeat the nine studies of the paper, check their findings, and write each one's figure and data.

python graphs/paper.py                     # all of them
python graphs/paper.py orders --quick      # one, at a small size
"""

from __future__ import annotations

import importlib
import time
import warnings
from pathlib import Path

import click
from studies.report import Report

STUDIES = ("orders", "couplings", "corrections", "stiffness", "star", "speedup", "iterations", "orbit", "coarse_orbit")
"""In the paper's order. Each is a module in studies/."""


@click.command(help=__doc__.splitlines()[0], context_settings={"show_default": True})
@click.argument("names", nargs=-1, type=click.Choice(STUDIES))
@click.option("--quick", is_flag=True, help="Leave out the slowest runs.")
@click.option("--output", type=click.Path(file_okay=False, path_type=Path), default="output/paper")
def main(names: tuple[str, ...], quick: bool, output: Path) -> None:
    output.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", "The top levels end", RuntimeWarning)  # The coarsest steps are meant to be so.
    failed = []
    for name in names or STUDIES:
        study, report = importlib.import_module(f"studies.{name}"), Report(name, quick)
        print(f"{STUDIES.index(name) + 1}. {name}: {study.__doc__.splitlines()[0]}", flush=True)
        started = time.perf_counter()
        report.write(study.run(report), output)
        print(f"   wrote {output / name}.png and .json in {time.perf_counter() - started:.1f} s\n", flush=True)
        if report.failed:
            failed.append(name)
    if failed:
        raise click.ClickException(f"a finding no longer holds in {', '.join(failed)}")


if __name__ == "__main__":
    main()
