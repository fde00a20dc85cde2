"""What is to be solved."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hbpc_dask.core import checks
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import refusal
from hbpc_dask.core.fields import Fields
from hbpc_dask.core.labels.coords import Coords
from hbpc_dask.core.labels.data_arrays import coords_of_start
from hbpc_dask.core.labels.names import checked_names

Function = Callable[..., Any]
Mass = Any
"""That of functions/mass/matrix.py, which needs SciPy; or None."""


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Reset:
    """A jump of the state, such as a dose or an impact. It occurs `at` given times, or `when` a function has a root.

    Parameters
    ----------
    to : callable ``to(t, y, *args)``
        Returns the state after the jump. It may change `y` and return that.
    at : array_like, or callable ``at(*args)``, optional
        The times, in any order. Those outside the span are left out, and one that is listed twice applies twice.
    when : callable ``when(t, y, *args)``, optional
        Returns one real number, like an event function.
    direction : float, optional
        If it is positive, only those roots count at which `when` rises; if negative, only those at which it falls.
        Otherwise the function's own attribute ``direction`` holds, if it has one.
    """

    to: Function
    at: Any
    when: Function | None
    direction: float

    def __init__(
        self,
        to: Function,
        *,
        at: ArrayLike | Function | None = None,
        when: Function | None = None,
        direction: float = 0,
        **misspelt: object,
    ) -> None:
        checks.no_other_keywords("Reset", misspelt, Reset.__annotations__)
        if not callable(to):
            raise TypeError(f"to must be a function to(t, y, *args) that returns the new state, not {to!r:.80}")
        if (at is None) == (when is None):
            raise ValueError("a Reset needs either at, with its times, or when, with a function whose roots they are")
        if not (when is None or callable(when)):
            raise TypeError(f"when must be a function when(t, y, *args), not {when!r:.80}. Times go in at.")
        direction = checks.real("direction", direction)
        if direction and when is None:
            raise ValueError("direction describes the roots of when, but this Reset is at given times")
        direction = direction or checks.real("the direction of when", getattr(when, "direction", 0))
        times = at if at is None or callable(at) else _times("at", at)
        vars(self).update(to=to, at=times, when=when, direction=float(np.sign(direction)))


def reset_times(problem: Problem, number: int) -> Array:
    """Those of a reset at given times, which has that `number` in the problem's list."""
    if not callable(at := problem.resets[number].at):
        return np.asarray(at)
    try:
        times = at(*problem.args)
    except Exception as error:
        error.add_note(f"Raised by at of reset {number}, which is called with the problem's args alone.")
        if isinstance(error, TypeError) and error.__traceback__ and error.__traceback__.tb_next is None:
            refusal(error)  # It takes other arguments.
        raise
    return _times(f"the result of at of reset {number}", times)


