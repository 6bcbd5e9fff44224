"""Finding the bath in an HDF5 file of TRIQS or of w2dynamics, and telling it from other functions."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

from hpcnrg import hdf5
from hpcnrg.arrays import Complex, Real
from hpcnrg.config import triqs, w2dynamics
from hpcnrg.config.archived import ArchivedFunction
from hpcnrg.config.text import shown
from hpcnrg.errors import InputError, counted

Meaning = Literal["hybridization", "G0", "unknown"]
_HYBRIDIZATION, _G0 = r"(delta|hyb)[a-z]*", r"(g_?0|weiss[a-z]*)"
# In the order in which they are looked for. solid_dmft and others append the number of an impurity or an iteration.
_SOUGHT = [
    re.compile(rf"(^|/){function}_?({axis}){number}$", re.I)
    for function, axis in ((_HYBRIDIZATION, "iw|iwn|freq"), (_HYBRIDIZATION, "tau|time"), (_G0, "iw|iwn|freq"))
    for number in ("", r"[-_]?\d+")
]
# G and Sigma obey all that G0 and a hybridization do, so only their names give them away.
_OTHERS = {
    "a Green's function": r"g(f|imp|loc|latt?|leg|reen[a-z]*)?(new|old)?(iw|tau|l)?",
    "a self-energy": r"sigma[a-z]*|self_?energy|s(imp)?_?iw",
}
_OFF_DIAGONAL = 1e-2  # of the diagonal, which leaves room for noise
_DEEPEST = 6


class Archived(NamedTuple):
    """The group `name`, with `values` on the axes (spin, frequency). `mixing` is the share of what was left out."""

    name: str
    meaning: Meaning
    nu: Real
    values: Complex
    mixing: float


@contextmanager
def _opened(path: Path, dataset: str | None) -> Iterator[tuple[dict[str, Any], str, str]]:
    """All groups, the name of the bath's, and the start of a message about it."""
    where = f"bath.file: {shown(path)}"
    try:
        with hdf5.open_to_read(path) as file:
            groups = dict(_groups(file, "", 0))
            name = _chosen(groups, dataset, where)
            where = f"{where}, {name}"
            yield groups, name, where
    except InputError:
        raise
    except (*hdf5.READ_ERRORS, AttributeError, IndexError, ZeroDivisionError) as error:
        raise InputError(
            f"{where} is damaged, or holds no function of fermionic Matsubara frequencies; check the file and "
            "bath.dataset"
        ) from error


def _is_of_w2dynamics(groups: dict[str, Any], name: str) -> bool:
    return ".axes" in groups and "value" in groups[name]


def _diagonal(groups: dict[str, Any], name: str, where: str) -> ArchivedFunction:
    if _is_of_w2dynamics(groups, name):
        return w2dynamics.read_function(groups, name)
    return triqs.read_function(groups, name, where)


def read_whole(path: Path, dataset: str | None) -> tuple[int, Archived | None]:
    """The number of orbitals. If they or the spins mix, also `values` with axes (frequency, flavour, flavour)."""
    with _opened(path, dataset) as (groups, name, where):
        meaning = _meaning(name, where)
        if not triqs.has_one_block_for_both_spins(groups, name):
            _, values, mixing = _diagonal(groups, name, where)
            if mixing.max() <= _OFF_DIAGONAL:
                return len(values), None
        reader = w2dynamics if _is_of_w2dynamics(groups, name) else triqs
        nu, matrices = reader.read_matrices(groups, name, where)
    return matrices.shape[1] // 2, Archived(name, meaning, nu, matrices, 0.0)


def read_archive(path: Path, dataset: str | None, orbital: int | None) -> Archived:
    with _opened(path, dataset) as (groups, name, where):
        meaning, (nu, values, mixing) = _meaning(name, where), _diagonal(groups, name, where)
    count, own = len(values), orbital or 0
    if own < count and mixing[own] > _OFF_DIAGONAL:
        raise InputError(
            f"{where} mixes orbitals or spins, with off-diagonal elements of {100 * mixing[own]:.2g} %. Give it "
            f"as one [bath] without bath.orbital, to a model with {counted(count, 'orbital')}"
        )
    if (orbital is None and count > 1) or own >= count:
        raise InputError(f"{where} has {count} orbital(s); set bath.orbital to one of 0 to {count - 1}")
    return Archived(name, meaning, nu, values[own], float(mixing[own]))


def _groups(group: Any, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    for name in group:
        if isinstance(item := hdf5.member(group, name), hdf5.Group) and depth < _DEEPEST:
            yield prefix + name, item
            yield from _groups(item, f"{prefix}{name}/", depth + 1)


def _chosen(names: Collection[str], dataset: str | None, where: str) -> str:
    candidates = [w2dynamics.hybridizations(names), *(list(filter(pattern.search, names)) for pattern in _SOUGHT)]
    found = next(filter(None, candidates), [])
    found = [name for name in found if "last_iter/" in name] or found
    name = dataset and dataset.strip("/").removesuffix("/value")
    if name in names or (name is None and len(found) == 1):
        return name or found[0]
    problem = f"has no group {name!r}" if name else f"has {len(found)} groups named like Delta_iw, Delta_tau or G0_iw"
    examples = f", such as {' or '.join(map(repr, found[-2:]))}" if found else ""
    raise InputError(f"{where} {problem}; set bath.dataset to the path of one{examples}")


def _meaning(name: str, where: str) -> Meaning:
    """From the name of the group, or else that of its parent: it may be one block of a function."""
    for part in name.lower().split("/")[:-3:-1]:
        if re.search(r"delta|hyb|^fiw", part):
            return "hybridization"
        if re.search(rf"(?<![a-z]){_G0}(?!\d)", part):
            return "G0"
        for other, pattern in _OTHERS.items():
            if re.search(rf"(?<![a-z])({pattern})(?![a-z])", part):
                raise InputError(
                    f"{where} is by its name {other}, and no hybridization; set bath.dataset to Delta_iw, Delta_tau "
                    "or G0_iw, or rename the group"
                )
    return "unknown"
