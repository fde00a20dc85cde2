"""What is called in place of a function that a traced function names.

NumPy's ufuncs and most of its functions hand symbols to us by themselves. The rest need a stand-in: `math`, some
builtins, the functions that make arrays, SciPy's filters and tables, and the user's own helpers.
"""

from __future__ import annotations

import builtins
import cmath
import collections
import contextlib
import dis
import functools
import math
import operator
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.thread_warnings import filtered_here
from hbpc_dask.tracing.recording import dispatch, dtypes, formulas, regions, stores, sums, tables
from hbpc_dask.tracing.recording.library import classes
from hbpc_dask.tracing.recording.library import stand_ins as library
from hbpc_dask.tracing.recording.of_time import steps
from hbpc_dask.tracing.recording.of_time.syntax import StepRewriter
from hbpc_dask.tracing.recording.source.places import PURE_MODULES, is_foreign, is_library, is_users, package_of
from hbpc_dask.tracing.recording.source.rewrite import Rewriter, is_rewritten, rewritten
from hbpc_dask.tracing.recording.symbols import (
    BOOL,
    DOUBLE,
    FLOAT,
    HANDLERS,
    INT,
    TRUTH,
    Symbol,
    Traced,
    Types,
    Value,
    as_python,
    holds_symbols,
    is_complex,
    lift,
    record,
    retyped,
    types_of,
)
from hbpc_dask.tracing.recording.tape import CURRENT, may_raise, refuse, unknown_where

_PURE = PURE_MODULES | {"numpy", "scipy"}
_IMPURE = frozenset({"next", "open", "input", "exec", "setattr", "delattr", "save", "savez", "savetxt", "tofile"})
_CHANGING = frozenset({"append", "extend", "insert", "pop", "remove", "clear", "sort", "reverse"})
_READING = frozenset({"get", "items", "keys", "values", "copy"})
_OF_DATA = frozenset({"pandas", "xarray", "calendar"})
"""These packages only compute, unless a call changes its object or writes a file."""
_CHANGING_DATA = frozenset({"pop", "insert", "update", "plot", "sample", "load", "close"})
_CONVERTING = frozenset({"to_numpy", "to_list", "to_dict", "to_datetime", "to_timedelta", "to_pydatetime"})
_ASKING = frozenset({"getLogger", "isEnabledFor"})
"""These of `logging` change nothing."""


