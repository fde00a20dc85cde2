"""Why a block could not be computed. A failure travels up the levels like a result, so that no lane waits for it."""

from __future__ import annotations

import dataclasses
import math
import pickle
from typing import Any

from hbpc_dask.core.errors import ResetFailure, StageFailure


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
    at_thin_layer: bool = False
    """Whether the solution goes on, but changes too fast for any step that floats allow at t."""
    cause: str = ""
    """What is wrong with a reset or with a DAE's constraints there, if anything."""

    @classmethod
    def caught(cls, error: Exception, t: float, step: int, level: int) -> Failure:
        raised, cause = None if isinstance(error, StageFailure) else error, str(error) * isinstance(error, ResetFailure)
        return cls(str(error), float(t), step, level, raised, cause=cause)

    def __str__(self) -> str:
        place = f"t={self.t:.15g} (step {self.step}, level {self.level})"
        if self.cause:
            return f"The run failed at {place}: {self.cause}"
        if self.at_thin_layer:
            return (
                f"The step size shrank to nothing at {place}: the solution changes within less than the spacing of "
                f"floats at t, {math.ulp(self.t):.1g}, by more than the tolerance. Shift the time origin so that this "
                "happens near t=0, or make the fastest components algebraic, by zeros in mass. "
                "If the right side jumps there, give that time in breakpoints."
            )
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
        from hbpc_dask.core.pickling import pickle_error

        return _unpickled, (vars(self) | {"error": None if self.error is None else pickle_error(self.error)},)


def _unpickled(fields: dict[str, Any]) -> Failure:
    return Failure(**fields | {"error": fields["error"] and pickle.loads(fields["error"])})
