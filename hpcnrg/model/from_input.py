"""From a checked input to its model."""

from pathlib import Path

import numpy as np

from hpcnrg.config.schema import Input
from hpcnrg.errors import InputError
from hpcnrg.model import algebra, builtin
from hpcnrg.model.baths import Bath, Physics
from hpcnrg.model.discretized import Discretized
from hpcnrg.model.local import LocalHamiltonian
from hpcnrg.model.model import Model


def model_of(settings: Input, base: Path, stored: Physics) -> Model:
    """`stored` is the physics of the output folder. If its chains have the tails of a table, so do these."""
    keep_tails = stored.get("bath.kind") == "table" and "bath.tails" not in stored
    baths = [Bath.of(table, base, keep_tails) for table in settings.baths]
    return Model.of(_local(settings, baths), baths, settings.nrg.symmetry, settings.nrg.orbital_symmetry)


def _local(settings: Input, baths: list[Bath]) -> LocalHamiltonian:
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