def _times(name: str, value: Any) -> Array:
    """An infinite time is never reached, so it can fill up a row."""
    try:
        times = np.asarray(list(value) if isinstance(value, Iterable) and not hasattr(value, "shape") else value)
        if times.dtype.kind not in "iufO" or value is None or isinstance(value, Mapping):
            raise TypeError
        times = np.array(times, float, ndmin=1)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a time or a sequence of times, not {value!r:.80}") from None
    if times.ndim > 1:
        raise ValueError(f"{name} must be one-dimensional, but has shape {times.shape}")
    if math.isnan(times.max(initial=0)):
        raise ValueError(f"{name} has NaN for a time. To fill up a row, use np.inf, which is never reached.")
    return times


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """The initial value problem ``M y' = implicit(t, y) + explicit(t, y)``.

    Parameters
    ----------
    implicit, explicit : callable ``f(t, y, *args)``, optional
        The stiff and the non-stiff part, written as for SciPy. Either may be left out.
    y0 : array_like
        The state at the start, real or complex, of any shape. The functions get and return that shape. Matrices refer
        to the flattened state, in C order.
    t_span : pair of floats
        The start and the end. The end may lie before the start.
    args : tuple, optional
        Further arguments for every function of the problem.
    name : str, optional
        Shown in summaries and stored with the solution.
    names : sequence of str, optional
        Labels for the first axis of `y0`: the components of a vector, or the fields of a grid.
    coords : dict, optional
        The grid's axes in order, after that of `names`, such as ``{"x": x, "z": z}``. They label plots and data sets.
        An axis has distinct numbers or strings, or None for a name alone. A DataArray as `y0` brings its own.
    jac : array, sparse matrix, LinearOperator or callable ``jac(t, y, *args)``, optional
        The Jacobian of `implicit`. Large systems are much faster with a sparse one.
    jac_sparsity : array or sparse matrix, optional
        Where that Jacobian can be non-zero, in place of `jac`.
    implicit_dot, explicit_dot : callable ``f(t, y, *args)``, optional
        Each part's total time derivative along the solution. They are derived if left out.
    mass : array or sparse matrix, optional
        A constant mass matrix M, or its diagonal in the shape of `y0`. If it is singular, the equations are
        differential-algebraic, of index 3 at most, and the algebraic part of `y0` is only a guess.
    linear_solver : callable ``linear_solver(t, y, rho, *args)``, optional
        Returns a function that takes v and solves ``(M - rho J) x = v``, with J the Jacobian of `implicit`
        at ``(t, y)``. Both `rho` and v can be complex.
    preconditioner : callable, optional
        Like `linear_solver`, but only approximate. It speeds up Krylov iteration.
    resets : sequence of Reset, optional
        Jumps of the state. Those that coincide apply in this order.
    """

    implicit: Function | None
    explicit: Function | None
    y0: Array
    t_span: tuple[float, float]
    args: tuple[Any, ...]
    name: str
    jac: Any
    jac_sparsity: Any
    implicit_dot: Function | None
    explicit_dot: Function | None
    mass: Any
    linear_solver: Function | None
    preconditioner: Function | None
    names: tuple[str, ...] | None = None
    resets: tuple[Reset, ...] = ()
    coords: Coords | None = None

    def __init__(
        self,
        *,
        implicit: Function | None = None,
        explicit: Function | None = None,
        y0: ArrayLike | None = None,
        t_span: Sequence[float] | Array | None = None,
        args: Sequence[Any] | None = (),
        name: str | None = None,
        names: Sequence[str] | None = None,
        coords: Mapping[str, ArrayLike | None] | None = None,
        jac: Any = None,
        jac_sparsity: Any = None,
        implicit_dot: Function | None = None,
        explicit_dot: Function | None = None,
        mass: Any = None,
        linear_solver: Function | None = None,
        preconditioner: Function | None = None,
        resets: Sequence[Reset] | Reset | None = (),
        **misspelt: object,
    ) -> None:
        checks.no_other_keywords("Problem", misspelt, Problem.__annotations__)
        start = checks.numbers_in("y0", y0, complex_too=True)
        if start.size == 0:
            raise ValueError("y0 is empty")
        start.flags.writeable = False
        if not isinstance(args, tuple | list | None):
            raise TypeError(f"args must be a tuple, such as args=({args!r:.40},)")
        if not isinstance(name, str | None):
            raise TypeError(f"name must be a string, not {name!r}")
        labels = checked_names(names, start.shape)
        vars(self).update(
            implicit=implicit,
            explicit=explicit,
            y0=start,
            t_span=checked_span(t_span),
            args=tuple(args or ()),
            name=name or "problem",
            names=labels,
            coords=coords_of_start(y0, coords, start.shape, labels),
            jac=jac if jac is None or is_function(jac) else square_matrix("jac", jac, start, operator=True),
            jac_sparsity=None if jac_sparsity is None else square_matrix("jac_sparsity", jac_sparsity, start),
            implicit_dot=implicit_dot,
            explicit_dot=explicit_dot,
            mass=None if mass is None else _mass_matrix(mass, start),
            linear_solver=linear_solver,
            preconditioner=preconditioner,
            resets=_resets(resets),
        )
        self._check_parts()

    def _check_parts(self) -> None:
        given = {name: value for name, value in vars(self).items() if value is not None}
        if "implicit" not in given and "explicit" not in given:
            raise ValueError("a Problem needs implicit, explicit or both")
        for name in _FUNCTIONS:
            if name in given and not callable(given[name]):
                raise TypeError(f"{name} must be a function, not {given[name]!r:.80}")
        for name, part in _BELONGS_TO.items():
            if name in given and part not in given:
                raise ValueError(f"{name} describes the {part} part, but {part} is not given")
        if "linear_solver" in given and "preconditioner" in given:
            raise ValueError("linear_solver leaves no use for preconditioner: give one of them")

    def __repr__(self) -> str:
        return f"Problem(name={self.name!r}, unknowns={self.y0.size}, t_span={self.t_span})"


_FUNCTIONS = ("implicit", "explicit", "implicit_dot", "explicit_dot", "linear_solver", "preconditioner")
_BELONGS_TO = {"explicit_dot": "explicit"} | dict.fromkeys(
    ("implicit_dot", "jac", "jac_sparsity", "linear_solver", "preconditioner"), "implicit"
)


def fields_of(problem: Problem) -> Fields:
    """As the user gave them, even if the problem has been flattened since."""
    return vars(problem).get("_fields") or Fields(problem.y0.shape, problem.names, problem.coords)


def with_coords(problem: Problem, coords: Coords | None) -> Problem:
    """Of one that may have been flattened."""
    flat = vars(problem).get("_fields")
    return altered(problem, coords=coords, _fields=flat and flat._replace(coords=coords))


def mass_of(problem: Problem) -> Mass:
    """That which stays in the stage equations of a problem that has been arranged; None if it is the identity."""
    return vars(problem).get("_mass")


def has_constraints(problem: Problem) -> bool:
    """Whether a problem that has been arranged is a DAE."""
    return (mass := mass_of(problem)) is not None and mass.is_singular


