"""Build, draw and run the block graph of each coupling.

python graphs/couplings.py --steps 8 --k-max 5 --output output/couplings
"""

from __future__ import annotations

from pathlib import Path

import click
import numpy as np

import hbpc_dask as hb
from hbpc_dask import catalog

COUPLINGS = ("star", "ho", "lo", "original")


@click.command(help=__doc__.splitlines()[0], context_settings={"show_default": True})
@click.option("--steps", type=click.IntRange(2), default=8, help="The number of steps.")
@click.option("--k-max", type=click.IntRange(1), default=5, help="The corrections of each step.")
@click.option("--output", type=click.Path(file_okay=False, path_type=Path), default="output/couplings")
def main(steps: int, k_max: int, output: Path) -> None:
    output.mkdir(parents=True, exist_ok=True)
    problem = catalog.power_law()
    exact = (1 - 3.5 * problem.t_span[1]) ** (2 / 7)
    print(f"{'coupling':10}{'block (1, 1) needs':20}{'critical path':>14}{'best speed-up':>15}{'error':>10}")
    for coupling in COUPLINGS:
        method = hb.HBPC(order=8, k_max=k_max, coupling=coupling)
        graph = hb.build_graph(problem, method, n_steps=steps)
        graph.draw(output / f"{coupling}.png")

        # Any block can be computed alone, and the whole graph on any Dask scheduler.
        last_stage = graph[steps - 1, k_max].compute(scheduler="synchronous").stages[-1]
        solution = graph.result.compute(scheduler="threads")
        np.testing.assert_allclose(solution.y[:, -1], last_stage, rtol=1e-10)
        np.testing.assert_allclose(solution.y, hb.solve(problem, method, n_steps=steps).y, rtol=1e-10)

        needs = " and ".join(map(str, graph.inputs(1, 1)))
        error = abs(last_stage[0] - exact)
        print(f"{coupling:10}{needs:20}{graph.critical_path:14}{graph.best_speedup:15.2f}{error:10.1e}")
    print(f"The drawings are in {output}.")


if __name__ == "__main__":
    main()
