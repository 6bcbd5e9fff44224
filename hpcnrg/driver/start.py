"""Where a DMFT loop begins: at a metal, or at the end of an earlier loop."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcnrg.arrays import digest
from hpcnrg.config.schema import Input
from hpcnrg.errors import InputError
from hpcnrg.lattice.embedding import Embedding, MeanField
from hpcnrg.lattice.history import History
from hpcnrg.lattice.lattice import Lattice
from hpcnrg.model.from_input import local_of
from hpcnrg.store.history import open_loop, read_history
from hpcnrg.store.records import Damaged

_SEED = 1e-6  # of the metal's bath, so that a gap can close


def beginning(settings: Input, base: Path) -> History:
    assert settings.lattice is not None
    lattice, local = Lattice.of(settings.lattice, base, settings.model.orbital_count), local_of(settings, [])
    keys = settings.model.model_dump(exclude_none=True, exclude={"hamiltonian"})
    keys |= {"hamiltonian": digest(local.matrix)} if settings.model.kind == "custom" else {}
    embedding = Embedding(lattice, local, settings.temperature, settings.lattice, keys)
    return History(embedding, embedding.first_field())


def started_from(folder: Path, fresh: History) -> History:
    embedding, own = fresh.embedding, fresh.field
    try:
        if (record := open_loop(folder)) is None:
            raise InputError(f"dmft.start: {folder} holds no DMFT loop. Name the output folder of one.")
        earlier = read_history(record, embedding).field
    except Damaged as damage:
        raise InputError(f"dmft.start: the loop in {folder} is damaged. Name another folder.") from damage
    if earlier.baths.shape != own.baths.shape:
        raise InputError(f"dmft.start: {folder} has another number of orbitals. Name another folder.")
    # The start gets the symmetries of the new model.
    baths = np.array([earlier.baths[row].mean(axis=0) for row in (own.baths[:, None] == own.baths).all(axis=2)])
    if np.array_equal(own.baths, own.baths[:, ::-1]):
        baths, mu = (baths + baths[:, ::-1]) / 2, own.mu
    else:
        mu = (
            own.mu
            if embedding.table.filling is None
            else earlier.mu + embedding.half_filling_mu - record.meta["centre"]
        )
    return replace(fresh, field=MeanField(baths + _SEED * own.baths, mu))
