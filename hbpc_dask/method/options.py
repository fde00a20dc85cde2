"""The values with which a user chooses a method."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from hbpc_dask.core import checks
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.method.predictor import PREDICTORS
from hbpc_dask.method.weights import tuned_weights

MAX_ORDER = 24
MAX_K_MAX = 10_000


@dataclasses.dataclass(frozen=True)
class Newton:
    """How exactly each stage equation is solved.

    Parameters
    ----------
    rtol, atol : float, optional
        The error left in a stage is at most ``atol + rtol * |y|``, in the root mean square. By default
        it is too small to limit the method's accuracy.
    max_iter : int
        A stage that needs more iterations has failed.
    """

    rtol: float | None = None
    atol: float | None = None
    max_iter: int = 100

    def __post_init__(self) -> None:
        for name in ("rtol", "atol"):
            if (value := getattr(self, name)) is not None:
                vars(self)[name] = checks.positive(name, value, zero=True)
        vars(self)["max_iter"] = checks.integer("max_iter", self.max_iter, 1)

    @staticmethod
    def paper() -> Newton:
        """The published solver: damped Newton from the base, with the exact Jacobian.

        It stops when the residual has fallen by 1e-6 or is under 1e-14. Unlike the paper's, it fails
        after 1000 iterations, and does not carry on.
        """
        return PaperNewton(rtol=1e-6, atol=1e-14, max_iter=1000)


@dataclasses.dataclass(frozen=True)
class PaperNewton(Newton):
    """Newton whose `rtol` and `atol` bound the residual's 2-norm, as in the paper."""


def checked_order(order: object) -> int:
    order = checks.integer("order", order, 4)
    if order % 2:
        raise ValueError(f"order must be even, not {order}")
    if order > MAX_ORDER:
        raise ValueError(
            f"order must be at most {MAX_ORDER}, not {order}: past that the quadrature's weights magnify "
            "rounding too much. Take more steps at a lower order."
        )
    return order


@dataclasses.dataclass(frozen=True, init=False)
class HBPC:
    """The Hermite–Birkhoff predictor–corrector method.

    Parameters
    ----------
    order : int
        The quadrature's order: even, from 4.
    k_max : int or "auto", optional
        The number of corrections; ``order - 1`` by default. "auto" corrects each step until that stops
        mattering, at most ``8 * order`` times, and needs the "original" coupling.
    coupling : {"star", "ho", "original", "lo"}, optional
        Where each level takes its base from; "star" by default. "original" is serial, and "lo" has order 2.
    theta : pair of floats or "tuned"
        The weights of the corrector's implicit terms. They change how fast the corrections converge, not
        what they converge to. "tuned" is replaced by the pair that it stands for.
    newton : Newton, optional
        How exactly the stage equations are solved.
    predictor : {"taylor", "chained"}
        "taylor" is the paper's. "chained" steps from stage to stage, which is more exact and needs fewer
        factorisations.
    """

    order: int
    k_max: int | str
    coupling: str
    theta: tuple[float, float]
    newton: Newton
    predictor: str

    def __init__(
        self,
        order: int = 8,
        k_max: int | str | None = None,
        coupling: str | None = None,
        theta: Sequence[float] | str = (1, 1),
        newton: Newton | None = None,
        *,
        predictor: str = "taylor",
        **misspelt: object,
    ) -> None:
        checks.no_other_keywords("HBPC", misspelt, HBPC.__annotations__)
        order = checked_order(order)
        k_max = _corrections(k_max, order)
        coupling = _coupling(coupling, k_max)
        predictor = checks.choice("predictor", predictor, PREDICTORS)
        if not isinstance(newton, Newton | None):
            raise TypeError(f"newton must be a Newton, not {newton!r}")
        vars(self).update(
            order=order,
            k_max=k_max,
            coupling=coupling,
            theta=_weights(theta, order, _top_level(order, k_max), coupling, predictor),
            newton=newton or Newton(),
            predictor=predictor,
        )


@dataclasses.dataclass(frozen=True)
class LimitRK:
    """The fully coupled two-derivative Runge–Kutta method, to which the corrections of `HBPC` converge.

    Newton's iteration solves for all stages at once, and takes both parts of the problem implicitly. It is a
    serial method to compare with: it needs fixed steps, and runs on the numpy backend.

    Parameters
    ----------
    order : int
        Even, from 4.
    """

    order: int = 8

    def __post_init__(self) -> None:
        vars(self)["order"] = checked_order(self.order)


class CoupledStep(HBPC):
    """A `LimitRK` as a run sees it: k_max is 0, and the one level's block is the coupled step."""


def top_level(method: HBPC) -> int:
    """k_max, or its cap if it is "auto"."""
    return _top_level(method.order, method.k_max)


def _top_level(order: int, k_max: int | str) -> int:
    return 8 * order if isinstance(k_max, str) else k_max


def _corrections(k_max: int | str | None, order: int) -> int | str:
    if isinstance(k_max, str):
        return checks.choice("k_max", k_max, ["auto"])
    k_max = order - 1 if k_max is None else checks.integer("k_max", k_max, 0)
    if k_max > MAX_K_MAX:
        raise ValueError(f"k_max must be at most {MAX_K_MAX}, not {k_max}. Take more steps instead.")
    return k_max


def _coupling(coupling: str | None, k_max: int | str) -> str:
    if coupling is None:
        return "original" if k_max == "auto" else "star"
    coupling = checks.choice("coupling", coupling, COUPLINGS)
    if k_max == "auto" and coupling != "original":
        raise ValueError(f"k_max='auto' is serial and needs coupling='original', not {coupling!r}")
    return coupling


def _weights(
    theta: Sequence[float] | str, order: int, k_max: int, coupling: str, predictor: str
) -> tuple[float, float]:
    if isinstance(theta, str):
        checks.choice("theta", theta, ["tuned"])
        return tuned_weights(order, k_max, coupling, predictor)
    pair = checks.vector("theta", theta)
    if pair.size != 2 or (pair < 0).any():
        raise ValueError(f"theta must be 'tuned' or two numbers that are not negative, not {theta!r}")
    return float(pair[0]), float(pair[1])


FIXED_METHOD = HBPC()
ADAPTIVE_METHOD = HBPC(order=8, k_max=7, theta=(0.206, 0.030), predictor="chained")
"""The default for adaptive steps. It magnifies no oscillation by more than 1.0002 a step, and damps stiff modes."""
