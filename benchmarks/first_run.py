"""How long a new process takes with an empty cache, and with a full one. That of Matplotlib starts empty too."""

import functools
import os
import subprocess
import sys
import tempfile

from tables import heading, row
from timing import CHEAP_ROUNDS, chosen, command_line, duration, in_rounds, once, parse

COMMANDS = {
    "the README's PDE": "run gray_scott --param n=64 --plot maze.png",
    "a small system": "run hires",
    "an ensemble": "sweep van_der_pol --vary eps=1e-5:1e-1:200:log",
    "all parts": "compile",
}


def first_and_second(words):
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"HBPC_CACHE_DIR": folder, "MPLCONFIGDIR": folder}
        command = [sys.executable, "-m", "hbpc_dask", *words.split()]
        run = functools.partial(subprocess.run, command, cwd=folder, env=environment, capture_output=True, check=True)
        return [once(run)[0] for _ in range(2)]


if __name__ == "__main__":
    parse(command_line(__doc__))
    heading("work", "`hbpc …`", "empty cache", "full cache")
    for name, words in chosen(COMMANDS).items():
        first, second = in_rounds({name: functools.partial(first_and_second, words)}, CHEAP_ROUNDS)[name]
        row(name, f"`{words}`", duration(first), duration(second))
