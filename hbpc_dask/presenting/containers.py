"""Results as xarray's and pandas's objects, and as NetCDF."""

from __future__ import annotations

import json
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.ensemble import Ensemble
from hbpc_dask.core.fields import (
    Fields,
    Shapes,
    as_directions,
    direction_labels,
    fields_in,
    parameter_label,
    shapes_of,
    unused,
)
from hbpc_dask.core.solution import Solution
from hbpc_dask.presenting.extras import needed

LONGEST_NAME = 48


def attributes(provenance: dict[str, Any] | None) -> dict[str, Any]:
    """In the few types that NetCDF has. Collections become JSON."""
    facts = {"hbpc_dask_version" if name == "version" else name: x for name, x in (provenance or {}).items()}
    return {name: json.dumps(x) if isinstance(x, dict | list) else x for name, x in facts.items()}


def _all_unused(names: Iterable[str], taken: Iterable[str]) -> list[str]:
    """They differ from each other too."""
    found, taken = [], set(taken)
    for name in names:
        found.append(unused(name, taken))
        taken.add(found[-1])
    return found


def grid_dimensions(fields: Fields) -> list[str]:
    names, grid = fields.variables
    return list(fields.coords or (unused(f"dim_{axis}", names) for axis in range(len(grid))))


def grid_coordinates(fields: Fields) -> dict[str, Array]:
    """The values of those axes that have any."""
    return {name: values for name, values in (fields.coords or {}).items() if values is not None}


def _parameter_dimensions(name: str, count: int) -> list[str]:
    return [f"{name}_dim_{axis}" for axis in range(count)]


class Derivative(NamedTuple):
    """A variable of a data set: the sensitivities of one of the state's variables to one parameter."""

    name: str
    variable: int
    parameter: Any
    dimensions: list[str]
    """Those of the parameter."""


def derivative_name(name: str, parameter: str) -> str:
    return f"d{name}_d{parameter}"


def derivatives(fields: Fields, shapes: Shapes, others: Collection[str] = ()) -> list[Derivative]:
    """Their names and dimensions avoid those of the state and these `others`."""
    names, found = fields.variables[0], []
    taken = {"t", *names, *grid_dimensions(fields), *others}
    for parameter, shape in shapes.items():
        label = parameter_label(parameter)
        dimensions = _all_unused(_parameter_dimensions(label, len(shape)), taken)
        taken.update(dimensions)
        taken.update(own := _all_unused((derivative_name(name, label) for name in names), taken))
        found += [Derivative(name, k, parameter, dimensions) for k, name in enumerate(own)]
    return found


def names_in_files(names: Sequence[str], *, only_ascii: bool = False, beside: Collection[str] = ()) -> list[str]:
    """Without what a folder or a NetCDF variable cannot be called, and none of those that they stand `beside`."""
    safe = ["".join(map(_spelt_out, name)) if only_ascii else name for name in names]
    safe = [name.encode("ascii" if only_ascii else "utf-8", "replace").decode()[:LONGEST_NAME] for name in safe]
    safe = [re.sub(r'[\0-\x1f\x7f/\\:*?"<>|]|[ .]$', "_", name) for name in safe]
    safe = [name if re.match(r"(?!__)\w", name) and name != "zarr.json" else f"y{name}" for name in safe]
    taken = {name for name, own in zip(names, safe, strict=True) if name == own}.union(beside)
    for k, name in enumerate(names):
        if safe[k] != name or name in beside:
            safe[k] = unused(safe[k], taken)
            taken.add(safe[k])
    return safe


def _spelt_out(character: str) -> str:
    """α as alpha, é as e, ₂ as 2."""
    plain = unicodedata.normalize("NFKD", character)[0]
    if not (name := unicodedata.name(plain, "")).startswith("GREEK"):
        return plain
    word = name.split()[-1].replace("LAMDA", "LAMBDA")
    return word.lower() if plain.islower() else word.title()


