"""The two files of w2dynamics that AbinitioDGA and DGAmore read.

It has <T c c^+ c c^+> / beta at (nu, omega - nu, nu' - omega, -nu'), which is -G4 / beta at our -omega.
"""

from pathlib import Path
from typing import Any

import numpy as np

from hpcnrg import hdf5
from hpcnrg.arrays import Real
from hpcnrg.errors import InputError
from hpcnrg.export.destination import Destination, warn
from hpcnrg.export.matsubara_box import MatsubaraBox
from hpcnrg.store import Result, has_spin_symmetry

_ONE_PARTICLE, _TWO_PARTICLE = "1p-data.hdf5", "2p-data.hdf5"
# The spins of the four legs, as a combination of our components
_DIRECT = {"0000": {"up_up": 1}, "0011": {"up_dn": 1}, "1100": {"dn_up": 1}, "1111": {"dn_dn": 1}}
_SPIN_FLIP = {"0110": {"up_up": 1, "up_dn": -1}, "1001": {"dn_dn": 1, "dn_up": -1}}  # these need SU(2)
_INTERACTIONS = {"udd": "U", "jdd": "J", "vdd": "U_prime"}


def write(result: Result, out: Destination) -> None:
    if "observables/n_dn" not in result:
        kind = result.input["model"]["kind"]
        raise InputError(f'AbinitioDGA takes two spins, and model.kind = "{kind}" has one. Use --format triqs or text.')
    box = MatsubaraBox.of(result, "AbinitioDGA")
    if box.spins_mix or any(np.triu(box.two_point("G", spin), 1).any() for spin in box.spins):
        raise InputError("AbinitioDGA takes a G that is diagonal in spin and orbital. Use --format triqs or text.")
    reach = _one_particle(box, out)
    if len(box.m):
        _two_particle(box, out)
        if reach < (needed := box.legs_reach):
            warn(
                f"AbinitioDGA needs G at {needed} positive frequencies, and this older result has {reach}. Repeat "
                f"`hpcnrg post` and the export, or keep N4iwf + N4iwb at most {reach}."
            )
    elif out.has_from_same_calculation(_TWO_PARTICLE) and _needed_by(out.folder / _TWO_PARTICLE) <= reach:
        out.keep(_TWO_PARTICLE)
        warn(f"this result has no vertex. {out.folder / _TWO_PARTICLE} stays, since it is from the same PSFs.")


def _needed_by(path: Path) -> int:
    """The positive frequencies nu - omega on the legs of a stored vertex."""
    with hdf5.open_to_read(path) as file:
        return sum(len(file[f".axes/{axis}-g4"]) // 2 for axis in ("iwf", "iwb"))


def _one_particle(box: MatsubaraBox, out: Destination) -> int:
    """Returns the number of positive frequencies."""
    nu, orbitals = box.wide_nu, box.orbitals
    with out.hdf5_file(_ONE_PARTICLE, 72 * orbitals * len(nu)) as file:
        file[".axes/iw"] = nu
        _configure(file, box)
        file["dmft-last/mu/value"] = -_mean_level(box)
        file["dmft-last/ineq-001/dc/value"] = np.zeros((orbitals, 2))
        file["dmft-last/ineq-001/rho1/value"] = np.diag(_occupations(box).ravel()).reshape(orbitals, 2, orbitals, 2)
        for theirs, ours in (("giw", "G"), ("siw", "Sigma")):
            matrices = [box.two_point(ours, spin) for spin in box.spins]
            file[f"dmft-last/ineq-001/{theirs}/value"] = np.einsum("snaa->asn", matrices)
    return len(nu) // 2


def _configure(file: Any, box: MatsubaraBox) -> None:
    """A custom Hamiltonian has no U, J and U', so those of its file are NaN."""
    model = box.result.input["model"]
    filling = box.result["lattice/filling"] if "lattice/filling" in box.result else _occupations(box).sum()
    absent = 0.0 if "U" in model else np.nan
    keys = {"general.beta": box.beta, "general.totdens": float(filling), "general.nat": 1, "atoms.1.nd": box.orbitals}
    keys |= {f"atoms.1.{theirs}": model.get(ours, absent) for theirs, ours in _INTERACTIONS.items()}
    file.create_group(".config").attrs.update(keys)


def _occupations(box: MatsubaraBox) -> Real:
    """Axes (orbital, spin)."""
    return np.transpose([np.atleast_1d(box.result[f"observables/n_{spin}"]) for spin in box.spins])


def _mean_level(box: MatsubaraBox) -> float:
    model = box.result.input["model"]
    if "lattice/mu" in box.result:
        return -float(box.result["lattice/mu"])
    if "eps_d" in model:
        return float(np.mean(model["eps_d"]))
    return float(np.mean([np.diag(np.atleast_2d(box.result[f"model/levels/{spin}"])) for spin in box.spins]))


def _number(box: MatsubaraBox, orbitals: tuple[int, ...], spins: str) -> int:
    """One plus the four digits 2 a + s, to the base of twice the number of orbitals."""
    digits = [2 * a + int(s) for a, s in zip(orbitals, spins, strict=True)]
    return 1 + int(np.ravel_multi_index(digits, (2 * box.orbitals,) * 4))


def _two_particle(box: MatsubaraBox, out: Destination) -> None:
    symmetric = has_spin_symmetry(box.result)
    # DGAmore drops four orbitals altogether if one of their spin components is missing, even if that vanishes.
    present = sorted({orbitals for weights in _DIRECT.values() for orbitals in box.components(*weights)})
    by_spins = (_DIRECT | _SPIN_FLIP if symmetric else _DIRECT).items()
    components = {_number(box, legs, spins): (legs, weights) for spins, weights in by_spins for legs in present}
    shape = len(box.n), len(box.n), len(box.m)
    with out.hdf5_file(_TWO_PARTICLE, box.size(len(components))) as file:
        file[".axes/iwf-g4"], file[".axes/iwb-g4"] = box.nu, box.omega
        _configure(file, box)
        for number, (orbitals, weights) in sorted(components.items()):
            group = file.create_group(f"worm-001/ineq-001/g4iw-worm/{number:05}")
            group.create_dataset("error", shape, float)  # reads as zero, and takes no room
            value = group.create_dataset("value", shape, complex, chunks=(*shape[:2], 1))
            for place in range(len(box.m)):
                g4 = sum(weight * box.g4(spins, orbitals, -1 - place) for spins, weight in weights.items())
                value[:, :, place] = -g4 / box.beta
        file["worm-last"] = file["worm-001"]  # the name that its symmetrize.py reads
    if not symmetric:
        flips = " and ".join(f"{_number(box, (0,) * 4, spins):05}" for spins in _SPIN_FLIP)
        flips += " and their like" if box.orbitals > 1 else ""
        warn(
            f"{out.folder / _TWO_PARTICLE} lacks the spin-flip components {flips}, which follow from G4 only "
            "with spin symmetry. AbinitioDGA's magnetic channel needs them."
        )
