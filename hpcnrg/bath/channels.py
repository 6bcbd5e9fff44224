"""The combinations of orbitals that a matrix bath couples to. Those that it leaves alone get no chain."""

from typing import NamedTuple

import numpy as np
import scipy

from hpcnrg.arrays import Complex, Integers, Real
from hpcnrg.bath.matrix import MatrixHybridization

_ROUND_OFF = 1e-12
_FAINT, _COLD = 1e-4, 1e-3  # a channel is dropped if it is below that share of the strongest one, and of T
_TIE_BREAK = 1e-6  # or round-off would choose among equally good bases, and differently on another machine


class Channels(NamedTuple):
    """Channel j couples to sum_a `amplitudes[j, a]` d_a, and has the quantum numbers of the orbital `places[j]`.

    `reduced` is the bath among the channels. Orbitals that have the same number in `groups` mix.
    """

    amplitudes: Real
    places: list[int]
    groups: Integers
    reduced: MatrixHybridization

    @classmethod
    def of(cls, bath: MatrixHybridization, nu: Real) -> "Channels":
        """`nu` are imaginary frequencies from pi T to beyond the band."""
        values = bath.transform(1j * nu).reshape(len(nu), bath.orbitals, bath.spins, bath.orbitals, bath.spins)
        groups, traced = mixing_groups(np.abs(values).max(axis=(2, 4))), np.einsum("nasbs->nab", values)
        strongest = np.abs(traced).max()
        least = max(min(_FAINT * strongest, _COLD * nu[0] / np.pi), _ROUND_OFF * strongest)
        rows: dict[int, Real] = {}
        for group in np.unique(groups):
            members = np.flatnonzero(groups == group)
            for place, row in zip(members, _basis(traced[:, members[:, None], members], least), strict=False):
                rows[int(place)] = row @ np.eye(bath.orbitals)[members]
        amplitudes = np.array([rows[place] for place in sorted(rows)])
        left = np.linalg.solve(amplitudes @ amplitudes.T, amplitudes) * (groups[sorted(rows), None] == groups)
        return cls(amplitudes, sorted(rows), groups, bath.in_basis(left))


def mixing_groups(sizes: Real) -> Integers:
    """For the absolute values of symmetric matrices on the last two axes: a number for each set of linked indices."""
    linked = sizes.reshape(-1, *sizes.shape[-2:]).max(axis=0) > _ROUND_OFF * sizes.max()
    reached = np.linalg.matrix_power(linked | np.eye(len(linked), dtype=bool), len(linked))
    return np.asarray(reached.argmax(axis=1))


def _basis(values: Complex, least: float) -> Real:
    """Rows of unit length, the strongest first. If a constant basis makes the bath diagonal, they are that one."""
    if np.abs(values).max() <= least:
        return np.zeros((0, values.shape[1]))
    scaled = values / -np.einsum("naa->n", values.imag)[:, None, None]  # so that every scale of energy counts
    weight, place = -scaled.imag.mean(axis=0), np.linspace(0, 1, len(values))[:, None, None]
    sized = values / np.abs(values).max(axis=(1, 2), keepdims=True)
    shape = np.mean(-place * scaled.imag + 0.3 * sized.real, axis=0)
    span = np.linalg.eigh(weight)[1]
    span = span[:, np.abs(np.einsum("aj,nab,bj->nj", span, values, span)).max(axis=0) > least]
    shape += _TIE_BREAK * weight @ np.diag(1.3 ** np.arange(len(weight))) @ weight / np.abs(weight).max()
    vectors = span @ scipy.linalg.eigh(span.T @ shape @ span, span.T @ weight @ span)[1]
    rows = (weight @ vectors).T
    lengths = np.linalg.norm(rows, axis=1)
    order = np.argsort(-np.round(np.log(lengths), 6), kind="stable")
    signs = np.sign(rows @ 0.37 ** np.arange(len(weight)))
    return np.asarray((rows * (signs / lengths)[:, None])[order])
