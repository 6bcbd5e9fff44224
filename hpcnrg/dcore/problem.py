"""DCore's impurity problem as an input of hpcnrg.

DCore has G0 with axes (spin, frequency of either sign, a, b), and H_int = 1/2 sum U_ijkl c_i^+ c_j^+ c_l c_k, whose
indices run through the orbitals of spin up first.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from hpcnrg.arrays import Array, Complex, Real, diagonal
from hpcnrg.bath.fit import Fit
from hpcnrg.config.model import MAX_ORBITALS
from hpcnrg.errors import InputError
from hpcnrg.model import SPINS
from hpcnrg.model.algebra import LocalSystem, Operator

_TABLES = ("accuracy", "nrg", "psf", "parallel", "checkpoint")
_EQUAL, _MIXING = 1e-6, 1e-3  # of the largest hybridization
_ROUND_OFF = 1e-10


@dataclass(frozen=True)
class Problem:
    """In the rotated orbitals. `baths` is i nu - 1/G0, with axes (spin, orbital, positive frequency)."""

    temperature: float
    baths: Complex
    interaction: Real
    rotations: Complex

    @classmethod
    def of(cls, beta: float, g0: Complex, interaction: Array, rotations: Complex) -> "Problem":
        if len(g0) != 2:
            raise InputError("DCore's spin_orbit = True mixes the spins in the bath, which hpcnrg cannot do.")
        if g0.shape[-1] > MAX_ORBITALS:
            raise InputError(f"hpcnrg takes shells of up to {MAX_ORBITALS} orbitals, and this one has {g0.shape[-1]}.")
        count, R, both = g0.shape[1] // 2, rotations[:, None], block_diag(*rotations)
        z = 1j * np.pi / beta * (2 * np.arange(count) + 1)
        baths = z[:, None, None] * np.eye(g0.shape[-1]) - np.linalg.inv(R.conj().swapaxes(2, 3) @ g0[:, count:] @ R)
        own, size = diagonal(baths), np.abs(diagonal(baths).imag).max()
        if (mixing := np.abs(baths * (1 - np.eye(g0.shape[-1]))).max() / size) > _MIXING:
            raise InputError(
                f"DCore's G0 mixes the orbitals, by {mixing:.2g} of the hybridization, and hpcnrg needs it diagonal. "
                "Try basis_rotation = Hloc in [impurity_solver]."
            )
        U = np.einsum("ijkl,im,jn,ko,lp", interaction, both.conj(), both.conj(), both, both, optimize=True)
        if np.abs(U.imag).max() > _ROUND_OFF * np.abs(U).max():
            raise InputError("DCore's interaction is complex in these orbitals, and hpcnrg needs a real one.")
        # Round-off must not hide a symmetry.
        rows = own.swapaxes(1, 2).reshape(-1, count)
        firsts = [np.argmax(np.abs(rows - row).max(axis=1) < _EQUAL * size) for row in rows]
        real = np.where(np.abs(U.real) > _ROUND_OFF * np.abs(U).max(), U.real, 0.0)
        return cls(1 / beta, rows[firsts].reshape(2, -1, count), real, rotations)

    def tables(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """`options` are the keys of DCore's [impurity_solver], such as accuracy.target."""
        nu, names = np.pi * self.temperature * np.arange(1, 2 * self.baths.shape[-1], 2, dtype=float), self._names
        levels = np.array([[Fit.of(nu, row, True, True).level for row in spin] for spin in self.baths])
        baths = []
        for up, down in (self.baths - levels[..., None]).swapaxes(0, 1):
            polarized = {} if np.array_equal(up, down) else {"values_dn": down}
            baths.append({"kind": "matsubara", "nu": nu, "values": up} | polarized)
        model = {"kind": "custom", "hamiltonian": self._hamiltonian(levels), "orbitals": names, "T": self.temperature}
        tables: dict[str, Any] = {"model": model, "bath": baths, "accuracy": {}}
        for key, value in options.items():
            table, _, name = key.partition(".")
            if table not in _TABLES or not name:
                raise InputError(
                    f"[impurity_solver] has {key}, but hpcnrg takes only keys of {', '.join(_TABLES)}, "
                    "as in accuracy.target{float} = 0.01. Remove it."
                )
            tables.setdefault(table, {})[name] = value
        return tables

    def for_dcore(self, values: Array) -> Array:
        """Back to DCore's orbitals. The axes are (spin, frequency, a, b)."""
        R = self.rotations[:, None]
        return np.asarray(R @ values @ R.conj().swapaxes(2, 3))

    @property
    def _names(self) -> list[str]:
        return list("abc"[: self.baths.shape[1]])

    def _hamiltonian(self, levels: Real) -> Operator:
        system = LocalSystem(self._names)
        c = [system.c(name, spin) for spin, name in product(SPINS, self._names)]
        terms = [float(level) * x.dag * x for level, x in zip(levels.ravel(), c, strict=True)]
        for i, j, k, m in np.argwhere(self.interaction):
            if i != j and k != m:
                terms.append(float(self.interaction[i, j, k, m] / 2) * c[i].dag * c[j].dag * c[m] * c[k])
        return sum(terms[1:], terms[0])