def _variables(y: Array, fields: Fields, leading: list[str]) -> dict[str, Any]:
    """`y` has the state's axes last."""
    parts = np.moveaxis(y, len(leading), 0) if fields.names else [y]
    dimensions = [*leading, *grid_dimensions(fields)]
    return {name: (dimensions, part) for name, part in zip(fields.variables[0], parts, strict=True)}


def _derivative_variables(
    layout: list[Derivative], named: dict[Any, Array], fields: Fields, leading: list[str]
) -> dict[str, Any]:
    """The arrays have the `leading` axes, then the state's, and then their parameter's."""
    parts, found = {name: [*_variables(each, fields, leading).values()] for name, each in named.items()}, {}
    for each in layout:
        dimensions, values = parts[each.parameter][each.variable]
        found[each.name] = dimensions + each.dimensions, values
    return found


def with_directions(y: Array, sensitivities: dict[Any, Array] | None) -> tuple[Array, list[str]]:
    """`y` and then each direction's sensitivities, along a new first axis; and the directions' labels."""
    if not sensitivities:
        return y[None], []
    rows, shapes = as_directions(sensitivities, y.ndim)
    return np.concatenate([y[None], np.moveaxis(rows, -1, 0)]), direction_labels(shapes)


def column_names(names: Sequence[str], directions: Sequence[str]) -> list[str]:
    """These `names` of the state, and then those of its sensitivities in each direction."""
    return [*names, *_all_unused((derivative_name(name, each) for each in directions for name in names), names)]


def solution_dataset(solution: Solution) -> Any:
    fields, named = fields_in(solution), solution.sensitivities or {}
    variables = _variables(np.moveaxis(solution.y, -1, 0), fields, ["t"])
    by_time = {name: np.moveaxis(each, len(fields.shape), 0) for name, each in named.items()}
    variables |= _derivative_variables(derivatives(fields, shapes_of(named, solution.y.ndim)), by_time, fields, ["t"])
    coordinates = {"t": solution.t} | grid_coordinates(fields)
    return needed("xarray", "to_xarray").Dataset(variables, coordinates, attributes(solution.provenance))


def named_times(result: Solution | Ensemble, gap: str) -> dict[str, Array]:
    """The times of each event and reset, by a name such as ``event 0`` with that `gap` in it."""
    kinds = {"event": result.t_events or [], "reset": result.t_resets or []}
    return {f"{kind}{gap}{i}": times for kind, each in kinds.items() for i, times in enumerate(each)}


def ensemble_dataset(ensemble: Ensemble) -> Any:
    """Names of our own give way to those of the state, the grid and the parameters."""
    fields = fields_in(ensemble)
    of_state = [*fields.variables[0], *grid_dimensions(fields)]
    taken = {*of_state, *ensemble.parameters}
    member = unused("member", of_state)
    time = "t" if ensemble.t.ndim == 1 else unused("output", taken)
    variables = _variables(np.moveaxis(ensemble.y, -1, 1), fields, [member, time])
    coordinates: dict[str, Any] = {
        "t": ([member, time][-ensemble.t.ndim :], ensemble.t),
        member: np.arange(len(ensemble)),
    } | grid_coordinates(fields)
    for label, times in named_times(ensemble, "_").items():
        variables[unused(f"t_{label}", taken.union(variables))] = [member, f"{label}_number"], _with_a_root(times)
    for i, y in enumerate(ensemble.y_events or ()):
        found = _variables(_with_a_root(y), fields, [member, f"event_{i}_number"])
        variables |= {unused(f"{name}_event_{i}", taken.union(variables)): x for name, x in found.items()}
    for name, values in [*ensemble.parameters.items(), ("success", ensemble.success)]:
        name = unused(name, [*variables, *coordinates, *of_state])
        coordinates[name] = [member, *_parameter_dimensions(name, values.ndim - 1)], values
    variables |= _ensemble_derivatives(ensemble, [member, time], {*variables, *coordinates})
    return needed("xarray", "to_xarray").Dataset(variables, coordinates, attributes(ensemble.provenance))


