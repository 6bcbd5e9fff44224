"""Where along a scan the leading eigenvalue reaches 1, or the magnetization vanishes."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy

from hpcnrg.arrays import Real

Scalars = Mapping[str, float]
_ORDERED = 0.02  # a smaller magnetization is what the loop has left of its start
_PROBES = 2
_INSIDE = 0.75  # of the way from the last ordered point to the transition


class Crossing(NamedTuple):
    """The errors are from the spacing of the points, and from their own. A further point is best put at `probe`."""

    value: float
    of_grid: float
    of_points: float
    probe: float

    @property
    def error(self) -> float:
        return float(np.hypot(self.of_grid, self.of_points))


def _root(x: Real, y: Real, ends: Real) -> float | None:
    """Of the polynomial through these points, between the `ends`."""
    polynomial = np.polynomial.Polynomial.fit(x, y, len(x) - 1)
    return float(scipy.optimize.brentq(polynomial, *ends)) if np.prod(polynomial(ends)) <= 0 else None


def _columns(points: Mapping[float, Scalars], path: str, error_path: str) -> Real:
    rows = [(x, found[path], found.get(error_path, 0.0)) for x, found in points.items() if path in found]
    return np.reshape(sorted(rows), (-1, 3)).T


def instability(points: Mapping[float, Scalars]) -> Crossing | None:
    """By interpolation. Of several, that at the lowest value of the key."""
    x, eigenvalues, errors = _columns(points, "checks/leading_eigenvalue", "lattice/leading_eigenvalue_error")
    if not len(places := np.flatnonzero(np.diff(eigenvalues > 1))):
        return None
    pair = places[0] + np.arange(2)
    ends, y = x[pair], eigenvalues - 1
    linear = ends[0] - y[pair[0]] * np.ptp(ends) / np.diff(y[pair])[0]
    others = [i for i in np.argsort(np.abs(x - linear)) if i not in pair][:2]
    chosen = (np.array([*pair, *others[:count]]) for count in range(len(others) + 1))
    roots = [linear if (root := _root(x[own], y[own], ends)) is None else root for own in chosen]
    # Two points show no curvature, so that of a power law is assumed.
    of_line = min(np.abs(ends - linear).prod() / (np.abs(ends).min() + 1e-300), np.ptp(ends) / 2)
    of_grid = 2 * abs(roots[-1] - roots[-2]) if others else of_line
    return Crossing(roots[-1], of_grid, errors[pair].mean() * np.ptp(ends) / np.ptp(y[pair]), roots[-1])


def transition(points: Mapping[float, Scalars]) -> Crossing | None:
    """m^2 is extrapolated from the ordered side. If that fails, as at a jump, it is the middle between two points."""
    x, m, errors = _columns(points, "lattice/magnetization", "lattice/magnetization_error")
    if not len(places := np.flatnonzero(np.diff(m > _ORDERED))):
        return None
    last, step = (places[0], -1) if m[places[0]] > _ORDERED else (places[0] + 1, 1)
    ends = x[[last, last - step]]
    own = [i for i in last + step * np.arange(3) if 0 <= i < len(x) and m[i] > _ORDERED]
    roots = [_root(x[own[:count]], m[own[:count]] ** 2, ends) for count in range(2, len(own) + 1)]
    if not roots or (value := roots[-1]) is None:
        return Crossing(ends.mean(), np.ptp(ends) / 2, 0.0, ends.mean())
    # m^2 bends over far from the transition, so that the last step tells the error of a straight line too.
    of_grid = abs(value - roots[0]) if len(roots) > 1 and roots[0] is not None else abs(value - ends[0]) / 2
    of_points = ((m[last] + errors[last]) ** 2 - m[last] ** 2) * abs(value - ends[0]) / m[last] ** 2
    return Crossing(value, of_grid, of_points, ends[0] + _INSIDE * (value - ends[0]))


FINDERS = {"instability": instability, "transition": transition}


def located(
    finder: Callable[[Mapping[float, Scalars]], Crossing | None],
    points: Mapping[float, Scalars],
    probe: Callable[[float], Scalars | None],
    goal: float,
) -> Crossing | None:
    """With a few more points from `probe`, while their spacing leaves more than the relative error `goal`."""
    points, found = dict(points), finder(points)
    for _ in range(_PROBES):
        if found is None or found.of_grid <= max(goal * abs(found.value), found.of_points / 2):
            break
        value = float(f"{found.probe:.4g}")
        if value in points or (scalars := probe(value)) is None:
            break
        points[value] = scalars
        found = finder(points)
    return found
