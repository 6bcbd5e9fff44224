"""Matsubara functions on the full, ascending box of frequencies that other programs expect."""

from dataclasses import dataclass

import numpy as np

from hpcnrg.arrays import Complex, Integers, Real
from hpcnrg.errors import InputError
from hpcnrg.store import Result, orbital_count, orbital_entries


@dataclass(frozen=True)
class MatsubaraBox:
    """`n` and `m` are the places in the result of the indices -N..N-1 and -M..M. Without a vertex, `m` is empty."""

    result: Result
    n: Integers
    m: Integers

    @classmethod
    def of(cls, result: Result, target: str) -> "MatsubaraBox":
        if "matsubara" not in result:
            raise InputError(
                f"{target} takes Matsubara functions, and this result has none. "
                "Add [matsubara] to the input and run it again, or use --format text."
            )
        if "matsubara/G_anomalous" in result:
            raise InputError(f"{target} would not get the anomalous functions of a superconductor. Use --format text.")
        n = _places(result["matsubara/n"], "n", target)
        if "matsubara/G4" not in result:
            return cls(result, n, np.zeros(0, np.int64))
        if (convention := result.input["vertex"]["convention"]) != "ph":
            raise InputError(
                f'{target} takes the particle-hole convention, but vertex.convention is "{convention}". '
                "Repeat `hpcnrg post` with --set vertex.convention=ph."
            )
        if "components" in result.input["vertex"]:
            raise InputError(
                f"{target} takes all components of the vertex, but vertex.components names some only. "
                "Remove that key and run again, or use --format text."
            )
        return cls(result, n, _places(result["matsubara/m"], "m", target))

    @property
    def beta(self) -> float:
        return float(1 / self.result.input["model"]["T"])

    @property
    def spins(self) -> list[str]:
        return [spin for spin in ("up", "dn") if spin in self.result["matsubara/G"]]

    @property
    def orbitals(self) -> int:
        return orbital_count(self.result)

    @property
    def spins_mix(self) -> bool:
        return "matsubara/G/up_dn" in self.result

    @property
    def nu(self) -> Real:
        return np.asarray(self.result["matsubara/nu"][self.n])

    @property
    def omega(self) -> Real:
        return np.asarray(self.result["matsubara/omega"][self.m])

    @property
    def wide_nu(self) -> Real:
        """The frequencies of `two_point`. They cover the legs of the vertex, unless the result is an older one."""
        return np.asarray(self.result["wide_box/nu"]) if "wide_box" in self.result else self.nu

    @property
    def legs_reach(self) -> int:
        """The positive frequencies nu + omega."""
        return len(self.n) // 2 + len(self.m) // 2

    def two_point(self, name: str, spin: str) -> Complex:
        """Axes (nu, a, b)."""
        if "wide_box" in self.result:
            values = self.result[f"wide_box/{name}/{spin}"][()]
        else:
            values = self.result[f"matsubara/{name}/{spin}"][()][self.n]
        return np.reshape(values, (-1, self.orbitals, self.orbitals))

    def components(self, spins: str) -> list[tuple[int, ...]]:
        """The orbitals (a, b, c, d) at which G4 does not vanish."""
        path = f"matsubara/G4/{spins}"
        return [entry or (0, 0, 0, 0) for entry in orbital_entries(self.result, path)] if path in self.result else []

    def g4(self, spins: str, orbitals: tuple[int, ...], place: int) -> Complex:
        """One transfer frequency of the box, with axes (nu, nu')."""
        entry = orbitals if self.orbitals > 1 else ()
        return np.asarray(self.result[f"matsubara/G4/{spins}"][self.m[place], ..., *entry][np.ix_(self.n, self.n)])

    def size(self, four_point_arrays: int) -> int:
        """Bytes of a file with this many components of G4, and with G and Sigma."""
        return 16 * (8 * self.orbitals**2 * len(self.wide_nu) + four_point_arrays * len(self.m) * len(self.n) ** 2)


def _places(indices: Integers, key: str, target: str) -> Integers:
    distinct, places = np.unique(indices, return_index=True)
    lowest = -distinct[-1] - 1 if key == "n" else -distinct[-1]
    if distinct[0] != lowest or len(distinct) != distinct[-1] - lowest + 1:
        raise InputError(
            f"{target} takes all frequencies of a box that is symmetric about zero, but matsubara.{key} is another "
            f"list. Repeat `hpcnrg post` with an integer, such as --set matsubara.{key}=10, or use --format text."
        )
    return places