def _if_traced(plain: Callable[..., Any], traced: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args, **keywords: (traced if holds_symbols(args) else plain)(*args, **keywords)


def _scalar(x: Any) -> Any:
    return x.item() if type(x) is Traced else x


def _giving(types: Types, formula: Callable[..., Any], raises: bool = False) -> Callable[..., Any]:
    """A function of Python's, from a formula in doubles. One that `raises` does so in place of an infinity or NaN."""

    def function(*args: Any, **keywords: Any) -> Any:
        results = formula(*[x if type(x) is Symbol else dtypes.as_double(_scalar(x)) for x in args], **keywords)
        if type(results) is tuple:
            return tuple(retyped(result, types) for result in results)
        if raises:
            may_raise(results)
        return retyped(results + 0.0 if types is INT else results, types)  # No integer is −0.

    return function


def _extreme(plain: Callable[..., Any], beats: Callable[..., Any]) -> Callable[..., Any]:
    """As in Python, the first of equal values counts, and NaN beats nothing."""

    def extreme(*args: Any, **keywords: Any) -> Any:
        if len(args) == 1 and type(args[0]) is Traced and args[0].ndim == 1 and len(args[0]) > 8 and not keywords:
            numbers = dtypes.where(np.isnan(args[0]), args[0][0], args[0])
            return sums.reduce(np.maximum if plain is max else np.minimum, numbers)
        values = list(args[0]) if len(args) == 1 else args
        if keywords or not holds_symbols(values) or any(np.size(x) != 1 for x in values):
            return plain(values, **keywords)
        return functools.reduce(lambda best, x: dtypes.either(beats(x, best), x, best), values)

    return extreme


def _logical(plain: Callable[..., Any], decisive: bool) -> Callable[..., Any]:
    """`any` or `all`. It takes all items without a branch, unless it matters where Python stops taking them."""

    def logical(values: Any) -> Any:
        if isinstance(values, Value):
            return retyped(getattr(np, plain.__name__)(values), BOOL)
        if isinstance(values, types.GeneratorType) and _facts(values.gi_code).sets_variables:
            return plain(values)
        undecided, before = list[Symbol](), stores.count()
        for value in values:
            has_stored = stores.count() != before
            if has_stored and undecided:
                raise refuse(f"changes something within {plain.__name__}()", "Write it as a loop")
            if isinstance(value, Symbol) and not has_stored:
                undecided.append(value)
            elif bool(value) is decisive:
                return decisive
        return logical(lift(undecided)) if undecided else not decisive

    return logical


def _sum(values: Any, start: Any = 0) -> Any:
    """Python adds small integers in their own type, where NumPy would widen them."""
    if isinstance(values, Value):
        is_counted = values.types is TRUTH and type(start) in (int, float)
        return start + dispatch.FUNCTIONS[np.sum](values, 0, None if is_counted else np.result_type(values, start))
    return values.sum(0) + start if holds_symbols(values) and hasattr(values, "sum") else sum(values, start)


def _by_type(function: Callable[..., Any]) -> Callable[..., Any]:
    """A test of type, which gets a value of the type that a symbol stands for."""

    def test(x: Any, *args: Any) -> Any:
        if type(x) is regions.Unknown:
            x.refuse()
        if not isinstance(x, Value):
            return function(x, *args)
        answer, *others = {function(example, *args) for example in dtypes.examples(x)}
        if others:
            raise refuse("asks for the type of a value to which its branches give several", "Apply float to it")
        return answer

    return test


def _is_true_or_false(x: Any) -> Any:
    """The left side of ``is True`` or ``is False``. A truth value of NumPy's is neither."""
    return bool(x) if isinstance(x, Symbol) and _by_type(isinstance)(x, bool) else x


def _array(plain: Callable[..., Any], copies: bool) -> Callable[..., Any]:
    def array(x: Any, dtype: Any = None, *args: Any, **keywords: Any) -> Any:
        if not holds_symbols(x):
            return plain(x, dtype, *args, **keywords)
        result = lift(x) if dtype is None else lift(dtypes.cast(lift(x), dtype, False))
        if result.is_scalar or (result is x and keywords.get("copy", copies)):
            result = Traced(result.tape, result.ids.copy(), result.shape, dispatch.as_numpy(result).types)
        elif plain is np.ascontiguousarray and result.span is None:
            result = result.like(plain(result.ids))
        missing = keywords.get("ndmin", 0) - result.ndim
        return result.reshape((1,) * missing + result.shape) if missing > 0 else result

    return array


def _each(function: Callable[..., Any], *args: Any) -> Any:
    arrays = np.broadcast_arrays(*map(lift, args))
    return lift([function(*x) for x in zip(*(a.ravel() for a in arrays), strict=True)]).reshape(arrays[0].shape)


def _vectorized(vectorize: Any, *args: Any) -> Any:
    """The function gets Python's numbers. Without `otypes`, one more call on NumPy's gives the type of all results."""
    if vectorize.signature or vectorize.excluded:
        raise refuse("calls np.vectorize with a signature, or with excluded arguments", "Write it as a loop")
    function, arrays = translate(vectorize.pyfunc), np.broadcast_arrays(*map(lift, args))
    array = _each(lambda *x: function(*map(as_python, x)), *arrays)
    if vectorize.otypes:
        return dtypes.cast(array, vectorize.otypes[0], False)
    if is_complex(first := function(*(a.ravel()[0] for a in arrays))):
        return array
    kinds = set(map(np.dtype, types_of(first)))
    if len(kinds) == 1:
        return dtypes.cast(array, kinds.pop(), False)
    for kind in kinds - {np.dtype(float)}:  # The first result's type depends on its branch.
        is_kept = np.equal(dtypes.cast(array, kind), array).ravel()
        unknown_where(is_kept[0] & ~np.all(is_kept))
    return array


def _log_to_base(x: Any, base: Any) -> Any:
    may_raise(divisor := np.log(base))
    return np.log(x) / divisor


def _isclose(a: Any, b: Any, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    allowed = np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    return (abs(a - b) <= allowed) & np.isfinite(a - b) | (a == b)


def _complex(a: Any, b: Any = None) -> Any:
    if b is None:
        return formulas.as_complex(a)
    return a + 1j * b if is_complex(a) or is_complex(b) else formulas.joined(a, b)


def _on_complex(function: Any) -> Callable[..., Any]:
    return lambda z: function(formulas.as_complex(z))


def _polyval(x: Any, c: Any) -> Any:
    """Each column of `c` is a polynomial, and each is evaluated at all of `x`."""
    x, c = dispatch.as_input(x), lift(c)
    c = dtypes.as_double(c) if c.dtype.kind in "biu" else c
    c = c.reshape(c.shape + (1,) * np.ndim(x)) if c.ndim > 1 else c
    return functools.reduce(lambda total, coefficient: coefficient + total * x, c[-2::-1], c[-1] + x * 0)


_RENAMED = {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")}
_SAME = """sin cos tan sinh cosh tanh exp exp2 expm1 log2 log10 log1p sqrt cbrt fabs floor ceil trunc fmod modf
    copysign degrees radians isnan isinf isfinite"""
_MATH: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, _RENAMED.get(name, name)) for name in (*_SAME.split(), *_RENAMED)},
    **{name: functools.partial(record, name) for name in ("erf", "erfc", "gamma", "pow")},
    "lgamma": lambda x: formulas.where(x == -math.inf, math.inf, record("gammaln", x)),
    "log": lambda x, base=None: np.log(x) if base is None else _log_to_base(x, base),
    "hypot": lambda *x: functools.reduce(np.hypot, x, 0.0),
    "isclose": _isclose,
}
_MATH_TYPES = dict.fromkeys(("floor", "ceil", "trunc"), INT)
_MATH_TYPES |= dict.fromkeys(("isnan", "isinf", "isfinite", "isclose"), BOOL)
_NEVER_RAISE = {"isnan", "isinf", "isfinite", "isclose", "atan", "atan2", "tanh", "asinh", "erf", "erfc", "cbrt"}
_NEVER_RAISE |= {"fabs", "copysign", "degrees", "radians", "hypot"}
_CMATH = (cmath.exp, cmath.log, cmath.sqrt, cmath.sin, cmath.cos, cmath.tan, cmath.sinh, cmath.cosh, cmath.tanh)

