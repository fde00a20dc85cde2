"""Draw when each block of the default coupling can run: python graphs/wavefront.py docs/images/wavefront.png"""

import sys

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

STEPS, LEVELS, NOW = 8, 8, 10
DONE, RUNNING, WAITING = "#c9d7e4", "#d9541e", "#ffffff"


def draw(path):
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    for n in range(STEPS):
        for k in range(LEVELS):
            moment = 2 * n + k
            colour = DONE if moment < NOW else RUNNING if moment == NOW else WAITING
            axes.add_patch(Rectangle((n - 0.3, k - 0.33), 0.6, 0.66, facecolor=colour, edgecolor="#8895a1"))
            axes.text(n, k, moment, ha="center", va="center", color="white" if moment == NOW else "#44505b")
    for worker in range(LEVELS // 2):
        axes.axhspan(2 * worker - 0.44, 2 * worker + 1.44, color="#f1f3f5", zorder=0)
        axes.text(STEPS - 0.45, 2 * worker + 0.5, f"worker {worker}", va="center")
    for source in ((3, 3), (2, 5)):  # The inputs of block (3, 4)
        arrow = {"arrowstyle": "->", "color": "black", "shrinkA": 7, "shrinkB": 7}
        axes.annotate("", (3, 4), source, arrowprops=arrow)
    axes.set(xlim=(-0.6, STEPS + 0.6), ylim=(-0.6, LEVELS - 0.4), xticks=range(STEPS), yticks=range(LEVELS))
    axes.set(xlabel="time step", ylabel="level (0 predicts, the others correct)")
    axes.set_title("A block's number says when it can run. The orange ones run now.", fontsize=11)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    draw(sys.argv[1] if len(sys.argv) > 1 else "wavefront.png")
