"""The density of states of one band, with its van Hove singularities resolved down to a given energy.

The band is taken as linear in each cell of momenta (Gilat and Raubenheimer, Phys. Rev. 144, 390). That fails where the
velocity vanishes, so cells are halved there, again and again, and the energies that they cover get closer nodes.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

from hpcnrg.arrays import Complex, Integers, Mask, Real
from hpcnrg.bath.hybridization import Tabulated
from hpcnrg.kernels.cache import compiled
from hpcnrg.lattice.bands import Bands, normalized

_CELLS = {1: 2048, 2: 256, 3: 48}  # per direction at first, by the number of directions
_ENERGIES = 400  # evenly spaced nodes
_LINEARITY = 24.0  # the least rise of the band across a cell, over its curvature there
_MOST_CELLS = 2**21  # of one size. A band that is flat along a line or a plane would ask for more
_THINNEST = 0.03  # rise of a cell, over its largest. A smaller one would cancel in `_hat_weights`


class _Cells(NamedTuple):
    """Of one size: each one's mean energy, and its rise along each direction. The `halved` ones count as smaller ones.

    `curvature` bounds how far the band is from linear in a cell, and `volume` is its share of the zone.
    """

    energies: Real
    rises: Real
    halved: Mask
    curvature: float
    volume: float


def density_of_states(band: Bands, resolution: float, fineness: float = 1.0) -> Tabulated:
    """Pi times the density. `fineness` scales the numbers of cells and of energies."""
    hops = (band.matrices[:, 0, 0] != 0) & band.vectors.any(axis=1)
    vectors, amplitudes = np.ascontiguousarray(band.vectors[hops][:, band.spread]), band.matrices[hops, 0, 0]
    sizes = list(_ever_smaller_cells(vectors, amplitudes, resolution, fineness))
    nodes = _nodes(sizes, resolution, fineness)
    is_bipartite = any((vectors @ parities % 2).all() for parities in product((0, 1), repeat=vectors.shape[1]))
    if is_bipartite:
        nodes = np.union1d(nodes[nodes >= 0], -nodes[nodes >= 0]) + 0.0
    weights = sum(x.volume * _hat_weights(nodes, x.energies[~x.halved], x.rises[~x.halved]) for x in sizes)
    values = _with_these_weights(nodes, np.asarray(weights))
    return normalized(nodes + band.levels[0], (values + values[::-1]) / 2 if is_bipartite else values)


def _ever_smaller_cells(vectors: Integers, amplitudes: Complex, resolution: float, fineness: float) -> Iterator[_Cells]:
    dimension = vectors.shape[1]
    count = 2 * round(fineness * _CELLS[dimension] / 2)
    side, corners = 2 * np.pi / count, np.array(list(product((-0.25, 0.25), repeat=dimension)))
    centres = side * (np.indices((count,) * dimension).reshape(dimension, -1).T + 0.5)
    while len(centres):
        averaged = amplitudes * np.sinc(vectors * side / (2 * np.pi)).prod(axis=1)
        tangents = _tangents(np.ascontiguousarray(centres), vectors, averaged)
        rises = side * np.abs(tangents[:, 1:])
        curvature = np.abs(amplitudes) @ (side * np.abs(vectors).sum(axis=1)) ** 2 / 8
        halved = np.maximum(rises.sum(axis=1), resolution) < fineness * _LINEARITY * curvature
        if halved.sum() * len(corners) > _MOST_CELLS:
            halved[:] = False
        rises = np.maximum(rises, _THINNEST * np.maximum(rises.max(axis=1, keepdims=True), curvature))
        yield _Cells(tangents[:, 0], rises, halved, curvature, (side / (2 * np.pi)) ** dimension)
        centres, side = (centres[halved, None] + side * corners).reshape(-1, dimension), side / 2


def _nodes(sizes: list[_Cells], resolution: float, fineness: float) -> Real:
    """Multiples of a spacing, which is halved around the energies of halved cells."""
    energies = np.concatenate([x.energies[~x.halved] for x in sizes])
    low, high = energies.min(), energies.max()
    spacing = 2.0 ** np.round(np.log2((high - low) / (fineness * _ENERGIES)))
    nodes = spacing * np.arange(np.ceil(low / spacing), high / spacing)
    for cells in sizes:
        while cells.halved.any() and spacing > max(4 * cells.curvature, resolution / (4 * fineness)):
            spacing /= 2
            places = np.unique(np.round(cells.energies[cells.halved] / spacing))
            nodes = np.union1d(nodes, spacing * np.add.outer(places, np.arange(-4, 5)))
    return np.concatenate([[low], nodes[(nodes > low + spacing / 2) & (nodes < high - spacing / 2)], [high]])


def _with_these_weights(nodes: Real, weights: Real) -> Real:
    """The function that is linear between the nodes, and has these integrals with their hat functions.

    Beside a singularity that would overshoot below zero. There, each node simply takes its own weight.
    """
    steps, is_plain = np.diff(nodes), np.zeros(len(nodes) - 1, bool)
    areas = (np.append(0.0, steps) + np.append(steps, 0.0)) / 2
    while True:
        overlaps = np.append(0.0, np.where(is_plain, 0.0, steps / 6))
        values = scipy.linalg.solveh_banded([overlaps, areas - overlaps - np.roll(overlaps, -1)], weights)
        overshoots = ((values[1:] < 0) | (values[:-1] < 0)) & ~is_plain
        if not overshoots.any():
            return np.asarray(np.maximum(values, 0.0))
        is_plain |= overshoots


@compiled("float64[:, ::1](float64[:, ::1], int64[:, ::1], complex128[::1])")
def _tangents(momenta: Real, vectors: Integers, amplitudes: Complex) -> Real:
    """For each momentum: sum_R amplitude exp(i k R), and then its gradient."""
    dimension, reach = vectors.shape[1], np.abs(vectors).max()
    found, phases = np.zeros((len(momenta), 1 + dimension)), np.ones((dimension, 2 * reach + 1), np.complex128)
    for point in range(len(momenta)):
        for axis in range(dimension):
            turn = complex(np.cos(momenta[point, axis]), np.sin(momenta[point, axis]))
            for r in range(1, reach + 1):
                phases[axis, reach + r] = phases[axis, reach + r - 1] * turn
                phases[axis, reach - r] = phases[axis, reach + r].conjugate()
        for hop in range(len(vectors)):
            term = amplitudes[hop]
            for axis in range(dimension):
                term *= phases[axis, reach + vectors[hop, axis]]
            found[point, 0] += term.real
            for axis in range(dimension):
                found[point, 1 + axis] -= vectors[hop, axis] * term.imag
    return found


@compiled("float64[::1](float64[::1], float64[::1], float64[:, ::1])")
def _hat_weights(nodes: Real, energies: Real, rises: Real) -> Real:
    """The mean of each node's hat function over a cell, summed over the cells. The end nodes take what lies beyond.

    A hat is a second difference of max(x - e, 0). In d directions, the mean of that over a cell is
    sum_corners +- max(x - e_corner, 0)^(d + 1) / ((d + 1)! prod rises).
    """
    weights, dimension = np.zeros(len(nodes)), rises.shape[1]
    corners, signs = np.zeros(2**dimension), np.ones(2**dimension)
    for cell in range(len(energies)):
        corners[:], signs[:], half = 0.0, 1.0, 0.0
        for axis in range(dimension):
            half += rises[cell, axis] / 2
            for corner in range(len(corners)):
                side = 1.0 if corner >> axis & 1 else -1.0
                corners[corner] += side * rises[cell, axis] / 2
                signs[corner] *= -side / ((axis + 2) * rises[cell, axis])
        first = max(np.searchsorted(nodes, energies[cell] - half) - 1, 0)
        last = min(np.searchsorted(nodes, energies[cell] + half), len(nodes) - 1)
        ramp_before = slope_before = 0.0
        for node in range(first, last + 1):
            x = nodes[node] - energies[cell]
            ramp = max(x, 0.0)  # the mean is this, plus a term that is even in x
            for corner in range(len(corners)):
                ramp += signs[corner] * max(-abs(x) - corners[corner], 0.0) ** (dimension + 1)
            if node > first:
                slope = (ramp - ramp_before) / (nodes[node] - nodes[node - 1])
                weights[node - 1] += slope - slope_before
                slope_before = slope
            ramp_before = ramp
        weights[last] += 1 - slope_before
    return weights
