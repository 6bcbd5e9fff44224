"""Lists of momenta: given one by one, or along a path through named points."""

import re
from itertools import product

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.errors import InputError
from hpcnrg.lattice.bands import Bands
from hpcnrg.lattice.lattice import Lattice

_POINTS = {"G": (0, 0, 0), "X": (1, 0, 0), "Y": (0, 1, 0), "Z": (0, 0, 1), "M": (1, 1, 0), "R": (1, 1, 1)}
_GAMMA = re.compile("gamma|\N{GREEK SMALL LETTER GAMMA}", re.I)
_PATHS = {1: "GX", 2: "GXMG", 3: "GXMGR"}
_DEFAULT_COUNT = 61


Given = list[list[float]] | list[str] | str | None


def momenta(lattice: Lattice, given: Given, count: int | None = None, key: str = "susceptibility.q") -> Real:
    """Axes (q, direction), in units of 2 pi. A lattice without bands has the uniform q and the staggered one."""
    vectors = [q for q in given or [] if isinstance(q, list)]
    if vectors and count:
        raise InputError(f"{key.partition('.')[0]}.points has no meaning for a list of vectors. Remove it.")
    if lattice.bands is None:
        allowed = [[0.0], [0.5]] if lattice.densities[0].symmetric else [[0.0]]
        if given is not None and not (vectors and all(sorted(set(q)) in allowed for q in vectors)):
            raise InputError(f"{key} can only list {allowed}, as this lattice has no momenta. Change it.")
        return np.array([q[:1] for q in vectors] or allowed)
    return on_bands(lattice.bands, given, count, key)


def on_bands(bands: Bands, given: Given, count: int | None, key: str) -> Real:
    vectors = [q for q in given or [] if isinstance(q, list)]
    dimension, least = bands.dimension, max(bands.spread) + 1
    if not vectors:
        return _path("".join(map(str, given or _PATHS[least])), dimension, count or _DEFAULT_COUNT, key)
    if not all(least <= len(q) <= dimension for q in vectors):
        raise InputError(f"{key} needs vectors of {least} components on this lattice. Change it.")
    return np.array([q + [0.0] * (dimension - len(q)) for q in vectors])


def _path(text: str, dimension: int, count: int, key: str) -> Real:
    """About evenly spaced, and through every corner."""
    known = {name: point[:dimension] for name, point in _POINTS.items() if not any(point[dimension:])}
    names = re.sub(r"[\s,;>-]", "", _GAMMA.sub("G", text)).upper()
    corners = np.array([known[name] for name in names if name in known]) / 2
    if len(corners) != len(names) or len(names) < 2 or not np.diff(corners, axis=0).any(axis=1).all():
        raise InputError(f"{key} must be a path through the points {', '.join(known)}, or list vectors.")
    return _through(corners, count)


def path_through(bands: Bands, given: Given, count: int) -> Real:
    """Here vectors are the corners of a path too."""
    if given is not None and not isinstance(given, str) and not all(isinstance(x, str) for x in given):
        try:
            corners = on_bands(bands, np.array(given, float).reshape(len(given), -1).tolist(), None, "path")
        except (TypeError, ValueError) as error:
            raise InputError(f"path must name corners, or list vectors of {bands.dimension} numbers.") from error
        if len(corners) < 2 or not np.isfinite(corners).all() or not np.diff(corners, axis=0).any(axis=1).all():
            raise InputError("path needs two corners or more, each finite and other than the one before it.")
        return _through(corners, count)
    return on_bands(bands, given, count, "path")


def _through(corners: Real, count: int) -> Real:
    lengths = distances(corners)
    places = np.arange(len(corners)) + np.rint(max(count - len(corners), 0) * lengths / lengths[-1])
    return np.transpose([np.interp(np.arange(places[-1] + 1), places, x) for x in corners.T])


def distances(path: Real) -> Real:
    return np.append(0.0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1)))


def corner_name(q: Real) -> str:
    names = [name for name, point in _POINTS.items() if np.array_equal(np.pad(2 * q, (0, 3 - len(q))), point)]
    return names[0].replace("G", "\N{GREEK CAPITAL LETTER GAMMA}") if names else f"({', '.join(f'{x:.3g}' for x in q)})"


def from_zero(path: Real) -> Real:
    """The largest component of each momentum, in the first zone."""
    return np.asarray(np.abs((path + 0.5) % 1 - 0.5).max(axis=1))


def plane_of_momenta(bands: Bands, count: int) -> tuple[Real, Real]:
    """`count` values from -1/2 to 1/2, and the momenta that have them in the first two directions with hopping."""
    side, plane = np.linspace(-0.5, 0.5, count), np.zeros((count**2, bands.dimension))
    plane[:, bands.spread[:2]] = list(product(side, side))
    return side, plane