def _with_a_root(values: Array) -> Array:
    """NetCDF has no dimension without length."""
    return values if values.size else np.full((len(values), 1, *values.shape[2:]), np.nan)


def _ensemble_derivatives(ensemble: Ensemble, leading: list[str], taken: set[str]) -> dict[str, Any]:
    """A parameter in which the members differ shares its dimensions with them, unless only its name is the same."""
    fields, named = fields_in(ensemble), ensemble.sensitivities or {}
    shapes = shapes_of(named, ensemble.y.ndim)
    for name, values in ensemble.parameters.items():
        if shapes.get(name) != values.shape[1:]:
            taken = taken.union(_parameter_dimensions(name, values.ndim - 1))
    layout = derivatives(fields, shapes, taken.union(leading))
    by_time = {name: np.moveaxis(each, ensemble.y.ndim - 1, 1) for name, each in named.items()}
    found = _derivative_variables(layout, by_time, fields, leading)
    events = zip(ensemble.t_event_sensitivities or (), ensemble.y_event_sensitivities or (), strict=True)
    for i, (of_times, of_states) in enumerate(events):
        roots = [leading[0], f"event_{i}_number"]
        at_roots = _derivative_variables(layout, {n: _with_a_root(x) for n, x in of_states.items()}, fields, roots)
        for name, k, parameter, dimensions in layout:
            own = {f"{fields.variables[0][k]}_event_{i}": at_roots[name]}
            own |= {} if k else {f"t_event_{i}": (roots + dimensions, _with_a_root(of_times[parameter]))}
            for of, variable in own.items():
                found[unused(derivative_name(of, parameter_label(parameter)), taken.union(found))] = variable
    return found


def solution_frame(solution: Solution) -> Any:
    pandas, fields = needed("pandas", "to_pandas"), fields_in(solution)
    layers, directions = with_directions(solution.y, solution.sensitivities)
    if len(fields.shape) == 1 and not fields.coords:
        columns = column_names(fields.labels(), directions)
        frame = pandas.DataFrame(layers.reshape(len(columns), -1).T, pandas.Index(solution.t, name="t"), columns)
    else:
        lengths, values = dict(zip(grid_dimensions(fields), fields.variables[1], strict=True)), grid_coordinates(fields)
        axes = [solution.t, *(values.get(name, range(length)) for name, length in lengths.items())]
        index = pandas.MultiIndex.from_product(axes, names=["t", *lengths])
        parts = (x.ravel() for y in layers for _, x in _variables(np.moveaxis(y, -1, 0), fields, ["t"]).values())
        frame = pandas.DataFrame(dict(zip(column_names(fields.variables[0], directions), parts, strict=True)), index)
    frame.attrs = dict(solution.provenance or {})
    return frame


def check_netcdf() -> None:
    needed("xarray", "writing NetCDF")


def _in_classic_format(whole: Array) -> Array:
    """Its integers have 32 bits. Larger ones become doubles, or text if those would round them."""
    for kind in (np.int32, float):
        if (converted := whole.astype(kind)).tolist() == whole.tolist():
            return converted
    return whole.astype(str)


def netcdf_bytes(result: Solution | Ensemble) -> Any:
    """In the classic format, which SciPy writes. It has no complex numbers, so those take two variables."""
    dataset = result.to_xarray()
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "iu":
            dataset[name] = variable.dims, _in_classic_format(variable.values)
        elif variable.dtype.kind == "c":
            dataset[unused(f"{name}_re", dataset.variables)] = variable.real
            dataset[unused(f"{name}_im", dataset.variables)] = variable.imag
            dataset = dataset.drop_vars(name)
    names = list(dict.fromkeys([*dataset.variables, *dataset.dims]))
    for name in [*dataset.data_vars, *grid_coordinates(fields_in(result))]:
        dataset[name].attrs["long_name"] = name
    renamed = zip(names, names_in_files(names, only_ascii=True), strict=True)
    return dataset.rename(dict(renamed)).to_netcdf(engine="scipy")
