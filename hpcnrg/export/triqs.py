"""An HDF5 archive that TRIQS reads from 3.0 on.

TRIQS has G2_ph(omega; nu, nu') = -G[c_a^+, c_b, c_c^+, c_d](-nu, nu + omega, -nu' - omega, nu'). For a real
Hamiltonian, reversing time turns the AABB blocks of this into -G4 at the same (omega, nu, nu').
"""

from itertools import product
from typing import Any

import numpy as np

from hpcnrg.arrays import Complex, Real
from hpcnrg.export.destination import Destination, warn
from hpcnrg.export.matsubara_box import MatsubaraBox
from hpcnrg.model import spin_name
from hpcnrg.store import Result


def write(result: Result, out: Destination) -> None:
    box = MatsubaraBox.of(result, "TRIQS")
    # Each block lists its spins. Within a block, the orbital runs fastest.
    blocks = {"ud": box.spins} if box.spins_mix else {spin: [spin] for spin in box.spins}
    with out.hdf5_file("triqs.h5", box.size(len(box.spins) ** (2 + 2 * box.spins_mix) * box.orbitals**2)) as file:
        for name in ("G", "Sigma"):
            _one_particle(_group(file, f"{name}_iw", "BlockGf"), box, blocks, name)
        if len(box.m):
            _two_particle(_group(file, "G2_iw_ph", "Block2Gf"), box, blocks)
    if len(box.wide_nu) // 2 < box.legs_reach:
        warn(
            f"TPRF needs G at {box.legs_reach} positive frequencies, and this older result has "
            f"{len(box.wide_nu) // 2}. Repeat `hpcnrg post` and the export."
        )


def _one_particle(parent: Any, box: MatsubaraBox, blocks: dict[str, list[str]], name: str) -> None:
    _names(parent, "block_names", list(blocks))
    for block, spins in blocks.items():
        function = _group(parent, block, "Gf")
        _mesh(function, "mesh", box.beta, "F", len(box.wide_nu))
        values = np.block([[box.two_point(name, spin_name((s, t))) for t in spins] for s in spins])
        _indices(function, ["left", "right"], values.shape[-1])
        _data(function, values.shape)[...] = _pairs(values)


def _two_particle(parent: Any, box: MatsubaraBox, blocks: dict[str, list[str]]) -> None:
    _names(parent, "block_names1", list(blocks))
    _names(parent, "block_names2", list(blocks))
    sizes = len(box.m), len(box.n), len(box.n)
    for first, second in product(blocks, repeat=2):
        function = _group(parent, f"{first}_{second}", "Gf")
        meshes = _group(function, "mesh", "MeshProduct")
        for axis, (statistic, size) in enumerate(zip("BFF", sizes, strict=True)):
            _mesh(meshes, f"MeshComponent{axis}", box.beta, statistic, size)
        legs, width = [blocks[first]] * 2 + [blocks[second]] * 2, len(blocks[first]) * box.orbitals
        _indices(function, ["r0", "r1", "r2", "r3"], width)
        data = _data(function, (*sizes, *[width] * 4), (1, *sizes[1:], 1, 1, 1, 1, 2) if width > 1 else None)
        for spins in product(*legs):
            for orbitals, place in product(box.components(spin_name(spins)), range(len(box.m))):
                indices = [leg.index(s) * box.orbitals + a for leg, s, a in zip(legs, spins, orbitals, strict=True)]
                data[place, :, :, *indices] = _pairs(-box.g4(spin_name(spins), orbitals, place))


def _group(parent: Any, name: str, kind: str) -> Any:
    group = parent.create_group(name)
    group.attrs["Format"] = kind
    return group


def _names(parent: Any, name: str, words: list[str]) -> None:
    _group(parent, name, "List").update({str(place): word for place, word in enumerate(words)})


def _mesh(parent: Any, name: str, beta: float, statistic: str, size: int) -> None:
    mesh, domain = _group(parent, name, "MeshImFreq"), {"beta": beta, "statistic": statistic}
    mesh.update(domain | {"size": np.int64(size), "positive_freq_only": np.int32(0)})
    mesh.create_group("domain").update(domain)  # where TRIQS before 3.2 looks


def _indices(function: Any, legs: list[str], width: int) -> None:
    """Labels for the orbitals, which TRIQS before 3.2 needs. Each string ends in a zero byte."""
    labels = np.array([str(index) for index in range(width)], f"S{len(str(width)) + 1}")
    _group(function, "indices", "GfIndices").update(dict.fromkeys(legs, labels))


def _data(function: Any, shape: tuple[int, ...], chunks: tuple[int, ...] | None = None) -> Any:
    data = function.create_dataset("data", (*shape, 2), np.float64, chunks=chunks)
    data.attrs["__complex__"] = "1"
    return data


def _pairs(values: Complex) -> Real:
    return np.stack([values.real, values.imag], axis=-1)
