"""A Gf or BlockGf in an archive of TRIQS, at Matsubara frequencies whatever its mesh."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from hpcnrg import hdf5
from hpcnrg.arrays import Array, Complex, Integers, Real, by_spin, submatrix
from hpcnrg.config.archived import ArchivedFunction, array, mixing
from hpcnrg.errors import InputError

_IS_DOWN = {"up": False, "dn": True, "down": True, "do": True, "dw": True}
_QUIET = 16  # the lowest frequencies, on which mixing is judged. Noise grows beyond them
_TIMES_PER_FREQUENCY = 6  # a higher frequency would turn by over a radian between two times


def read_function(groups: Mapping[str, Any], name: str, where: str) -> ArchivedFunction:
    """Blocks are named for their spin. Within a spin, orbitals count on from block to block."""
    blocks = {key: groups[f"{name}/{key}"] for key in _block_names(groups, name)} or {"up": groups[name]}
    diagonals: dict[bool, list[Complex]] = {}
    shares: dict[bool, list[float]] = {}
    for key, function in blocks.items():
        is_down, (nu, matrices) = _is_down(key, where), _at_frequencies(function, where)
        diagonals.setdefault(is_down, []).extend(np.einsum("naa->an", matrices))
        shares.setdefault(is_down, []).extend(mixing(matrices[np.argsort(np.abs(nu))[:_QUIET]]))
    if len(set(map(len, diagonals.values()))) > 1:
        raise InputError(f"{where} has more orbitals of one spin than of the other; set bath.dataset to one block")
    values = np.stack([diagonals[is_down] for is_down in sorted(diagonals)], axis=1)
    return ArchivedFunction(nu, values, np.max(list(shares.values()), axis=0))


def has_one_block_for_both_spins(groups: Mapping[str, Any], name: str) -> bool:
    return [key.lower() for key in _block_names(groups, name)] in (["ud"], ["ud_0"])


def read_matrices(groups: Mapping[str, Any], name: str, where: str) -> tuple[Real, Complex]:
    """With axes (frequency, flavour, flavour). A block "ud" has the orbitals of spin up, and then those of down."""
    blocks = {key: groups[f"{name}/{key}"] for key in _block_names(groups, name)} or {"up": groups[name]}
    of_spin: dict[bool, list[Complex]] = {}
    for key, function in blocks.items():
        nu, matrices = _at_frequencies(function, where)
        if has_one_block_for_both_spins(groups, name):
            order = np.arange(matrices.shape[1]).reshape(2, -1).T.ravel()
            return nu, submatrix(matrices, order.tolist())
        of_spin.setdefault(_is_down(key, where), []).append(matrices)
    up, down = (_side_by_side(of_spin[key]) for key in (min(of_spin), max(of_spin)))
    if up.shape != down.shape:
        raise InputError(f"{where} has more orbitals of one spin than of the other; set bath.dataset to one block")
    return nu, by_spin(up, down)


def _side_by_side(blocks: list[Complex]) -> Complex:
    ends = np.cumsum([block.shape[1] for block in blocks])
    pads = ((end - block.shape[1], ends[-1] - end) for block, end in zip(blocks, ends, strict=True))
    return np.sum([np.pad(block, [(0, 0), pad, pad]) for block, pad in zip(blocks, pads, strict=True)], axis=0)


def _block_names(groups: Mapping[str, Any], name: str) -> list[str]:
    """HDF5 lists names by the alphabet, up_10 before up_2. So `block_names` decides, or else the numbers."""
    group, listed = groups[name], groups.get(f"{name}/block_names")
    if listed is not None:
        return [_text(array(listed, str(place))) for place in range(len(listed))]
    if hdf5.member(group, "block_names") is not None:  # before TRIQS 3
        return list(map(_text, array(group, "block_names")))
    present = [key for key in group if f"{name}/{key}/mesh" in groups]
    return sorted(present, key=lambda key: re.sub(r"\d+", lambda digits: digits[0].zfill(9), key))


def _text(stored: Array) -> str:
    word = np.asarray(stored).item()
    return word.decode(errors="replace") if isinstance(word, bytes) else str(word)


def _is_down(block: str, where: str) -> bool:
    """A whole word decides, so that the "do" of dot_up does not."""
    words = [word for word in re.findall("[a-z]+", block.lower()) if word in _IS_DOWN]
    spins = {_IS_DOWN[word] for word in words or re.findall("up|down|dn", block.lower())}
    if len(spins) != 1:
        raise InputError(f"{where} has the block {block!r}, which names no single spin; set bath.dataset to one block")
    return spins.pop()


def _complex(stored: Array, ranks: tuple[int, ...]) -> Complex:
    """An array of one of these `ranks`. If it is complex, it has a further axis for Re and Im."""
    return np.asarray(stored if stored.ndim in ranks else stored @ [1, 1j], complex)


def _at_frequencies(function: Any, where: str) -> tuple[Real, Complex]:
    """The frequencies, and the matrices there."""
    mesh, values = hdf5.member(function, "mesh"), _complex(array(function, "data"), (1, 3))
    size = values.shape[1] if values.ndim > 1 else 1
    values = values.reshape(len(values), size, size)
    kind = next((word[0] for text in mesh.attrs.values() if (word := re.search(r"Mesh\w+", str(text)))), "no mesh")
    if kind not in ("MeshImFreq", "MeshImTime", "MeshDLRImFreq", "MeshDLRImTime", "MeshDLR"):
        raise InputError(f"{where} is on a {kind}; give a function of Matsubara frequencies or of imaginary times")
    domain = hdf5.member(mesh, "domain") or mesh  # before TRIQS 3.2
    if "F" not in str(array(domain, "statistic")):
        raise InputError(f"{where} is bosonic, and so no hybridization; set bath.dataset to another group")
    beta = float(array(domain, "beta"))
    if kind == "MeshImFreq":
        positive = "positive_freq_only" in mesh and array(mesh, "positive_freq_only")
        n = np.arange(len(values)) - (0 if positive else len(values) // 2)
    elif kind == "MeshImTime":
        n, values = from_times(values, beta)
    else:
        n, values = _from_dlr(mesh, kind, values, beta)
    return (2 * n + 1) * np.pi / beta, values


def from_times(values: Complex, beta: float) -> tuple[Integers, Complex]:
    """int dtau exp(i nu tau) f(tau), for a cubic spline f through even times from 0 to beta, by Gauss's rule."""
    steps = len(values) - 1
    n = np.arange(-(steps // _TIMES_PER_FREQUENCY), steps // _TIMES_PER_FREQUENCY)
    spline, total = scipy.interpolate.CubicSpline(np.arange(steps + 1), values), np.zeros((len(n), 1, 1), complex)
    for node, weight in zip(*np.polynomial.legendre.leggauss(4), strict=True):
        places = np.arange(steps) + (1 + node) / 2  # tau = beta places / steps
        periodic = spline(places) * np.exp(1j * np.pi * places / steps)[:, None, None]
        phases = np.exp(2j * np.pi * n * places[0] / steps)[:, None, None]
        total = total + beta * weight / 2 * phases * np.fft.ifft(periodic, axis=0)[n]
    return n, _rounded(total)


def _from_dlr(mesh: Any, kind: str, values: Complex, beta: float) -> tuple[Integers, Complex]:
    """The mesh has its few Matsubara indices, and the matrices from its coefficients to those and to its times."""
    frequencies, flat = hdf5.member(mesh, "dlr_if"), values.reshape(len(values), -1)
    if kind == "MeshDLRImTime":
        flat = np.linalg.solve(array(hdf5.member(mesh, "dlr_it"), "cf2it"), flat).astype(complex)
    if kind != "MeshDLRImFreq":
        flat = _rounded(beta * _complex(array(frequencies, "cf2if"), (2,)) @ flat)
    n = array(frequencies, "if").astype(np.int64)
    return n, flat.reshape(len(n), *values.shape[1:])


def _rounded(values: Complex) -> Complex:
    """A folder knows its bath by a digest, which another machine's round-off must not change."""
    unit = 2.0 ** (np.frexp(np.abs(values).max())[1] - 30)
    return np.asarray(np.round(values / unit) * unit + 0.0)
