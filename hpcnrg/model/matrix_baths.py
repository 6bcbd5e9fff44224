"""From a [bath] that has matrices for all orbitals to the baths of a model."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations
from pathlib import Path

import numpy as np

from hpcnrg import hdf5
from hpcnrg.arrays import Real, digest
from hpcnrg.bath.hybridization import Tabulated
from hpcnrg.bath.matrix import MatrixHybridization, Normal
from hpcnrg.bath.matrix_fit import MatrixFit
from hpcnrg.config.archives import read_whole
from hpcnrg.config.bath import BathTable
from hpcnrg.config.matrices import Matrices, matsubara_matrices, read_matrices, real_table
from hpcnrg.config.matsubara_data import MatsubaraData, refuse_matsubara_table
from hpcnrg.config.text import shown
from hpcnrg.errors import InputError
from hpcnrg.model.baths import Bath
from hpcnrg.model.fitted import Fitted
from hpcnrg.model.mixing import Mixing

_ROUND_OFF = 1e-13  # of the largest element
_LEVEL_DIGITS, _UNEQUAL_SPINS = 6, 1e-3  # those that a fit can tell, and a share of the bath's half width


def baths_of_matrices(table: BathTable, base: Path, temperature: float, orbitals: int) -> list[Bath]:
    """Nothing if the table is for one orbital."""
    if table.has_matrices:
        nu, values, where = read_matrices(table, base, orbitals)
        if table.kind == "matsubara":
            return [_of_fit(matsubara_matrices(nu, values, temperature, where, None), temperature, orbitals)]
        given = real_table(nu, values, table.convention or "Delta", where)
        refuse_matsubara_table(given.nu, np.einsum("naa->n", given.values), temperature)
        return tabulated_matrices("table", given.nu, given.values, temperature, orbitals, given.phases.tolist())
    if table.kind != "matsubara" or not table.file or table.orbital is not None or not hdf5.is_hdf5(base / table.file):
        return []
    count, archived = read_whole(base / table.file, table.dataset)
    if count != orbitals or (count == 1 and not archived):
        return []
    table.forbid("bath", {"column", "column_dn"}, "for an HDF5 file")
    if not archived:
        return [Bath.of(table.model_copy(update={"orbital": a}), base, temperature) for a in range(count)]
    where = f"bath.file: {shown(base / table.file)}, {archived.name}"
    return [_of_fit(matsubara_matrices(archived.nu, archived.values, temperature, where, archived), temperature, count)]


def tabulated_matrices(
    kind: str, nu: Real, values: Real, temperature: float, orbitals: int, phases: Sequence[float] = ()
) -> list[Bath]:
    """One for each orbital, if the matrices are diagonal."""
    diagonals = np.einsum("naa->an", values)
    if np.count_nonzero(values) == np.count_nonzero(diagonals) and diagonals.any(axis=1).all():
        return [Bath.tabulated(kind, [(nu, x) for x in own]) for own in np.split(diagonals, orbitals)]
    return [matrix_bath(kind, nu, values, temperature, orbitals, phases)]


def matrix_bath(
    kind: str, nu: Real, values: Real, temperature: float, orbitals: int, phases: Sequence[float] = ()
) -> Bath:
    keys = {"kind": kind, "tails": "dropped", "file (its values)": digest(nu, values)}
    return Bath(None, [], keys, None, _mixing(nu, values, temperature, orbitals, phases))


def _mixing(nu: Real, values: Real, temperature: float, orbitals: int, phases: Sequence[float]) -> Mixing:
    """Each element follows from functions that are positive: 2 Delta_ab = Delta_(a+b) - Delta_aa - Delta_bb."""
    size, least = values.shape[1], _ROUND_OFF * np.abs(values).max()
    unit, parts = np.eye(size), []
    matrices = [np.outer(unit[a], unit[a]) for a in range(size)]
    functions = [values[:, a, a] for a in range(size)]
    for a, b in (pair for pair in combinations(range(size), 2) if np.abs(values[:, *pair]).max() > least):
        both = (np.outer(unit[a], unit[b]) + np.outer(unit[b], unit[a])) / 2
        matrices[a], matrices[b] = matrices[a] - both, matrices[b] - both
        matrices.append(both)
        functions.append(values[:, a, a] + values[:, b, b] + 2 * values[:, a, b])
    for matrix, function in zip(matrices, functions, strict=True):
        if function.max() > least:
            parts.append(Normal(matrix, Tabulated(nu, np.maximum(function, 0.0))))
    is_even = all(isinstance(part.scalar, Tabulated) and part.scalar.symmetric for part in parts)
    whole = MatrixHybridization(parts, orbitals, size // orbitals, is_even)
    return Mixing(whole, temperature, phases=phases, table=(nu, values))


def _of_fit(given: Matrices, temperature: float, orbitals: int) -> Bath:
    data = MatsubaraData([], given.archived, given.digest)
    found = _fit(given.nu.tobytes(), given.values.tobytes(), given.values.shape[1], data.has_level)
    mixing = _mixing(found.mean.omega, found.bath, temperature, orbitals, given.phases.tolist())
    keys, fitted = (
        {"kind": "matsubara", "tails": "dropped", "file (its values)": given.digest},
        Fitted(data, [found.mean]),
    )
    if data.has_level:
        fitted = fitted._replace(level_matrix=_by_orbital(found.levels, orbitals, mixing.half_bandwidth))
        keys["taken from"] = "G0"
    return Bath(None, [], keys, fitted, mixing)


def _by_orbital(levels: Real, orbitals: int, scale: float) -> Real:
    spins = len(levels) // orbitals
    mean = np.einsum("asbs->ab", levels.reshape(orbitals, spins, orbitals, spins)) / spins
    if np.abs(levels - np.kron(mean, np.eye(spins))).max() > _UNEQUAL_SPINS * scale:
        raise InputError(
            "bath: the levels in this G0 depend on spin, and its orbitals mix. Give the hybridization instead, with "
            "the levels and model.field in [model]."
        )
    return np.round((mean + mean.T) / 2, _LEVEL_DIGITS - int(np.floor(np.log10(scale)))) + 0.0


@lru_cache(maxsize=2)
def _fit(nu: bytes, values: bytes, size: int, has_levels: bool) -> MatrixFit:
    """Choosing the settings builds the same bath many times."""
    return MatrixFit.of(np.frombuffer(nu), np.frombuffer(values, complex).reshape(-1, size, size), has_levels)