STAND_INS: dict[Any, Callable[..., Any]] = {
    **{
        getattr(math, name): _if_traced(
            getattr(math, name), _giving(_MATH_TYPES.get(name, FLOAT), formula, name not in _NEVER_RAISE)
        )
        for name, formula in _MATH.items()
    },
    **{f: _if_traced(f, _giving(FLOAT, _on_complex(getattr(np, f.__name__)), True)) for f in _CMATH},
    cmath.phase: _if_traced(cmath.phase, _giving(FLOAT, lambda z: np.arctan2(z.imag, z.real))),
    math.fsum: lambda values: _if_traced(math.fsum, lambda x: _giving(FLOAT, lambda *x: sum(x))(*x))(list(values)),
    float: _if_traced(float, _giving(FLOAT, lambda x: x.real)),
    np.float64: _if_traced(np.float64, lambda x: dispatch.cast(dispatch.as_input(x), float)),
    int: _if_traced(int, _giving(INT, np.trunc, True)),
    bool: _if_traced(bool, lambda x: retyped(formulas.truth(_scalar(x)), BOOL)),
    complex: _if_traced(complex, _giving(FLOAT, _complex)),
    min: _extreme(min, operator.lt),
    max: _extreme(max, operator.gt),
    any: _logical(any, True),
    all: _logical(all, False),
    sum: _sum,
    map: lambda function, *values: map(translate(function), *values),
    **{function: _by_type(function) for function in (isinstance, type, hasattr, np.isscalar, np.iterable)},
    **{f: _array(f, f is np.array) for f in (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)},
    **dict.fromkeys(
        (np.zeros, np.empty), lambda shape, dtype=None, order="C": dispatch.filled(shape, None, dtype, order)
    ),
    np.ones: lambda shape, dtype=None, order="C": dispatch.filled(shape, True, dtype or float, order),
    np.full: dispatch.filled,
    np.fromiter: lambda values, dtype, count=-1: STAND_INS[np.array](list(values), dtype),
    np.vectorize: lambda f, *args, **keywords: translate(np.vectorize(f, *args, **keywords)),
    np.correlate: _if_traced(np.correlate, sums.correlate),
    np.polynomial.polynomial.polyval: _if_traced(np.polynomial.polynomial.polyval, _polyval),
}


