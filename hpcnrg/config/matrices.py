"""A matrix hybridization as users give it: reading it, making it real, and refusing what is no bath."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Array, Complex, Real, by_spin, digest, kron
from hpcnrg.config.archives import Archived
from hpcnrg.config.bath import BathTable
from hpcnrg.config.columns import MAX_BYTES, npy_array
from hpcnrg.config.matsubara_data import indexed, positive_frequencies
from hpcnrg.config.table import ROUND_OFF, convention_factor, direction_of
from hpcnrg.config.text import read_bytes, shown
from hpcnrg.errors import InputError, counted

_NOISE, _QUIET = 1e-2, 16  # Monte Carlo data may break a symmetry by this share, at so many lowest frequencies
_EQUAL_SPINS = 1e-9


class Matrices(NamedTuple):
    """Symmetric `values` with axes (nu, index, index). An index is an orbital, or a flavour if the spins differ.

    They are for the operators exp(-i `phases`) d.
    """

    nu: Real
    values: Array
    phases: Real
    archived: Archived | None = None

    @property
    def digest(self) -> str:
        return digest(self.nu, self.values)


def read_matrices(table: BathTable, base: Path, orbitals: int) -> tuple[Real, Complex, str]:
    """The frequencies, the matrices among flavours, and the start of a message about them."""
    if table.file:
        where, data = f"bath.file: {shown(base / table.file)}", read_bytes(base / table.file, "bath.file", MAX_BYTES)
        if not data.startswith(np.lib.format.MAGIC_PREFIX):
            raise InputError(f"{where} comes with bath.nu, so it must be a .npy file of matrices; remove one of them")
        spins = [npy_array(data, where)]
    else:
        where, spins = "bath.values", [_array(values) for values in (table.values, table.values_dn) if values]
    rows, sizes = len(table.nu or ()), (orbitals,) if table.values_dn else (orbitals, 2 * orbitals)
    for values in spins:
        if values.dtype.kind not in "fiuc" or values.shape not in [(rows, size, size) for size in sizes]:
            raise InputError(
                f"{where} has the shape {values.shape}, and the model {counted(orbitals, 'orbital')}; give numbers "
                f"of the shape {(rows, orbitals, orbitals)}, with one matrix for each of bath.nu"
            )
        if not np.isfinite(values).all():
            raise InputError(f"{where}, index {np.argwhere(~np.isfinite(values))[0, 0]}: NaN or infinite; correct it")
    if spins[0].shape[1] == orbitals:
        spins = [by_spin(spins[0], spins[-1])]
    return np.array(table.nu), spins[0].astype(complex), where


def _array(values: list) -> Array:
    try:
        return np.array([[[complex(*x) if isinstance(x, list) else x for x in row] for row in m] for m in values])
    except ValueError:
        raise InputError("bath.values has matrices or rows of different lengths; give square matrices") from None


def real_table(nu: Real, values: Complex, convention: str, where: str) -> Matrices:
    """Ascending, and positive."""
    columns = indexed(nu[None], where).checked()
    direction = direction_of(nu, where, columns.place)
    nu, values = nu[::direction], _by_orbital_if_alike(convention_factor(convention) * values[::direction])
    if not np.any((np.diff(nu) > 0) & (values[:-1] + values[1:]).any(axis=(1, 2))):
        raise InputError(f'{where} has no weight; use bath.kind = "none" for no bath')
    adjoint, tolerance = values.conj().swapaxes(1, 2), ROUND_OFF * np.abs(values).max()
    if (place := _worst(values - adjoint, tolerance)) is not None:
        row, a, b = place
        one, other = np.real_if_close(values[row, [a, b], [b, a]])
        mirror = "the conjugate of" if values.imag.any() else "equal to"
        raise InputError(
            f"{where} is not symmetric: at the frequency {nu[row]:g}, the element [{a}, {b}] = "
            f"{one:.6g} is not {mirror} [{b}, {a}] = {other:.6g}"
        )
    symmetric, phases = _made_symmetric(nu, (values + adjoint) / 2, slice(None), tolerance, where)
    _require_positive(nu, symmetric.real, tolerance, where, "Delta")
    sizes, vectors = np.linalg.eigh(symmetric.real)
    lift = (vectors * np.maximum(-sizes, 0.0)[:, None]) @ vectors.swapaxes(1, 2)  # what round-off has left below zero
    lift *= sizes[:, :1, None] < -1e-14 * sizes[:, -1:, None]
    return Matrices(nu, symmetric.real + lift * symmetric.any(axis=0), phases)


def matsubara_matrices(
    nu: Real, values: Complex, temperature: float, where: str, archived: Archived | None
) -> Matrices:
    """At ascending positive frequencies. From G0, they are the hybridization plus the levels."""
    if not values.imag.any():
        raise InputError(f"{where} must be complex, or have pairs [Re, Im] as its elements; give both parts")
    positive, which = positive_frequencies(indexed(nu[None], where).checked(), temperature)
    folded = np.zeros((len(positive), *values.shape[1:]), complex)
    np.add.at(folded, which, np.where(nu[:, None, None] > 0, values, values.conj().swapaxes(1, 2)))
    folded = _by_orbital_if_alike(folded / np.bincount(which)[:, None, None])
    if archived and archived.meaning == "G0":
        if not np.linalg.det(folded).all():
            raise InputError(f"{where} is no G0 of levels with a bath, which is 1 / (i nu - levels - hybridization)")
        folded = 1j * positive[:, None, None] * np.eye(folded.shape[1]) - np.linalg.inv(folded)
    quiet = slice(_QUIET)
    tolerance = _NOISE * np.abs(folded[quiet].imag).max()
    symmetric, phases = _made_symmetric(positive, folded, quiet, tolerance, where)
    _require_positive(positive[quiet], -symmetric[quiet].imag, tolerance, where, "-Im")
    return Matrices(positive, symmetric, phases, archived)


def _by_orbital_if_alike(values: Array) -> Complex:
    up = values[:, ::2, ::2]
    return up if np.abs(values - kron(up, np.eye(2))).max() <= _EQUAL_SPINS * np.abs(up).max() else values


def _worst(deviations: Array, tolerance: float) -> tuple[int, ...] | None:
    sizes = np.abs(deviations)
    return tuple(map(int, np.unravel_index(sizes.argmax(), sizes.shape))) if sizes.max() > tolerance else None


def _made_symmetric(nu: Real, values: Complex, rows: slice, tolerance: float, where: str) -> tuple[Complex, Real]:
    """A real bath has Delta_ab = Delta_ba. With phases on the operators, their ratio is exp(2i (phase_a - phase_b))."""
    judged, phases = values[rows], np.zeros(values.shape[1])
    if _worst(judged - judged.swapaxes(1, 2), tolerance):
        overlaps, known = np.einsum("nab,nba->ab", judged, judged.conj()), np.arange(len(phases)) == 0
        while not known.all():  # along the strongest links
            a, b = divmod(int(np.where(np.outer(~known, known), np.abs(overlaps), -1).argmax()), len(phases))
            phases[a], known[a] = phases[b] + np.angle(overlaps[a, b]) / 2, True
        values = values * np.exp(-1j * np.subtract.outer(phases, phases))
    if (place := _worst(values[rows] - values[rows].swapaxes(1, 2), tolerance)) is not None:
        row, a, b = place
        raise InputError(
            f"{where} is not symmetric, and no change of phases makes it a real bath: at the frequency {nu[row]:g}, "
            f"the element [{a}, {b}] stays complex, and differs from [{b}, {a}]. Complex baths cannot be solved"
        )
    return np.asarray((values + values.swapaxes(1, 2)) / 2), phases


def _require_positive(nu: Real, matrices: Real, tolerance: float, where: str, name: str) -> None:
    sizes, vectors = np.linalg.eigh(matrices)
    if sizes[row := int(sizes[:, 0].argmin()), 0] < -tolerance:
        shares = np.outer(vectors[row, :, 0], vectors[row, :, 0]) * matrices[row]
        a, b = sorted(np.unravel_index(shares.argmin(), shares.shape))
        cause = "is negative" if a == b else "is too large beside the diagonal"
        raise InputError(
            f"{where} is not positive: at the frequency {nu[row]:g}, {name} has the eigenvalue {sizes[row, 0]:.3g}, "
            f"since the element [{a}, {b}] = {matrices[row, a, b]:.6g} {cause}. Check its sign and its size"
        )
