"""From a checked input to its model."""

from pathlib import Path

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.config.schema import Input
from hpcnrg.errors import InputError
from hpcnrg.model import algebra, builtin
from hpcnrg.model.baths import Bath, Physics
from hpcnrg.model.discretized import Discretized
from hpcnrg.model.local import LocalHamiltonian
from hpcnrg.model.model import Model


def baths_of(settings: Input, base: Path, stored: Physics) -> list[Bath]:
    """`stored` is the physics of the output folder. If its chains have the tails of a table, so do these."""
    keep_tails = stored.get("bath.kind") == "table" and "bath.tails" not in stored
    return [Bath.of(table, base, settings.temperature, keep_tails) for table in settings.baths]


def model_of(settings: Input, baths: list[Bath], shifts: Real | None = None) -> Model:
    """`shifts` are what a lattice adds to the energies of the orbitals."""
    local, nrg = local_of(settings, baths), settings.nrg
    model = Model.of(local if shifts is None else local.shifted(shifts), baths, nrg.symmetry, nrg.orbital_symmetry)
    if shifts is not None and max(map(len, model.flavours.blocks)) > 1:
        raise InputError(
            "[lattice] needs a diagonal Sigma, so S_z and the parity of each orbital must be conserved. Remove the "
            "terms that mix them, and leave nrg.symmetry and nrg.orbital_symmetry out."
        )
    return model


def local_of(settings: Input, baths: list[Bath]) -> LocalHamiltonian:
    table = settings.model
    if isinstance(table.orbitals, list):
        return algebra.local_hamiltonian(table.hamiltonian, table.orbitals)
    if table.kind == "kanamori":
        interaction = table.U or 0.0, table.U_prime or 0.0, table.J or 0.0
        return builtin.kanamori(*interaction, table.levels, table.terms or "full", table.field)
    if table.kind != "mahan":
        return builtin.anderson(table.U or 0.0, table.levels[0], table.field, table.U_p)
    chains = Discretized.of(baths, settings.nrg, settings.temperature).of_flavour(0, 0)
    if not len(chains[0].energies):
        raise InputError('bath: the "mahan" model needs a band, but this bath has no level. Give it weight.')
    return builtin.mahan(float(np.mean([chain.energies[0] for chain in chains])), table.U_p or 0.0)
