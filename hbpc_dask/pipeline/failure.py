"""Why a block could not be computed. A failure travels up the levels like a result, so that no lane waits for it."""

from __future__ import annotations

import dataclasses
from typing import Any

from hbpc_dask.kernels.protocol import StageFailure


@dataclasses.dataclass(frozen=True)
class Failure:
    reason: str
    t: float
    step: int
    level: int
    error: BaseException | None = None
    """What the user's own code raised."""
    hopeless: bool = False
    """Whether smaller steps have been tried already."""

    @classmethod
    def caught(cls, error: Exception, t: float, step: int, level: int) -> Failure:
        return cls(str(error), float(t), step, level, None if isinstance(error, StageFailure) else error)

    def __str__(self) -> str:
        place = f"t={self.t:.15g} (step {self.step}, level {self.level})"
        if self.hopeless:
            return (
                f"The step size shrank to nothing at {place}: {self.reason}. The solution may blow up or leave "
                "the functions' domain there; if not, try a larger rtol or atol."
            )
        return (
            f"The run failed at {place}: {self.reason}. Take shorter steps, with more n_steps or a smaller rtol and "
            "atol, and check that all stiff terms are in the implicit part."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (vars(self) | {"error": None}, None if self.error is None else _pack(self.error))


def _pack(error: BaseException) -> tuple[Any, ...]:
    from distributed.core import error_message

    try:
        raise error
    except BaseException:  # It takes the traceback of the exception at hand, and copes if that cannot be pickled.
        message = error_message(error)
    return (
        message["exception"].data,
        message["traceback"] and message["traceback"].data,
        message["traceback_text"],
    )


def _unpack(fields: dict[str, Any], packed: tuple[Any, ...] | None) -> Failure:
    if packed is None:
        return Failure(**fields)
    from distributed.core import clean_exception

    _, error, traceback = clean_exception(*packed[:2])
    assert error is not None
    if traceback is None:
        error.add_note(f"On the worker:\n{packed[2]}")
    return dataclasses.replace(Failure(**fields), error=error.with_traceback(traceback))
