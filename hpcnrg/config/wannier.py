"""The hoppings H(R) of a Wannier90 _hr.dat file, and the _wsvec.dat that may go with it."""

import re
from itertools import islice
from pathlib import Path

import numpy as np

from hpcnrg.arrays import Complex, Integers, Real
from hpcnrg.config.columns import MAX_BYTES, number, text_rows
from hpcnrg.config.model import MAX_ORBITALS
from hpcnrg.config.text import read_text, shown
from hpcnrg.errors import InputError

_NOISE = 1e-5  # of the largest hopping. Less would only hide that orbitals do not mix
_FARTHEST = 64  # unit cells
_NOT_HERMITIAN = 1e-4  # of the largest hopping: the files have six decimals


def images_path(path: Path) -> Path | None:
    """The _wsvec.dat beside this file, if there is one."""
    name, count = re.subn(r"hr\.dat$", "wsvec.dat", path.name)
    return path.with_name(name) if count and path.with_name(name).is_file() else None


def read_hoppings(path: Path, orbitals: int, images: Path | None = None) -> tuple[Integers, Complex]:
    """The vectors R, and H(R) over its degeneracy, with axes (R, a, b). `images` is a _wsvec.dat."""
    where = f"lattice.file: {shown(path)}"
    lines = _numeric_lines(read_text(path, "lattice.file", MAX_BYTES), where)
    if len(lines) < 4 or any(len(values) != 1 or not 1 <= values[0] < 1e7 or values[0] % 1 for _, values in lines[:2]):
        raise InputError(f"{where} does not start with the numbers of orbitals and of vectors; give a _hr.dat file")
    size, count = (int(values[0]) for _, values in lines[:2])
    if size != orbitals:
        raise InputError(f"{where} has {size} orbitals, but the model has {orbitals}; {_advice(size, orbitals)}")
    degeneracies: list[float] = []
    rest = iter(lines[2:])
    while len(degeneracies) < count and (line := next(rest, None)):
        degeneracies += line[1]
    rows = list(rest)
    if len(degeneracies) != count or min(degeneracies) < 1 or len(rows) != count * size**2:
        raise InputError(
            f"{where} should have {count} degeneracies and then {count * size**2} hoppings, but has {len(rows)} rows "
            "after them; check that the file is whole"
        )
    for place, values in rows:
        whole = len(values) == 7 and not any(x % 1 or abs(x) > _FARTHEST for x in values[:5])
        if not (whole and 1 <= min(values[3:5]) <= max(values[3:5]) <= size):
            raise InputError(f"{where}, line {place} is no row of three cells, two orbitals, Re and Im; correct it")
    vectors, matrices = _matrices(np.array([values for _, values in rows]), np.array(degeneracies), where)
    if images:
        vectors, matrices = _shared_out(vectors, matrices, images)
        where += f" with {images.name}"
    return _cleaned(vectors, matrices, where)


def _advice(size: int, orbitals: int) -> str:
    spinors = "If they are spinors, make the file again without spinors and spin-orbit coupling: "
    spinors += "here both spins have the same hoppings"
    if size > MAX_ORBITALS:
        fewer = f"no model has more than {MAX_ORBITALS}, so make Wannier functions for fewer bands"
        return f"{fewer}. {spinors}" if size % 2 == 0 else fewer
    other = f'use model.kind = "kanamori" with model.orbitals = {size}'
    return f"if they are different orbitals, {other}. {spinors}" if size == 2 * orbitals else other


def _numeric_lines(text: str, where: str, first_width: int = 1) -> list[tuple[int, list[float]]]:
    """Without the title, which ends at the first line of `first_width` numbers."""
    lines: list[tuple[int, list[float]]] = []
    for place, fields in text_rows(text, where):
        values = [number(field.replace(",", ".")) for field in fields if field]
        if not lines and (len(values) != first_width or None in values):
            continue
        lines.append((place, [value for value in values if value is not None and abs(value) < 1e30]))
        if len(lines[-1][1]) < len(values):
            raise InputError(f"{where}, line {place} has something other than finite numbers; correct it")
    return lines


def _matrices(rows: Real, degeneracies: Real, where: str) -> tuple[Integers, Complex]:
    cells, (a, b) = rows[:, :3].astype(np.int64), rows[:, 3:5].T.astype(np.int64) - 1
    vectors, firsts, which = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    matrices = np.full((len(vectors), a.max() + 1, a.max() + 1), np.nan, complex)
    matrices[which.ravel(), a, b % (a.max() + 1)] = rows[:, 5] + 1j * rows[:, 6]
    if len(vectors) != len(degeneracies) or matrices.size != len(rows) or np.isnan(matrices).any():
        raise InputError(f"{where} repeats some hoppings and lacks others; write it again with Wannier90")
    matrices /= degeneracies[np.argsort(np.argsort(firsts)), None, None]
    return vectors, matrices


def _shared_out(vectors: Integers, matrices: Complex, path: Path) -> tuple[Integers, Complex]:
    """Each H_ab(R) goes in equal parts to the vectors R + T that the file lists for it."""
    where, text = f"lattice.file: {shown(path)}", read_text(path, "lattice.file", MAX_BYTES)
    if re.search(r"use_ws_distance *= *\.?f|write_ndegen_applied *= *\.?t", text[:300], re.I):
        return vectors, matrices
    hoppings: dict[tuple[float, ...], complex] = {}
    for vector, matrix in zip(vectors.tolist(), matrices, strict=True):
        hoppings |= {(*vector, a + 1, b + 1): value for (a, b), value in np.ndenumerate(matrix)}
    shared = {tuple(vector): 0 * matrices[0] for vector in vectors.tolist()}
    lines = iter(_numeric_lines(text, where, 5))
    remedy = "give the file that Wannier90 wrote with the _hr.dat, or remove it"
    for place, element in lines:
        _, count = next(lines, (0, []))
        shifts = [shift for _, shift in islice(lines, int(count[0]))] if len(count) == 1 and count[0] >= 1 else []
        whole = all(len(shift) == 3 and not any(x % 1 or abs(x) > _FARTHEST for x in shift) for shift in shifts)
        if not (whole and count == [len(shifts)] and shifts and tuple(element) in hoppings):
            raise InputError(f"{where}, line {place} starts no list of shifts for a hopping of the _hr.dat; {remedy}")
        hopping, (*vector, a, b) = hoppings.pop(tuple(element)), map(int, element)
        for image in (np.array(shifts, np.int64) + vector).tolist():
            shared.setdefault(tuple(image), 0 * matrices[0])[a - 1, b - 1] += hopping / len(shifts)
    if hoppings:
        raise InputError(f"{where} lacks {len(hoppings)} of the hoppings; {remedy}")
    return np.array(sorted(shared)), np.array([shared[vector] for vector in sorted(shared)])


def _cleaned(vectors: Integers, matrices: Complex, where: str) -> tuple[Integers, Complex]:
    adjoints = matrices[::-1].conj().swapaxes(1, 2)
    if (vectors + vectors[::-1]).any() or np.abs(matrices - adjoints).max() > _NOT_HERMITIAN * np.abs(matrices).max():
        raise InputError(f"{where} is not Hermitian: H(-R) must be the adjoint of H(R); check that the file is whole")
    matrices = (matrices + adjoints) / 2
    noise = _NOISE * np.abs(matrices[vectors.any(axis=1)]).max(initial=0.0)
    real, imaginary = (np.where(np.abs(part) > noise, part, 0.0) for part in (matrices.real, matrices.imag))
    return vectors, real + 1j * imaginary
