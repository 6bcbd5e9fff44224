"""Where a DMFT loop begins: at a metal, or at the end of an earlier loop."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Integers, Real, digest
from hpcnrg.config import LatticeTable, ModelTable
from hpcnrg.dmft.checkpoint import loop_paths, open_loop, read_history
from hpcnrg.dmft.embedding import Embedding, MeanField
from hpcnrg.dmft.history import History
from hpcnrg.dmft.mixing import NEAR, Iteration
from hpcnrg.errors import InputError
from hpcnrg.lattice.lattice import Lattice
from hpcnrg.model import LocalHamiltonian, local_of
from hpcnrg.store import Settled

_SEED = 1e-6  # of the metal's bath, so that a gap can close
_SUMS = 0.2  # of the target, for the sums over k
_BOLDEST = 0.2  # the largest change of the mean field that an extrapolation may make
_FAINT_MOMENT = 0.2  # of that of a fresh start
_SAME_START = 1e-2  # a change of the mean field


@dataclass(frozen=True)
class LatticeModel:
    """The tables that define the loop's physics. Files are relative to `base`."""

    model: ModelTable
    lattice: LatticeTable
    target: float | None
    base: Path

    def embedding(self, settled: Settled, omega: Real | None = None) -> Embedding:
        """`omega` is the grid of a stored loop."""
        assert self.model.T is not None
        goal, temperature = _SUMS * min(max(self.target or 0.01, 1e-3), 0.01), self.model.T
        lattice = Lattice.of(self.lattice, self.base, self.model.orbital_count, temperature, goal, settled.hoppings)
        local, keys = local_of(self.model), self.model.model_dump(exclude_none=True, exclude={"hamiltonian"})
        keys |= {"hamiltonian": digest(local.matrix)} if self.model.kind == "custom" else {}
        if self.lattice.is_ordered and (local.breaks("abelian") or not local.commutes_with(local.fock.spin_flip())):
            raise InputError(
                'lattice.order = "neel" needs a model that treats both spins alike, since a field would cant the '
                "moments. Remove model.field, or the key."
            )
        if lattice.groups is not None and not _keeps_apart(local, lattice.groups):
            lattice = replace(lattice, groups=0 * lattice.groups)
        return Embedding(lattice, local, temperature, self.lattice, keys, omega, settled.mu)


def _keeps_apart(local: LocalHamiltonian, groups: Integers) -> bool:
    """Sigma has no element between groups of orbitals that each conserve their parity."""
    electrons = local.fock.occupations.sum(axis=2)[:, local.coupled]
    return all(local.commutes_with(np.diag((-1.0) ** (electrons @ (groups == group)))) for group in groups)


def beginning(embedding: Embedding) -> History:
    return History(embedding, embedding.first_field())


class Guide(NamedTuple):
    """The output folder of an earlier loop. Several of them are extrapolated, with these weights."""

    folder: Path
    weight: float = 1.0


def started_from(guides: Sequence[Guide], fresh: History) -> History:
    """The last of the `guides` is the nearest."""
    embedding, own = fresh.embedding, fresh.field
    fields = [_last_field(guide.folder, fresh) for guide in guides]
    earlier = _extrapolated(embedding, fields, np.array([guide.weight for guide in guides]))
    # The start gets the symmetries of the new model.
    baths = np.array([earlier.baths[row].mean(axis=0) for row in (own.baths[:, None] == own.baths).all(axis=2)])
    mu = own.mu
    if np.array_equal(own.baths, own.baths[:, ::-1]):
        baths = (baths + baths[:, ::-1]) / 2
    elif embedding.table.filling is not None:
        mu = earlier.mu
    if embedding.table.is_ordered:
        moment, full = (np.abs(embedding.polarization(x)).max() for x in (earlier, own))
        if moment < _FAINT_MOMENT * full:  # it would grow so slowly that the loop might take it for converged
            baths = (baths + own.baths) / 2
    return replace(fresh, field=MeanField(baths + _SEED * own.baths, mu))


def borrowing(guides: Sequence[Guide], own: History) -> History:
    """With the guides' iterations since the last large change. An ordered state's slopes vary too fast for that."""
    if own.converged or own.embedding.table.is_ordered:
        return own
    borrowed: list[Iteration] = []
    for record in filter(None, (open_loop(guide.folder) for guide in guides)):
        iterations = read_history(record, own.embedding).iterations
        first = max((i + 1 for i, one in enumerate(iterations) if one.change >= NEAR), default=0)
        linear = [one._replace(restarts=one.restarts or i == 0) for i, one in enumerate(iterations[first:])]
        borrowed = [*borrowed, *linear] if first == 0 else linear
    return replace(own, borrowed=borrowed)


def _last_field(folder: Path, fresh: History) -> MeanField:
    """On the new grid, and with mu as far from half filling as it was."""
    if (record := open_loop(folder)) is None:
        if any(map(Path.is_file, loop_paths(folder))):
            raise InputError(f"dmft.start: the loop in {folder} is damaged. Name another folder.")
        raise InputError(f"dmft.start: {folder} holds no DMFT loop. Name the output folder of one.")
    field = read_history(record, fresh.embedding).field
    if field.baths.shape != fresh.field.baths.shape:
        raise InputError(
            f"dmft.start: {folder} has another number of orbitals, or they mix otherwise. Name another folder."
        )
    return replace(field, mu=field.mu + fresh.embedding.half_filling_mu - record.meta["centre"])


def _extrapolated(embedding: Embedding, fields: Sequence[MeanField], weights: Real) -> MeanField:
    """Near a transition the bath changes fast, and a guess could leave its phase too early. The last one is safer."""
    last = fields[-1]
    if len(fields) == 1:
        return last
    baths = embedding.at_least(np.tensordot(weights, [field.baths for field in fields], 1), last.baths / 10)
    guess = MeanField(baths, float(weights @ [field.mu for field in fields]))
    return guess if embedding.change(last, guess) < _BOLDEST else last


def require_same_start(folder: Path, stored: History, root: Path) -> None:
    """The loop that is `stored` in `root` must have begun at the one in `folder`, or have come to the same."""
    embedding = stored.embedding
    field = started_from([Guide(folder)], beginning(embedding)).field
    if min(embedding.change(field, other) for other in (stored.iterations[0].tried, stored.field)) > _SAME_START:
        raise InputError(
            f"dmft.start: {root} holds a loop that did not begin at {folder}, and may be in another phase. Nothing "
            "was overwritten. Choose another --out, or remove dmft.start to go on with that loop."
        )