def _for_lists(function: Any) -> Callable[..., Any]:
    """NumPy looks for our types among a function's arguments, but not within a list among them."""

    def call(*args: Any, **keywords: Any) -> Any:
        if holds_symbols(args) or holds_symbols(tuple(keywords.values())):
            return HANDLERS["function"](function, *args, **keywords)
        return function(*args, **keywords)

    return call


def _filter(function: Any, x: Any, weights: Any, *args: Any, **keywords: Any) -> Any:
    """`scipy.ndimage`'s convolutions, and `scipy.signal.convolve2d`."""
    is_signal = function.__name__.endswith("2d")
    names = ("mode", "boundary", "fillvalue") if is_signal else ("axis", "output", "mode", "cval", "origin")
    keywords |= dict(zip(names[not (is_signal or function.__name__.endswith("1d")) :], args, strict=False))
    outside_name, output = "fillvalue" if is_signal else "cval", keywords.pop("output", None)
    outside = keywords.pop(outside_name, 0.0)

    def shift(ids: Any, unit: Any, beyond: float) -> Any:
        return function(ids, unit, **keywords, **{outside_name: float(beyond)})

    x = lift(x)
    if function.__name__.startswith("correlate") and np.iscomplexobj(weights):
        weights = np.conj(weights)
    result = sums.filtered(shift, dtypes.as_double(x), weights, outside)
    if is_signal:
        return dtypes.of_products(result, x, weights)
    if output is None and x.types is not DOUBLE:  # Whole numbers would be truncated after a sum in SciPy's order.
        is_exact = (
            x.dtype.kind == "i" and not isinstance(weights, Value) and not (np.append(weights, outside) % 1).any()
        )
        if not is_exact:
            raise refuse(f"filters an array of {x.dtype}", "Convert it with astype(float)")
        result = dtypes.cast(result, x.dtype)
    return dispatch.stored(result, output)


def _laplace(x: Any, output: Any = None, mode: Any = "reflect", cval: Any = 0.0, *, axes: Any = None) -> Any:
    from scipy.ndimage import correlate1d

    axes = range(np.ndim(x)) if axes is None else np.atleast_1d(axes).tolist()
    modes = [mode] * len(axes) if isinstance(mode, str) else mode
    along = zip(axes, modes, strict=True)
    terms = (_filter(correlate1d, x, [1.0, -2.0, 1.0], axis, None, edge, cval) for axis, edge in along)
    return dispatch.stored(functools.reduce(np.add, terms), output)


def _square(t: Any, duty: Any = 0.5) -> Any:
    return _if_share(duty, np.where(np.remainder(t, 2 * math.pi) < 2 * math.pi * duty, 1.0, -1.0))


def _sawtooth(t: Any, width: float = 1.0) -> Any:
    turns = np.remainder(t, 2 * math.pi) / math.pi
    return _if_share(width, np.where(turns < 2 * width, turns / width - 1, (width + 1 - turns) / (1 - width)))


def _if_share(share: Any, wave: Any) -> Any:
    return formulas.where(np.less(share, 0) | np.greater(share, 1), math.nan, wave)


