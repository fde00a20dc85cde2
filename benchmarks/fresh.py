"""Calling a benchmark's function in a new process, whose memory and caches owe nothing to this one."""

import inspect
import json
import os
import subprocess
import sys
from pathlib import Path


def in_new_process(function, *arguments, **environment):
    """The arguments must be literals, and the result must be JSON."""
    path = Path(inspect.getfile(function)).resolve()
    program = f"import json, {path.stem}; print(json.dumps({path.stem}.{function.__name__}(*{arguments!r})))"
    output = subprocess.check_output([sys.executable, "-c", program], cwd=path.parent, env=os.environ | environment)
    return json.loads(output.splitlines()[-1])
