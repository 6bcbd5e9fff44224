"""Arrays of a result with labelled axes. This is the only module that imports xarray."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcnrg.errors import HpcnrgError

_FREQUENCIES = {"m": "omega", "n": "nu", "n'": "nu"}


def labelled(values: Any, path: str, axes: Sequence[str], arrays: Mapping[str, Any]) -> Any:
    """`arrays` are all those of the result. A prime becomes `_prime`, so that every axis can be a keyword.

    NetCDF allows no slash in a name, so the path has underscores there.
    """
    try:
        import xarray
    except ImportError as error:
        raise HpcnrgError('labelled arrays need xarray. Install it with pip install ".[xarray]".') from error
    group = path.partition("/")[0]
    coordinates: dict[str, Any] = {}
    names = [axis.replace("'", "_prime").replace(" = ", "_") for axis in axes]
    for axis, name, size in zip(axes, names, np.shape(values), strict=True):
        grid = arrays.get(f"{group}/{axis}".removesuffix("'"))
        grid = grid if grid is not None and len(grid) == size else None
        if grid is not None and grid.ndim == 2:
            coordinates |= {f"{name}_{direction}": (name, x) for direction, x in zip("xyz", grid.T, strict=False)}
        elif group == "psf":
            energies = (arrays.get(f"psf/{key}", ()) for key in ("energies", "fine_energies"))
            grid = next((e for e in energies if len(e) == size and axis[0] == "e"), None)
        first = 1 if axis in ("k1", "k2", "k3", "k4") else 0
        coordinates[name] = (name, first + np.arange(size) if grid is None or grid.ndim == 2 else grid)
        if group == "matsubara" and grid is not None:
            coordinates[_FREQUENCIES[axis] + name[1:]] = (name, arrays[f"matsubara/{_FREQUENCIES[axis]}"])
    return xarray.DataArray(values, coordinates, names, path.replace("/", "_").replace("'", "_prime"), {"path": path})
