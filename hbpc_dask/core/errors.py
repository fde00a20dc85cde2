"""The exceptions that pass between the layers."""


class CannotCompile(RuntimeError):
    """The process that runs Numba failed. Whoever asked does without machine code."""


class StageFailure(Exception):
    """A stage equation could not be solved. The message says why."""


class Refusal(Exception):
    """One of the problem's functions or matrices cannot be used, whatever numbers it is given.

    That tells it from what the functions raise themselves, which may concern only some members of an ensemble.
    """


class UnusableValueError(Refusal, ValueError):
    pass


class UnusableTypeError(Refusal, TypeError):
    pass
