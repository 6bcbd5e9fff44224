"""The quantum numbers that a model conserves, and the groups and local spaces that go with them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import Self

import numpy as np

from hpcnrg.arrays import Integers
from hpcnrg.errors import InputError
from hpcnrg.model.baths import Bath
from hpcnrg.model.fock import FockSpace
from hpcnrg.model.local import ROUND_OFF, LocalHamiltonian
from hpcnrg.symmetry import CHARGE, SPIN, Family, LocalSpace, Symmetry
from hpcnrg.symmetry.groups import SU2, U1, Z2, Group

Orbitals = tuple[int, ...]


@cache
def symmetry_group(spin: str, core_hole: bool, charges: int = 0, parities: int = 0, isospin: bool = False) -> Symmetry:
    """An irrep's labels are the charge or isospin, the spin, the orbitals' charges and parities, and the core holes."""
    spins: dict[str, list[Group]] = {"su2": [SU2()], "abelian": [U1()], "charge": []}
    orbitals, holes = [U1()] * charges + [Z2()] * parities, [U1()] if core_hole else []
    return Symmetry(SU2() if isospin else U1(), *spins[spin], *orbitals, *holes)


@dataclass(frozen=True)
class Conserved:
    """Besides the total charge: `spin` is "su2", "abelian" for S_z, or "charge" for nothing more.

    `charges` and `parities` list the sets of local orbitals whose occupation is conserved, or its parity. An
    orbital counts as often as it is listed. With SU(2) charge,
    `isospin` has the sign of each local orbital in it (see `model.isospin`).
    """

    spin: str
    charges: tuple[Orbitals, ...] = ()
    parities: tuple[Orbitals, ...] = ()
    core_hole: bool = False
    isospin: tuple[int, ...] = ()

    @classmethod
    def of(cls, local: LocalHamiltonian, baths: Sequence[Bath], spin: str = "auto", orbital: str = "auto") -> Self:
        """`spin` and `orbital` are the keys nrg.symmetry and nrg.orbital_symmetry."""
        spin, matrix = _spin_symmetry(local, baths, spin), baths[0].matrix
        groups = matrix.channels.groups.tolist() if matrix else range(len(local.coupled))
        mixed = [(local.coupled[a], local.coupled[b]) for a, b in enumerate(groups) if a != b]
        solved = local.with_holes_for_down() if local.paired else local
        charges, parities = _orbital_symmetries(solved, mixed, orbital) if len(local.coupled) > 1 else ((), ())
        return cls(spin if local.fock.spins == 2 else "charge", charges, parities, local.fock.core_hole)

    @property
    def symmetry(self) -> Symmetry:
        return symmetry_group(self.spin, self.core_hole, len(self.charges), len(self.parities), bool(self.isospin))

    def weights(self, fock: FockSpace, orbitals: Orbitals | None = None) -> Integers:
        """Axes (state, group). `orbitals` are the local ones whose quantum numbers those of `fock` share."""
        numbers, orbitals = fock.occupations.sum(axis=2), orbitals or tuple(range(fock.orbitals))
        labels = [numbers.sum(axis=1), *([fock.doubled_spin_z] if self.spin != "charge" else [])]
        labels += [numbers @ [members.count(a) for a in orbitals] for members in self.charges]
        labels += [numbers @ np.isin(orbitals, members) % 2 for members in self.parities]
        return np.array([*labels, fock.holes] if self.core_hole else labels).T

    def space(self, fock: FockSpace, orbitals: Orbitals | None = None) -> LocalSpace:
        """With `orbitals`, a site of their baths. The on-site energies are diagonal in its multiplets."""
        weights, finer = self.weights(fock, orbitals), fock.occupations.sum(axis=2)
        lowerings = {SPIN: fock.spin_lowering} if self.spin == "su2" else {}
        if self.isospin:
            weights[:, CHARGE] -= fock.orbitals
            finer = weights if lowerings else fock.occupations @ [1, -1]
            lowerings[CHARGE] = fock.isospin_lowering(self.isospin)
        return LocalSpace(self.symmetry, weights, lowerings, finer if orbitals else None)

    def creators(self, fock: FockSpace, which: Iterable[int], orbitals: Orbitals | None = None) -> tuple[Family, ...]:
        """For each channel of these orbitals of `fock`, the tensor whose first components are its c^+.

        With SU(2) charge, the others are [I^-, c^+]: s c_dn for c_up^+, and -s c_up for c_dn^+.
        """
        weights, families = self.weights(fock, orbitals), []
        for orbital in which:
            spins = np.swapaxes(fock.annihilators[orbital], 1, 2)
            for tensor in [spins] if self.spin == "su2" else spins[:, None]:
                filled, empty = np.argwhere(tensor[0])[0]
                if self.isospin:
                    lowering = fock.isospin_lowering(self.isospin)
                    tensor = np.concatenate([tensor, lowering @ tensor - tensor @ lowering])
                families.append(Family(tuple((weights[filled] - weights[empty]).tolist()), np.array([tensor])))
        return tuple(families)

    def describe(self) -> str:
        counts = ((len(self.charges), "charge", "charges"), (len(self.parities), "parity", "parities"))
        orbital = " and ".join(f"{n} orbital {one if n == 1 else many}" for n, one, many in counts if n)
        return ", ".join(filter(None, [orbital, "su2 charge" if self.isospin else ""]))


def _spin_symmetry(local: LocalHamiltonian, baths: Sequence[Bath], wanted: str) -> str:
    obstacles = {name: local.breaks(name) for name in ("su2", "abelian", "charge")}
    if any(bath.depends_on_spin for bath in baths):
        obstacles["su2"] = obstacles["su2"] or "the bath depends on spin"
    if any(bath.matrix and bath.matrix.flips_spins for bath in baths):
        obstacles["abelian"] = obstacles["abelian"] or "the bath mixes the spins"
    if local.paired:
        obstacles["charge"] = "a superconductor breaks it"
    if not (possible := [name for name, obstacle in obstacles.items() if not obstacle]):
        raise InputError(
            f"a superconducting lead needs a conserved S_z, but {obstacles['abelian']}. Remove one of them."
        )
    if obstacles.get(wanted):
        raise InputError(
            f'nrg.symmetry = "{wanted}" is impossible, because {obstacles[wanted]}. Use "auto" or "{possible[0]}".'
        )
    return possible[0] if wanted == "auto" else wanted


def _orbital_symmetries(
    local: LocalHamiltonian, mixed: list[tuple[int, int]], wanted: str
) -> tuple[tuple[Orbitals, ...], tuple[Orbitals, ...]]:
    """Independent sets of orbitals whose occupation no matrix element changes, or only by an even number.

    The bath moves electrons between the pairs of orbitals that are `mixed`.
    """
    count, numbers = local.fock.orbitals, local.fock.occupations.sum(axis=2)
    bras, kets = np.nonzero(np.abs(local.matrix) > 10 * ROUND_OFF * np.abs(local.matrix).max())
    unit = np.eye(count, dtype=np.int64)
    changes = np.vstack([numbers[bras] - numbers[kets], *(unit[a] - unit[b] for a, b in mixed)])
    sets = [members for size in range(1, count) for members in combinations(reversed(range(count)), size)]
    for change in changes.T[list(local.coupled)]:
        if (wanted == "charge" and change.any()) or (wanted == "parity" and (change % 2).any()):
            what = "hopping between orbitals" if (change % 2).any() else "pair hopping"
            raise InputError(f'nrg.orbital_symmetry = "{wanted}" is impossible, because {what} breaks it. Use "auto".')
    charges: list[Orbitals] = []
    candidates = sets if wanted in ("auto", "rotation", "charge") else []
    for members in candidates:
        rows = [np.isin(range(count), x) for x in (range(count), *charges, members)]
        if not changes[:, members].sum(axis=1).any() and np.linalg.matrix_rank(1.0 * np.array(rows)) == len(rows):
            charges.append(members)
    parities: list[Orbitals] = []
    implied = {frozenset[int](), frozenset(range(count))}
    for members in charges + (sets if wanted != "none" else []):
        if frozenset(members) not in implied and not (changes[:, members].sum(axis=1) % 2).any():
            implied |= {known ^ frozenset(members) for known in implied}
            parities.append(members)
    return tuple(charges), tuple(members for members in parities if members not in charges)
