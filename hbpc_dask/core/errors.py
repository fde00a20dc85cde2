"""Why there may be no machine code."""


class CannotCompile(RuntimeError):
    """The process that runs Numba failed. Whoever asked does without machine code."""
