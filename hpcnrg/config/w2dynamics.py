"""Functions of Matsubara frequencies in the output of w2dynamics."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hpcnrg.arrays import Complex, Real
from hpcnrg.config.archived import ArchivedFunction, array, mixing
from hpcnrg.config.triqs import from_times
from hpcnrg.errors import InputError

_HYBRIDIZATION = re.compile(r"(dmft|stat|worm)-(last|\d+)/(ineq-\d+)/fiw")
_STAGES = ("dmft", "stat", "worm")
# fiw is only the diagonal. These have the rest, on the axes (band, spin, band, spin, time or frequency).
_MATRICES = ("fiw-full", "ftau-full", "g0iw-full")


def hybridizations(names: Iterable[str]) -> list[str]:
    """The latest one of each inequivalent atom. A stat or worm run has it only in its first iteration."""

    def lateness(match: re.Match[str]) -> tuple[bool, int, int]:
        stage, iteration, _ = match.groups()
        return iteration == "last", _STAGES.index(stage), 0 if iteration == "last" else int(iteration)

    matches = sorted(filter(None, map(_HYBRIDIZATION.fullmatch, names)), key=lateness)
    return sorted({match[3]: match[0] for match in matches}.values())


def read_function(groups: Mapping[str, Any], name: str) -> ArchivedFunction:
    """The hybridization is stored at minus the frequency."""
    nu, values = array(groups[".axes"], "iw").astype(float), array(groups[name], "value").astype(complex)
    count, atom = len(values), name.rpartition("/")[0]
    if values.ndim == 5:
        values = np.einsum("asasn->asn", values)
    values, shares = values.reshape(count, 2, len(nu)), np.zeros(count)
    for path in {name, *(f"{atom}/{other}" for other in _MATRICES)} & groups.keys():
        if (whole := array(groups[path], "value")).ndim == 5:
            matrices = np.moveaxis(whole.reshape(2 * count, 2 * count, -1), 2, 0)
            shares = np.maximum(shares, mixing(matrices).reshape(count, 2).max(axis=1))
    lowest = np.argsort(np.abs(nu))[:16]
    is_mirrored = np.sum(values.imag[..., lowest] * np.sign(nu[lowest])) > 0
    return ArchivedFunction(nu, values.conj() if is_mirrored else values, shares)


def read_matrices(groups: Mapping[str, Any], name: str, where: str) -> tuple[Real, Complex]:
    """With axes (frequency, flavour, flavour), from whichever array has the off-diagonal elements."""
    nu, atom = array(groups[".axes"], "iw").astype(float), name.rpartition("/")[0]
    for path in (name, f"{atom}/fiw-full", f"{atom}/ftau-full"):
        if path in groups and (whole := array(groups[path], "value")).ndim == 5:
            matrices = np.moveaxis(whole.reshape(2 * len(whole), 2 * len(whole), -1), 2, 0).astype(complex)
            if path.endswith("ftau-full"):
                beta = np.pi / np.abs(nu).min()
                n, matrices = from_times(-np.sign(np.trace(matrices.real.sum(axis=0))) * matrices, beta)
                return (2 * n + 1) * np.pi / beta, matrices
            lowest = np.argsort(np.abs(nu))[:16]
            is_mirrored = np.einsum("naa,n", matrices[lowest].imag, np.sign(nu[lowest])) > 0
            return -nu if is_mirrored else nu, matrices
    raise InputError(f"{where} mixes orbitals, but has neither fiw-full nor ftau-full; set bath.dataset to g0iw-full")
