"""Plain text: one file per array and orbital component, with frequencies in the first columns and then values."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

import numpy as np

from hpcnrg.arrays import Array
from hpcnrg.export.destination import Destination
from hpcnrg.outputs import OUTPUTS
from hpcnrg.store import ORBITAL_AXES, Result, is_scan, orbital_entries


def write(result: Result, out: Destination) -> None:
    if is_scan(result):
        _write_scan(result, out)
        return
    with _created(out, "scalars", result, "name value") as file:
        file.writelines(f"{path} {value:.17g}\n" for path, value in _scalars(result))
    for path in result:
        rest, grids = path.partition("/")[2], _grids(result, path)
        if grids and rest not in (*grids, *grids.values()):
            for entry in orbital_entries(result, path):
                _write_array(result, path, entry, out)
        elif path in ("lattice/q", "lattice/k", "dual_fermions/k"):
            with _created(out, path, result, " ".join(rest + x for x in "xyz"[: result[path].shape[1]])) as file:
                np.savetxt(file, result[path], "%.17g")


def _write_scan(result: Result, out: Destination) -> None:
    """One table for each way, with a row for each point and a column for each number."""
    keys, found = result.input["scan"]["key"], result["scan"]
    grid = np.reshape(found["values"][()], (-1, len(keys)))
    for way in ("", "backward/") if "backward" in found else ("",):
        columns = dict(zip(keys, grid.T, strict=True))
        for path in (x for x in found if x.startswith("backward/") == bool(way) and "/" in x.removeprefix(way)):
            values = found[path][()].reshape(len(grid), *found[path].shape[len(keys) :])
            for entry in np.ndindex(values.shape[1:]):
                name, column = "/".join([path.removeprefix(way), *map(str, entry)]), values[:, *entry]
                parts = {"/Re": column.real, "/Im": column.imag} if np.iscomplexobj(column) else {"": column}
                columns |= {name + suffix: part for suffix, part in parts.items()}
        with _created(out, f"scan/{way}".rstrip("/"), result, " ".join(columns)) as file:
            np.savetxt(file, np.transpose(list(columns.values())), "%.17g")
    with _created(out, "scalars", result, "name value") as file:
        for path in (x for x in found if "/" not in x.removeprefix("backward/") and not x.startswith("values")):
            file.write(f"scan/{path} {' '.join(f'{x:.17g}' for x in np.ravel(found[path]))}\n")


def _grids(result: Result, path: str) -> dict[str, str]:
    """For each axis of an array that has one, its grid in the same group. Only what the input asks for has any."""
    group = path.partition("/")[0]
    kinds = [kind for kind in OUTPUTS if kind.name == group and group in result.input]
    names = {axis: kind.grids.get(axis, axis) for kind in kinds for axis in result.axes(path)}
    return {axis: name for axis, name in names.items() if f"{group}/{name}".removesuffix("'") in result}


def _scalars(result: Result) -> Iterator[tuple[str, float]]:
    for path in (path for path in result if set(result.axes(path)) <= set(ORBITAL_AXES)):
        for entry in orbital_entries(result, path):
            value, name = result[path][entry], path + _orbital_label(entry, "/")
            parts = {"/Re": value.real, "/Im": value.imag} if np.iscomplexobj(value) else {"": value}
            yield from ((name + suffix, part) for suffix, part in parts.items())


def _orbital_label(entry: tuple[int, ...], separator: str) -> str:
    return separator + "".join(map(str, entry)) if entry else ""


def _write_array(result: Result, path: str, entry: tuple[int, ...], out: Destination) -> None:
    group, values = path.split("/")[0], result[path]
    names = list(_grids(result, path).values())
    grids = [result[f"{group}/{name}".removesuffix("'")] for name in names]
    grids = [np.arange(len(grid)) if grid.ndim > 1 else grid for grid in grids]  # momenta go by their number
    # A part of the vertex has the length 1 on an axis that it does not depend on.
    grids = [grid if len(grid) == size else np.full(1, np.nan) for grid, size in zip(grids, values.shape, strict=False)]
    keldysh_shape = values.shape[len(names) : len(values.shape) - len(entry)]
    indices = ["".join(str(i + 1) for i in k) for k in np.ndindex(keldysh_shape)]
    parts = ("Re", "Im") if values.dtype.kind == "c" else ("value",)
    header = names + [f"{part}_{k}" if k else part for k in indices for part in parts]
    with _created(out, path + _orbital_label(entry, "_"), result, " ".join(header)) as file:
        for block in _blocks(grids, values, entry):
            np.savetxt(file, block, "%.17g")
            file.write("\n" if len(grids) > 1 else "")  # gnuplot's end of a scan line


def _blocks(grids: list[Array], values: Any, entry: tuple[int, ...], fixed: tuple[float, ...] = ()) -> Iterator[Array]:
    """The rows for each value of all grids but the last. `entry` picks the orbitals."""
    if len(grids) > 1:
        for place, frequency in enumerate(grids[0]):
            yield from _blocks(grids[1:], values[place, ..., *entry], (), (*fixed, frequency))
    else:
        numbers = np.ascontiguousarray(values[..., *entry]).reshape(values.shape[0], -1).view(np.float64)
        yield np.column_stack([np.tile(fixed, (len(numbers), 1)), grids[0], numbers])


@contextmanager
def _created(out: Destination, path: str, result: Result, header: str) -> Iterator[TextIO]:
    settings = {name: result.input[name] for name in ("model", "nrg", "vertex")}
    with out.text_file(f"{path.replace('/', '_')}.dat", result.version, settings) as file:
        file.write(f"# {header}\n")
        yield file
