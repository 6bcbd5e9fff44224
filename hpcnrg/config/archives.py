"""The hybridization in an HDF5 file of TRIQS or of w2dynamics."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcnrg import hdf5
from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.config.columns import MAX_ROWS
from hpcnrg.config.text import shown
from hpcnrg.errors import InputError

_TRIQS_NAME = re.compile(r"(^|/)(delta|hyb)[a-z]*_?(iw|freq)$", re.I)
_W2DYNAMICS_NAME = re.compile(r"^(dmft|stat)-last/ineq-\d+/fiw$")
_SPIN = re.compile(r"(up|dn|down|do)([_-]?\d+)?", re.I)
_OFF_DIAGONAL = 1e-2  # of the largest value, which leaves room for noise
_DEEPEST = 6


def read_archive(path: Path, dataset: str | None, orbital: int | None) -> tuple[Real, Complex]:
    """The frequencies, and the values with axes (spin, frequency)."""
    where = f"bath.file: {shown(path)}"
    try:
        with hdf5.open_to_read(path) as file:
            groups = dict(_groups(file, "", 0))
            name = _chosen(groups, dataset, where)
            group, where = groups[name], f"{where}, {name}"
            nu, values = _w2dynamics(groups[".axes"], group) if name.endswith("fiw") else _triqs(groups, name, where)
    except InputError:
        raise
    except (*hdf5.READ_ERRORS, IndexError, ZeroDivisionError) as error:
        raise InputError(
            f"{where} is damaged, or holds no function of fermionic Matsubara frequencies; check the file and "
            "bath.dataset"
        ) from error
    count = len(values)
    if (orbital is None and count > 1) or (orbital or 0) >= count:
        raise InputError(f"{where} has {count} orbital(s); set bath.orbital to one of 0 to {count - 1}")
    return nu, values[orbital or 0]


def _groups(group: Any, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    for name in group:
        if isinstance(item := hdf5.member(group, name), hdf5.Group) and depth < _DEEPEST:
            yield prefix + name, item
            yield from _groups(item, f"{prefix}{name}/", depth + 1)


def _chosen(groups: dict[str, Any], dataset: str | None, where: str) -> str:
    found = [name for name in groups if _TRIQS_NAME.search(name) or _W2DYNAMICS_NAME.match(name)]
    name = dataset and dataset.strip("/").removesuffix("/value")
    if name in groups or (name is None and len(found) == 1):
        return name or found[0]
    problem = f"has no group {name!r}" if name else f"has {len(found)} groups that are named like a hybridization"
    examples = f", such as {' or '.join(map(repr, found[-2:]))}" if found else ""
    raise InputError(f"{where} {problem}; set bath.dataset to the path of one{examples}")


def _array(group: Any, name: str) -> Array:
    dataset = hdf5.member(group, name)
    if not isinstance(dataset, hdf5.Dataset) or dataset.size > 8 * MAX_ROWS:
        raise ValueError(name)
    return np.asarray(dataset[()])


def _w2dynamics(axes: Any, group: Any) -> tuple[Real, Complex]:
    """Axes (orbital, spin, frequency). That program stores the hybridization at minus the frequency."""
    nu, values = _array(axes, "iw").astype(float), _array(group, "value").astype(complex)
    values = values.reshape(len(values), 2, len(nu))
    return nu, values.conj() if np.sum(values.imag * np.sign(nu)) > 0 else values


def _triqs(groups: dict[str, Any], name: str, where: str) -> tuple[Real, Complex]:
    """A Gf, or a BlockGf whose blocks are named for their spin."""
    blocks = {key: groups[f"{name}/{key}"] for key in groups[name] if f"{name}/{key}/mesh" in groups}
    by_spin: dict[bool, list[Complex]] = {}
    for key, function in (blocks or {"up": groups[name]}).items():
        if not (spin := _SPIN.fullmatch(key) or _SPIN.search(key)):
            raise InputError(f"{where} has the block {key!r}, which names no spin; set bath.dataset to one block")
        nu, values = _triqs_function(function)
        diagonal = np.einsum("naa->an", values)
        if np.abs(values * (1 - np.eye(len(diagonal)))).max() > _OFF_DIAGONAL * np.abs(diagonal).max():
            raise InputError(f"{where} mixes orbitals, which no bath here does; rotate it to a diagonal basis")
        by_spin.setdefault(spin[1].lower() != "up", []).extend(diagonal)
    return nu, np.stack([by_spin[down] for down in sorted(by_spin)], axis=1)


def _triqs_function(function: Any) -> tuple[Real, Complex]:
    mesh, values = hdf5.member(function, "mesh"), _array(function, "data") @ [1, 1j]
    domain = hdf5.member(mesh, "domain") or mesh  # before TRIQS 3.2
    if "ImFreq" not in str(dict(mesh.attrs)) or "F" not in str(_array(domain, "statistic")):
        raise ValueError("mesh")
    positive = "positive_freq_only" in mesh and _array(mesh, "positive_freq_only")
    n = np.arange(len(values)) - (0 if positive else len(values) // 2)
    size = values.shape[1] if values.ndim > 1 else 1
    return (2 * n + 1) * np.pi / float(_array(domain, "beta")), values.reshape(len(values), size, size)
