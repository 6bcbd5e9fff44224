"""An HDF5 archive as TRIQS 3 writes it.

TRIQS has G2_ph(omega; nu, nu') = -G[c_a^+, c_b, c_c^+, c_d](-nu, nu + omega, -nu' - omega, nu'). For a real
Hamiltonian, reversing time turns the AABB blocks of this into -G4 at the same (omega, nu, nu').
"""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from hpcnrg.arrays import Complex, Real
from hpcnrg.output.matsubara_box import MatsubaraBox
from hpcnrg.store.result import Result


def write(result: Result, out: Path) -> list[Path]:
    box, path = MatsubaraBox.of(result, "TRIQS"), out / "triqs.h5"
    with box.created(path, len(box.spins) ** 2) as file:
        for name in ("G", "Sigma"):
            _one_particle(_group(file, f"{name}_iw", "BlockGf"), box, name)
        if len(box.m):
            _two_particle(_group(file, "G2_iw_ph", "Block2Gf"), box)
    return [path]


def _one_particle(blocks: Any, box: MatsubaraBox, name: str) -> None:
    _names(blocks, "block_names", box.spins)
    for spin in box.spins:
        function = _group(blocks, spin, "Gf")
        _mesh(function, "mesh", box.beta, "F", len(box.n))
        _data(function, (len(box.n), 1, 1))[:, 0, 0] = _pairs(box.two_point(name, spin))


def _two_particle(blocks: Any, box: MatsubaraBox) -> None:
    _names(blocks, "block_names1", box.spins)
    _names(blocks, "block_names2", box.spins)
    sizes = len(box.m), len(box.n), len(box.n)
    for spins in map("_".join, product(box.spins, repeat=2)):
        function = _group(blocks, spins, "Gf")
        meshes = _group(function, "mesh", "MeshProduct")
        for axis, (statistic, size) in enumerate(zip("BFF", sizes, strict=True)):
            _mesh(meshes, f"MeshComponent{axis}", box.beta, statistic, size)
        data = _data(function, (*sizes, 1, 1, 1, 1))
        for place in range(len(box.m)):
            data[place] = _pairs(-box.g4(spins, place)).reshape(data.shape[1:])


def _group(parent: Any, name: str, kind: str) -> Any:
    group = parent.create_group(name)
    group.attrs["Format"] = kind
    return group


def _names(parent: Any, name: str, words: list[str]) -> None:
    _group(parent, name, "List").update({str(place): word for place, word in enumerate(words)})


def _mesh(parent: Any, name: str, beta: float, statistic: str, size: int) -> None:
    fields = {"beta": beta, "statistic": statistic, "size": np.int64(size), "positive_freq_only": np.int32(0)}
    _group(parent, name, "MeshImFreq").update(fields)


def _data(function: Any, shape: tuple[int, ...]) -> Any:
    data = function.create_dataset("data", (*shape, 2), np.float64)
    data.attrs["__complex__"] = "1"
    return data


def _pairs(values: Complex) -> Real:
    return np.stack([values.real, values.imag], axis=-1)