def _scipy_transform(
    transform: Any, x: Any, n: Any = None, axis: int = -1, norm: Any = None, *_: Any, **__: Any
) -> Any:
    """SciPy's other arguments only say how it may use memory and threads."""
    return sums.transformed(transform, x, n, axis, norm)


_WAVES: dict[str, Callable[..., Any]] = {"square": _square, "sawtooth": _sawtooth}


def _from_scipy(function: Any, module: str) -> Callable[..., Any] | None:
    name = getattr(function, "__name__", "")
    if module.startswith("scipy.interpolate") and not name:
        return functools.partial(tables.look_up, function)
    if module.startswith("scipy.ndimage") and name == "laplace":
        return _if_traced(function, _laplace)
    is_filter = name in ("convolve", "correlate", "convolve1d", "correlate1d") and module.startswith("scipy.ndimage")
    if is_filter or name in ("convolve2d", "correlate2d"):
        return _if_traced(function, functools.partial(_filter, function))
    if name in _WAVES and module.startswith("scipy.signal"):
        return _if_traced(function, _WAVES[name])
    if name in ("solve", "inv", "norm") and module.startswith("scipy.linalg"):
        return _if_traced(function, _for_lists(getattr(np.linalg, name)))
    if name in ("fft", "ifft", "rfft", "irfft") and module.startswith("scipy.fft."):
        return _if_traced(function, functools.partial(_scipy_transform, getattr(np.fft, name)))
    return None


def _jitted(function: Any, /, *args: Any, **keywords: Any) -> Any:
    values = *args, *keywords.values()
    is_traced = holds_symbols(values) or classes.has_instances(values)
    return (translate(function.py_func) if is_traced else function)(*args, **keywords)


def translate(function: Any) -> Any:
    """What to call in place of `function`."""
    kind = type(function)
    if kind is np.ufunc:
        return function
    if kind is types.FunctionType and (function.__code__ in CURRENT.tape.codes or _is_users(function)):
        return _users(function)
    if stand_in := library.stand_in(function):
        return stand_in
    if kind is types.MethodType and not isinstance(function.__self__, Value):
        inner = translate(function.__func__)
        return function if inner is function.__func__ else functools.partial(inner, function.__self__)
    if kind in (types.BuiltinFunctionType, types.FunctionType, type) and function in STAND_INS:
        return STAND_INS[function]
    if kind is type(np.sum):
        return STAND_INS.get(function) or _for_lists(function)
    if hasattr(kind, "stand_in"):  # Our own wrapper of a user's function
        return function.stand_in(as_whole)
    if kind is functools.partial:
        return functools.partial(translate(function.func), *function.args, **function.keywords)
    if kind is np.vectorize:
        return _if_traced(function, functools.partial(_vectorized, function))
    if kind is np.poly1d:
        return functools.partial(np.polyval, function.coeffs)
    if kind.__module__.startswith("numba."):
        if hasattr(function, "py_func"):
            return functools.partial(_jitted, function)
        return _if_traced(function, functools.partial(_each, translate(getattr(function, "__wrapped__", None))))
    if isinstance(call := getattr(kind, "__call__", None), types.FunctionType) and _is_users(call):  # noqa: B004
        return functools.partial(_users(call), function)
    return _foreign(function)


def as_whole(function: Any) -> Any:
    """Like `translate`, for a function of the problem. Its result holds nothing that is deferred."""
    twin = translate(function)
    return (lambda *args: steps.numbers(twin(*args))) if CURRENT.tape.timeline else twin


def _foreign(function: Any) -> Any:
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
    if stores.is_message(function):
        return lambda *_, **__: None
    if type(owner) is np.ndarray and name in ("dot", "fill"):
        return functools.partial(np.dot, owner) if name == "dot" else stores.writable(owner).fill
    if type(owner) is list and name in _CHANGING:
        stores.note(owner, slice(len(owner) if name in ("append", "extend") else 0, None))
        return function
    is_method = owner is not None and not isinstance(owner, types.ModuleType)
    module = str((type(owner) if is_method else function).__module__ if hasattr(function, "__module__") else "numpy")
    if stand_in := module.startswith("scipy.") and not is_method and _from_scipy(function, module):
        return stand_in
    if is_foreign(function, CURRENT.tape.package) and isinstance(function, type):
        return functools.partial(_quietly, function)
    changes = isinstance(owner, dict | set | collections.deque) and name not in _READING
    is_pure = package_of(module) in _PURE and "random" not in module and name not in _IMPURE and not changes
    if (
        is_pure
        or name in _ASKING
        or module.startswith("hbpc_dask")
        or isinstance(function, type)
        or not callable(function)
    ):
        return function
    return functools.partial(_with_effect, function)