def as_written(problem: Problem) -> Problem:
    """The problem with the user's own functions and mass matrix."""
    if "_written" not in vars(problem):
        return problem
    twin = altered(problem, **vars(problem)["_written"])
    del vars(twin)["_written"], vars(twin)["_mass"]
    return twin


def made_with(problem: Problem) -> dict[str, Any]:
    """The parameters of the function that made it, if they are known."""
    return vars(problem).get("_made_with", {})


def maker_of(problem: Problem) -> Callable[..., Problem] | None:
    """That function, if it can be called with other values of them."""
    return vars(problem).get("_maker")


def noting(problem: Problem, parameters: dict[str, Any], maker: Callable[..., Problem] | None = None) -> Problem:
    """The same problem, `made_with` these."""
    return altered(problem, _made_with=parameters, **{"_maker": maker} if maker else {})


def changed(problem: Problem, change: Callable[[Problem], Problem]) -> Problem:
    """The problem after this `change`, which those from its maker then undergo too."""
    if (make := maker_of(problem)) is None:
        return change(problem)
    return altered(change(problem), _maker=functools.partial(_made_and_changed, make, change))


def _made_and_changed(make: Callable[..., Problem], change: Callable[[Problem], Problem], /, **values: Any) -> Problem:
    return change(make(**values))


def altered(problem: Problem, **fields: Any) -> Problem:
    """A copy with other `fields`. Unlike `dataclasses.replace`, it checks nothing, and keeps what was noted on it."""
    twin = object.__new__(type(problem))
    vars(twin).update(vars(problem), **fields)
    return twin


def checked_span(t_span: Any) -> tuple[float, float]:
    try:
        start, end = t_span
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"t_span must be two numbers, the start and the end, not {t_span!r:.80}") from None
    start, end = checks.real("t_span[0]", start), checks.real("t_span[1]", end)
    checks.real("the length of t_span", end - start)
    return start, end


def _resets(given: Any) -> tuple[Reset, ...]:
    resets = [given] if isinstance(given, Reset) else [] if given is None else given
    if not isinstance(resets, list | tuple) or not all(isinstance(each, Reset) for each in resets):
        raise TypeError(f"resets must be a list of Reset, such as [Reset(to=dose, at=[0, 12])], not {given!r:.80}")
    return tuple(resets)


def is_function(jac: object) -> bool:
    """Tell ``jac(t, y)`` from a LinearOperator, which is callable too."""
    return callable(jac) and not hasattr(jac, "matvec")


def brings_linear_algebra(problem: Problem) -> bool:
    return bool(problem.linear_solver or problem.preconditioner or hasattr(problem.jac, "matvec"))


def solves_in_python(problem: Problem) -> bool:
    """Whether the Newton matrix of a large system is left to the user's solver, or to one that pivots."""
    return brings_linear_algebra(problem) or ((mass := mass_of(problem)) is not None and mass.needs_pivots)


def _mass_matrix(value: Any, y0: Array) -> Any:
    """An array of the state's shape, flat or not, is the diagonal."""
    with contextlib.suppress(TypeError, ValueError):
        if not hasattr(value, "tocsr") and np.shape(value) in (y0.shape, (y0.size,)) and y0.size > 1:
            from scipy import sparse

            diagonal, places = np.ravel(value), np.arange(y0.size + 1)
            diagonal = diagonal.astype(complex if diagonal.dtype.kind == "c" else float)
            value = sparse.csr_array((diagonal, places[:-1], places))
    if y0.size == 1 and not hasattr(value, "tocsr") and np.ndim(value) > 2 and np.size(value) == 1:
        value = np.reshape(value, (1, 1))
    return square_matrix("mass", value, y0)


def square_matrix(name: str, value: Any, y0: Array, *, operator: bool = False) -> Any:
    """`value` as a dense or sparse matrix of double precision that fits `y0`, or as the operator it is."""
    if hasattr(value, "matvec") and operator:
        matrix, entries = value, np.zeros(0, value.dtype)
    elif hasattr(value, "tocsr"):
        matrix = value.tocsr().astype(np.result_type(value.dtype, float), copy=False)
        entries = matrix.data
    else:
        try:
            matrix = np.array(value, ndmin=2)
            matrix = entries = matrix.astype(complex if matrix.dtype.kind == "c" else float, copy=False)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be a dense or sparse matrix, not {value!r:.80}") from None
    if matrix.shape != (y0.size, y0.size):
        diagonal = f", or for a diagonal of shape {y0.shape}" * (name == "mass")
        raise ValueError(f"{name} has shape {matrix.shape}, but y0 calls for {(y0.size, y0.size)}{diagonal}")
    if entries.dtype.kind == "c" and y0.dtype.kind != "c":
        raise ValueError(f"{name} is complex, but y0 is real. Give a complex y0.")
    if name != "jac" and not np.isfinite(entries).all():
        raise ValueError(f"{name} must be finite")
    return matrix
