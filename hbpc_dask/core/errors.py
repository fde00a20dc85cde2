"""The exceptions that pass between the layers."""


class CannotCompile(RuntimeError):
    """The process that runs Numba failed. Whoever asked does without machine code."""


class StageFailure(Exception):
    """A stage equation could not be solved. The message says why."""


class EventFailure(StageFailure):
    """An event function has no value on the solution, which no shorter step can mend."""


class ResetFailure(EventFailure):
    """The run cannot get past a reset. The message is the whole cause."""


def refusal(error: Exception) -> Exception:
    """Mark it as saying that one of the problem's functions or matrices cannot be used, whatever numbers it is given.

    That tells it from what the functions raise themselves, which may concern only some members of an ensemble.
    """
    vars(error)["hbpc_is_refusal"] = True
    return error


def is_refusal(error: Exception | None) -> bool:
    return getattr(error, "hbpc_is_refusal", False)
