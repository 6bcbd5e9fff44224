"""The two files of w2dynamics that AbinitioDGA reads, for one band.

It has <T c c^+ c c^+> / beta at (nu, omega - nu, nu' - omega, -nu'), which is -G4 / beta at our -omega. The
normalization is inferred from its reader, and has not been checked on real output of w2dynamics.
"""

import sys
from pathlib import Path

import numpy as np

from hpcnrg.errors import InputError
from hpcnrg.output.matsubara_box import MatsubaraBox
from hpcnrg.store.result import Result, has_spin_symmetry

# The component's number is one plus its four spins in binary. Each is a combination of ours.
_DIRECT = {1: {"up_up": 1}, 4: {"up_dn": 1}, 13: {"dn_up": 1}, 16: {"dn_dn": 1}}
_SPIN_FLIP = {7: {"up_up": 1, "up_dn": -1}, 10: {"dn_dn": 1, "dn_up": -1}}  # these need SU(2)


def write(result: Result, out: Path) -> list[Path]:
    if result.input["model"]["kind"] == "mahan":
        raise InputError('AbinitioDGA takes two spins, and model.kind = "mahan" has one. Use --format triqs or text.')
    box = MatsubaraBox.of(result, "AbinitioDGA")
    written = [_one_particle(box, out / "1p-data.hdf5")]
    return [*written, _two_particle(box, out / "2p-data.hdf5")] if len(box.m) else written


def _one_particle(box: MatsubaraBox, path: Path) -> Path:
    with box.created(path, 0) as file:
        file[".axes/iw"] = box.nu
        file.create_group(".config").attrs["general.beta"] = box.beta
        file["dmft-last/mu/value"] = -float(box.result.input["model"]["eps_d"])
        file["dmft-last/ineq-001/dc/value"] = np.zeros((1, 2))
        for theirs, ours in (("giw", "G"), ("siw", "Sigma")):
            file[f"dmft-last/ineq-001/{theirs}/value"] = np.array([[box.two_point(ours, s) for s in box.spins]])
    return path


def _two_particle(box: MatsubaraBox, path: Path) -> Path:
    symmetric = has_spin_symmetry(box.result)
    components = _DIRECT | (_SPIN_FLIP if symmetric else {})
    shape = len(box.n), len(box.n), len(box.m)
    with box.created(path, len(components)) as file:
        file[".axes/iwf-g4"], file[".axes/iwb-g4"] = box.nu, box.omega
        for number, weights in sorted(components.items()):
            group = file.create_group(f"worm-001/ineq-001/g4iw-worm/{number:05}")
            group.create_dataset("error", shape, complex)  # reads as zero, and takes no room
            value = group.create_dataset("value", shape, complex, chunks=(*shape[:2], 1))
            for place in range(len(box.m)):
                g4 = sum(weight * box.g4(spins, -1 - place) for spins, weight in weights.items())
                value[:, :, place] = -g4 / box.beta
        file["worm-last"] = file["worm-001"]  # the name that its symmetrize.py reads
    if not symmetric:
        print(
            f"hpcnrg: warning: {path} lacks the spin-flip components 00007 and 00010, which follow from G4 only "
            "with spin symmetry. AbinitioDGA's own spin average needs them.",
            file=sys.stderr,
        )
    return path
