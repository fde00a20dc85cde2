"""What is called in place of a function that a traced function names.

NumPy's ufuncs and most of its functions hand symbols to us by themselves. The rest need a stand-in: `math`, some
builtins, the functions that make arrays, SciPy's filters and tables, and the user's own helpers.
"""

from __future__ import annotations

import builtins
import cmath
import collections
import dis
import functools
import math
import operator
import os
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.tracing.recording import dispatch, formulas, regions, stores, sums, tables
from hbpc_dask.tracing.recording.rewrite import rewritten
from hbpc_dask.tracing.recording.symbols import HANDLERS, Symbol, Traced, Value, holds_symbols, lift, record
from hbpc_dask.tracing.recording.tape import CURRENT, is_library, refuse

_PURE = frozenset({"numpy", "scipy", "math", "cmath", "builtins", "_operator", "functools", "_functools", "itertools"})
_IMPURE = frozenset({"next", "open", "input", "exec", "setattr", "delattr", "save", "savez", "savetxt", "tofile"})
_CHANGING = frozenset({"append", "extend", "insert", "pop", "remove", "clear", "sort", "reverse"})


def _if_traced(plain: Callable[..., Any], traced: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args, **keywords: (traced if holds_symbols(args) else plain)(*args, **keywords)


def _scalar(x: Any) -> Any:
    return x.item() if type(x) is Traced else x


def _on_scalars(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args, **keywords: function(*map(_scalar, args), **keywords)


def _extreme(plain: Callable[..., Any], beats: Callable[..., Any]) -> Callable[..., Any]:
    """As in Python, the first of equal values counts, and NaN beats nothing."""

    def extreme(*args: Any, **keywords: Any) -> Any:
        if len(args) == 1 and type(args[0]) is Traced and args[0].ndim == 1 and len(args[0]) > 8 and not keywords:
            return sums.reduce(np.maximum if plain is max else np.minimum, args[0])
        values = list(args[0]) if len(args) == 1 else args
        if keywords or not holds_symbols(values) or any(np.size(x) != 1 for x in values):
            return plain(values, **keywords)
        return functools.reduce(lambda best, x: formulas.where(beats(x, best), x, best), values)

    return extreme


def _logical(plain: Callable[..., Any], decisive: bool) -> Callable[..., Any]:
    def logical(values: Any) -> Any:
        if isinstance(values, Value):
            return getattr(np, plain.__name__)(values)
        undecided = []
        for value in values:
            if isinstance(value, Symbol):
                undecided.append(value)
            elif bool(value) is decisive:
                return decisive
        return getattr(np, plain.__name__)(lift(undecided)) if undecided else not decisive

    return logical


def _sum(values: Any, start: Any = 0) -> Any:
    return values.sum(0) + start if holds_symbols(values) and hasattr(values, "sum") else sum(values, start)


def _example(x: Any) -> Any:
    """A value of the type that `x` stands for."""
    if type(x) is regions.Unknown:
        x.refuse()
    if not isinstance(x, Value):
        return x
    if type(x) is Traced and not x.is_scalar:
        return np.empty(0, x.dtype)
    return np.zeros((), x.dtype)[()]


def _by_type(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, *args: function(_example(x), *args)


def _array(plain: Callable[..., Any], copies: bool) -> Callable[..., Any]:
    def array(x: Any, dtype: Any = None, *args: Any, **keywords: Any) -> Any:
        if not holds_symbols(x):
            return plain(x, dtype, *args, **keywords)
        result = lift(x) if dtype is None else lift(formulas.cast(lift(x), dtype, False))
        if result.is_scalar or (result is x and keywords.get("copy", copies)):
            result = Traced(result.tape, result.ids.copy(), result.shape, result.is_truth)
        elif plain is np.ascontiguousarray and result.span is None:
            result = result.like(plain(result.ids))
        missing = keywords.get("ndmin", 0) - result.ndim
        return result.reshape((1,) * missing + result.shape) if missing > 0 else result

    return array


def _each(function: Callable[..., Any], *args: Any) -> Any:
    arrays = np.broadcast_arrays(*map(lift, args))
    return lift([function(*x) for x in zip(*(a.ravel() for a in arrays), strict=True)]).reshape(arrays[0].shape)


def _print(*_: Any, **__: Any) -> None:
    raise refuse("prints, which machine code would not", "Leave that out; solve has progress=True")


_RENAMED = {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")}
_SAME = """sin cos tan sinh cosh tanh exp exp2 expm1 log2 log10 log1p sqrt cbrt fabs floor ceil trunc fmod modf
    copysign degrees radians isnan isinf isfinite"""
_MATH: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, _RENAMED.get(name, name)) for name in (*_SAME.split(), *_RENAMED)},
    **{name: functools.partial(record, name) for name in ("erf", "erfc", "gamma", "pow")},
    "lgamma": functools.partial(record, "gammaln"),
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "hypot": lambda *x: functools.reduce(np.hypot, x, 0.0),
    "isclose": lambda a, b, rel_tol=1e-9, abs_tol=0.0: (
        abs(a - b) <= np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    ),
}

STAND_INS: dict[Any, Callable[..., Any]] = {
    **{getattr(math, name): _if_traced(getattr(math, name), _on_scalars(f)) for name, f in _MATH.items()},
    **{
        f: _if_traced(f, lambda z, name=f.__name__: getattr(np, name)(z + 0j))
        for f in (cmath.exp, cmath.log, cmath.sqrt, cmath.sin, cmath.cos, cmath.tan, cmath.sinh, cmath.cosh, cmath.tanh)
    },
    cmath.phase: _if_traced(cmath.phase, lambda z: np.arctan2(z.imag, z.real)),
    math.fsum: lambda values: _if_traced(math.fsum, sum)(list(values)),
    float: _if_traced(float, lambda x: formulas.cast(_scalar(x), float, False)),
    np.float64: _if_traced(np.float64, lambda x: formulas.cast(dispatch.as_input(x), float)),
    int: _if_traced(int, _on_scalars(np.trunc)),
    bool: _if_traced(bool, _on_scalars(formulas.truth)),
    complex: _if_traced(complex, _on_scalars(lambda a, b=None: a + 0j if b is None else a + 1j * b)),
    min: _extreme(min, operator.lt),
    max: _extreme(max, operator.gt),
    any: _logical(any, True),
    all: _logical(all, False),
    sum: _sum,
    map: lambda function, *values: map(translate(function), *values),
    print: _print,
    **{function: _by_type(function) for function in (isinstance, type, hasattr, np.isscalar, np.iterable)},
    **{f: _array(f, f is np.array) for f in (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)},
    **dict.fromkeys(
        (np.zeros, np.empty), lambda shape, dtype=None, order="C": dispatch.filled(shape, None, dtype, order)
    ),
    np.ones: lambda shape, dtype=None, order="C": dispatch.filled(shape, True, dtype or float, order),
    np.full: dispatch.filled,
    np.fromiter: lambda values, dtype, count=-1: STAND_INS[np.array](list(values), dtype),
    np.vectorize: lambda f, *args, **keywords: translate(np.vectorize(f, *args, **keywords)),
    np.correlate: _if_traced(np.correlate, lambda a, v, mode="valid": np.convolve(a, np.conj(v)[::-1], mode)),
    np.polynomial.polynomial.polyval: _if_traced(
        np.polynomial.polynomial.polyval, lambda x, c: np.polyval(lift(c)[::-1], x)
    ),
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

    return dispatch.stored(sums.filtered(shift, dispatch.as_input(x), weights, outside), output)


def _laplace(x: Any, output: Any = None, mode: Any = "reflect", cval: Any = 0.0, *, axes: Any = None) -> Any:
    from scipy.ndimage import correlate1d

    axes = range(np.ndim(x)) if axes is None else np.atleast_1d(axes).tolist()
    modes = [mode] * len(axes) if isinstance(mode, str) else mode
    terms = (
        _filter(correlate1d, x, [1.0, -2.0, 1.0], *pair[:1], None, pair[1], cval)
        for pair in zip(axes, modes, strict=True)
    )
    return dispatch.stored(functools.reduce(np.add, terms), output)


def _square(t: Any, duty: Any = 0.5) -> Any:
    return np.where(t % (2 * math.pi) < 2 * math.pi * duty, 1.0, -1.0)


def _sawtooth(t: Any, width: float = 1.0) -> Any:
    turns = t % (2 * math.pi) / math.pi
    return np.where(turns < 2 * width, turns / width - 1, (width + 1 - turns) / (1 - width))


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
        return _if_traced(function, getattr(np.fft, name))
    return None


def translate(function: Any) -> Any:
    """What to call in place of `function`."""
    kind = type(function)
    if kind is np.ufunc:
        return function
    if kind is types.FunctionType and (function.__code__ in CURRENT.tape.codes or _is_users(function)):
        return _users(function)
    if kind is types.MethodType and not isinstance(function.__self__, Value):
        inner = translate(function.__func__)
        return function if inner is function.__func__ else functools.partial(inner, function.__self__)
    if kind in (types.BuiltinFunctionType, types.FunctionType, type) and function in STAND_INS:
        return STAND_INS[function]
    if kind is type(np.sum):
        return STAND_INS.get(function) or _for_lists(function)
    if hasattr(kind, "stand_in"):  # Our own wrapper of a user's function
        return function.stand_in(translate)
    if kind is functools.partial:
        return functools.partial(translate(function.func), *function.args, **function.keywords)
    if kind is np.vectorize:
        return _if_traced(function, functools.partial(_each, translate(function.pyfunc)))
    if kind is np.poly1d:
        return functools.partial(np.polyval, function.coeffs)
    if kind.__module__.startswith("numba."):
        if hasattr(function, "py_func"):
            return _if_traced(function, translate(function.py_func))
        return _if_traced(function, functools.partial(_each, translate(getattr(function, "__wrapped__", None))))
    if isinstance(call := getattr(kind, "__call__", None), types.FunctionType) and _is_users(call):  # noqa: B004
        return functools.partial(_users(call), function)
    return _foreign(function)


def _foreign(function: Any) -> Any:
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
    if type(owner) is np.ndarray and name in ("dot", "fill"):
        return functools.partial(np.dot, owner) if name == "dot" else stores.writable(owner).fill
    if type(owner) is list and name in _CHANGING:
        stores.note(owner, slice(len(owner) if name in ("append", "extend") else 0, None))
        return function
    is_method = owner is not None and not isinstance(owner, types.ModuleType)
    module = str((type(owner) if is_method else function).__module__ if hasattr(function, "__module__") else "numpy")
    if stand_in := module.startswith("scipy.") and not is_method and _from_scipy(function, module):
        return stand_in
    changes = isinstance(owner, dict | set | collections.deque) and name not in (
        "get",
        "items",
        "keys",
        "values",
        "copy",
    )
    is_pure = module.partition(".")[0] in _PURE and "random" not in module and name not in _IMPURE and not changes
    if is_pure or module.startswith("hbpc_dask") or isinstance(function, type) or not callable(function):
        return function
    return functools.partial(_with_effect, function)


def _with_effect(function: Any, /, *args: Any, **keywords: Any) -> Any:
    stores.effect()
    return function(*args, **keywords)


def _is_users(function: types.FunctionType) -> bool:
    """Of other installed packages, only that of the problem's own function counts."""
    if is_library(function.__globals__, function.__code__):
        return function.__qualname__.startswith("solve_ivp.<locals>.")  # It hands `args` to the user's.
    tape, package = CURRENT.tape, str(function.__globals__.get("__name__")).partition(".")[0]
    tape.package = tape.package or package
    return package == tape.package or f"-packages{os.sep}" not in function.__code__.co_filename


@functools.lru_cache(maxsize=1024)
def _facts(code: types.CodeType) -> tuple[tuple[str, ...], tuple[int, ...], bool, frozenset[str]]:
    """The globals and the cells that it sets, whether it sets attributes, and all global names in it."""
    steps = list(dis.get_instructions(code))
    inner = [_facts(x) for x in code.co_consts if isinstance(x, types.CodeType)]
    cells = {step.argval for step in steps if step.opname == "STORE_DEREF"}
    return (
        tuple({step.argval for step in steps if step.opname == "STORE_GLOBAL"}),
        tuple(i for i, name in enumerate(code.co_freevars) if name in cells),
        any(step.opname == "STORE_ATTR" for step in steps) or any(facts[2] for facts in inner),
        frozenset({step.argval for step in steps if step.opname == "LOAD_GLOBAL"}).union(*(f[3] for f in inner)),
    )


_REWRITTEN: dict[tuple[types.CodeType, str, bool], types.CodeType | None] = {}


def _users(function: types.FunctionType) -> Callable[..., Any]:
    tape, code = CURRENT.tape, function.__code__
    if HOOKS in code.co_consts[-1:]:
        twin = function
    elif id(function) in tape.kept:
        twin = tape.kept[id(function)][0]
    else:
        tape.codes.add(code)
        if (key := (code, code.co_filename, tape.watches_arrays)) not in _REWRITTEN:
            if len(_REWRITTEN) > 1024:
                _REWRITTEN.clear()
            _REWRITTEN[key] = rewritten(code, function.__globals__, HOOKS, tape.watches_arrays)
        if (new := _REWRITTEN.get(key)) is None:
            return by_names(function)
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        twin = _twin(function, new, function.__globals__, tuple([cells[name] for name in new.co_freevars]))
        tape.kept[id(function)] = twin, function
    if twin.__globals__ is not function.__globals__:  # It has no source.
        return twin
    names, indices, _, _ = _facts(code)
    if not names and not indices:
        return twin if tape.region is None else functools.partial(regions.merged, twin)

    def noting(*args: Any, **keywords: Any) -> Any:
        for name in names:
            stores.note(function.__globals__, name)
        for i in indices:
            stores.note(stores.Slots(function.__closure__[i]), "cell_contents")  # type: ignore[index]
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
    sets_globals, sets_cells, sets_attributes, used = _facts(code)
    is_users = not is_library(names, code)
    tape.has_no_source |= is_users
    tape.unseen_state |= is_users and bool(sets_globals or sets_cells or sets_attributes)
    for name in used:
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
    translate=translate,
    merged=regions.merged,
    Statement=regions.Statement,
    locals=locals,
    decided=lambda x: bool(x) if isinstance(x, Symbol) and x.is_truth else x,
)
HANDLERS.update({"translate": translate, "by names": by_names})