def _with_effect(function: Any, /, *args: Any, **keywords: Any) -> Any:
    module, name = package_of(getattr(function, "__module__", "")), getattr(function, "__name__", "")
    CURRENT.tape.was_in_foreign_code |= module in _OF_DATA and types.FunctionType in map(type, args)
    writes = name.startswith("to_") and name not in _CONVERTING
    if module not in _OF_DATA or writes or name in _CHANGING_DATA or keywords.get("inplace"):
        stores.effect()
    return _quietly(function, *args, **keywords)


def _quietly(function: Any, /, *args: Any, **keywords: Any) -> Any:
    """A library's warning about a symbol would mean nothing to the user."""
    with filtered_here("ignore") if holds_symbols((*args, *keywords.values())) else contextlib.nullcontext():
        return function(*args, **keywords)


def _is_users(function: types.FunctionType) -> bool:
    if is_library(function.__globals__, function.__code__):
        return function.__qualname__.startswith("solve_ivp.<locals>.")  # It hands `args` to the user's.
    tape = CURRENT.tape
    tape.package = tape.package or package_of(function.__globals__.get("__name__"))
    return is_users(function.__globals__, function.__code__, tape.package)


class _Facts(NamedTuple):
    """What a function's code does, with that of the comprehensions and functions within it."""

    set_globals: frozenset[str]
    set_cells: frozenset[str]
    """Those of its closure that it sets."""
    sets_attributes: bool
    read_globals: frozenset[str]

    @property
    def sets_variables(self) -> bool:
        return bool(self.set_globals or self.set_cells)


@functools.lru_cache(maxsize=1024)
def _facts(code: types.CodeType) -> _Facts:
    steps = list(dis.get_instructions(code))
    inner = [_facts(x) for x in code.co_consts if isinstance(x, types.CodeType)]

    def names(instruction: str) -> frozenset[str]:
        return frozenset(step.argval for step in steps if step.opname == instruction)

    return _Facts(
        names("STORE_GLOBAL").union(*(facts.set_globals for facts in inner)),
        names("STORE_DEREF").union(*(facts.set_cells for facts in inner)).intersection(code.co_freevars),
        bool(names("STORE_ATTR")) or any(facts.sets_attributes for facts in inner),
        names("LOAD_GLOBAL").union(*(facts.read_globals for facts in inner)),
    )


_REWRITTEN: dict[tuple[types.CodeType, str, bool, bool], types.CodeType | None] = {}


def _rewritten(function: types.FunctionType) -> types.CodeType | None:
    """Its code for the tape that is running; None without its source."""
    tape, code = CURRENT.tape, function.__code__
    if (key := (code, code.co_filename, tape.watches_arrays, bool(tape.timeline))) not in _REWRITTEN:
        if len(_REWRITTEN) > 1024:
            _REWRITTEN.clear()
        rewriter = StepRewriter() if tape.timeline else Rewriter(tape.watches_arrays)
        _REWRITTEN[key] = rewritten(code, function.__globals__, HOOKS, rewriter)
    return _REWRITTEN.get(key)


def _code_in_steps(function: Any) -> types.CodeType | None:
    """The code of a user's function, method or callable object, if it is run in steps."""
    function = function.func if type(function) is functools.partial else function
    function = function.__func__ if type(function) is types.MethodType else function
    function = function if type(function) is types.FunctionType else type(function).__call__
    if type(function) is not types.FunctionType or not _is_users(function):
        return None
    return function.__code__ if is_rewritten(function.__code__) or _rewritten(function) else None


def _keeps_state(code: types.CodeType) -> bool:
    return _facts(code).sets_variables or _facts(code).sets_attributes


def _users(function: types.FunctionType) -> Callable[..., Any]:
    tape, code = CURRENT.tape, function.__code__
    if is_rewritten(code):
        twin = function
    elif id(function) in tape.kept:
        twin = tape.kept[id(function)][0]
    else:
        tape.codes.add(code)
        if (new := _rewritten(function)) is None:
            return by_names(function)
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        twin = _twin(function, new, function.__globals__, tuple([cells[name] for name in new.co_freevars]))
        tape.kept[id(function)] = twin, function
    if twin.__globals__ is not function.__globals__:  # It has no source.
        return twin
    if not (facts := _facts(code)).sets_variables:
        return twin if tape.region is None else functools.partial(regions.merged, twin)

    def noting(*args: Any, **keywords: Any) -> Any:
        for name in sorted(facts.set_globals):
            stores.note(function.__globals__, name)
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            if name in facts.set_cells:
                stores.note(stores.Slots(cell), "cell_contents")
        return twin(*args, **keywords)

    return noting if tape.region is None else functools.partial(regions.merged, noting)


def _twin(like: types.FunctionType, code: types.CodeType, names: dict[str, Any], cells: Any) -> types.FunctionType:
    twin = types.FunctionType(code, names, like.__name__, like.__defaults__, cells)
    twin.__kwdefaults__ = like.__kwdefaults__
    return twin


def by_names(function: types.FunctionType) -> types.FunctionType:
    """A function without source, with stand-ins for what its globals and its closure name."""
    tape, code = CURRENT.tape, function.__code__
    names, cells = dict(function.__globals__), tuple(types.CellType() for _ in code.co_freevars)
    twin = _twin(function, code, names, cells)
    tape.kept[id(function)] = twin, function
    facts, is_users = _facts(code), not is_library(names, code)
    tape.has_no_source |= is_users
    tape.unseen_state |= is_users and _keeps_state(code)
    for name in facts.read_globals:
        if name in names or hasattr(builtins, name):
            names[name] = _named(names[name] if name in names else getattr(builtins, name), is_users)
    for cell, old in zip(cells, function.__closure__ or (), strict=True):
        cell.cell_contents = _named(stores.Slots(old).get("cell_contents", regions.UNSET), is_users)
    return twin


def _named(value: Any, is_users: bool = True) -> Any:
    """Classes stay as they are, since they may be named as types."""
    if isinstance(value, types.ModuleType):
        return _Module(value)
    if type(value) in (list, dict) and is_users:
        tape = CURRENT.tape
        if id(value) not in tape.kept:
            tape.kept[id(value)] = value.copy(), value
            tape.copies.append(tape.kept[id(value)])
        return tape.kept[id(value)][0]
    is_function = isinstance(
        value, types.FunctionType | types.BuiltinFunctionType | types.MethodType | functools.partial
    )
    is_wrapped = type(value) is type(np.sum) or type(value).__module__.startswith(("numba.", "scipy.interpolate"))
    is_wrapped = is_wrapped or type(value).__name__ == "_Function"  # Those of scipy.fft
    if is_function and not is_users:
        return STAND_INS.get(value, value)
    return _Call(value) if is_function or is_wrapped else value


class _Call:
    """It is translated when it is called, and otherwise serves as the original does."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return translate(self._function)(*args, **keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)


class _Module:
    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._module, name)
        vars(self)[name] = named = value if type(value) in (list, dict) else _named(value)
        return named


HOOKS = types.ModuleType("hooks")
"""What rewritten code calls."""
vars(HOOKS).update(
    {name: getattr(stores, name) for name in ("writable", "current", "items", "Attributes", "Indexed")},
    **steps.HOOKS,
    is_message=stores.is_message,
    translate=translate,
    merged=regions.merged,
    Statement=regions.Statement,
    locals=locals,
    decided=_is_true_or_false,
)
HANDLERS.update(
    {"translate": translate, "by names": by_names, "users code": _code_in_steps, "keeps state": _keeps_state}
)
