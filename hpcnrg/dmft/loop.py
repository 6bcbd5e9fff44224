"""The DMFT loop of an output folder: where it stands, whether it goes on, and what each self-energy makes of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcnrg.config import DmftTable, NrgTable
from hpcnrg.correlators import LogGaussian
from hpcnrg.dmft.checkpoint import FOLDER, open_loop, read_history, write_history
from hpcnrg.dmft.history import History
from hpcnrg.dmft.mixing import Iteration
from hpcnrg.dmft.start import Guide, LatticeModel, beginning, borrowing, require_same_start, started_from
from hpcnrg.errors import InputError
from hpcnrg.spectra.propagator import Propagator
from hpcnrg.store import Record, Settled, loop_meta, records
from hpcnrg.store.folder import check_physics, record_paths, stored_grid_sizes, stored_physics

_REMAINING = 3.0  # times the tolerance, for an ordered state


@dataclass(frozen=True)
class LoopState:
    """`choice` is the solver's note of its settings for the next iteration. `start` is the dmft.start of the first."""

    history: History
    choice: dict[str, Any] | None
    start: str | None


@dataclass(frozen=True)
class Loop:
    """`nrg` is the table as the user gave it. All methods but `goes_on` are for one rank.

    `guides` serve a new loop in place of dmft.start.
    """

    model: LatticeModel
    table: DmftTable
    nrg: NrgTable
    root: Path
    say: Callable[[str], None]
    guides: Sequence[Guide] = ()

    def resumed(self, may_iterate: bool) -> LoopState:
        root, start = self.root, self.table.start
        if record := open_loop(root, lambda damage: self.say(f"Warning: {damage}")):
            state = self._stored(record)
            return replace(state, history=borrowing(self.guides, state.history))
        finished = self._finished_physics()
        history = beginning(self.model.embedding(Settled.of(finished)))
        if finished and "dmft.mu" not in finished:
            raise InputError(f"{root} holds a calculation without this DMFT loop. Choose another --out.")
        if not may_iterate:
            raise InputError(f"{root} holds no whole DMFT loop. `hpcnrg run` will add it, and reuse any PSFs.")
        if finished:
            own = history.embedding.physics  # the PSFs judge the other keys
            shared = {key for key in finished if key in own or key.startswith("lattice.")}
            check_physics({x: own.get(x) for x in shared}, {x: finished[x] for x in shared}, root, root / "psf")
            self.say("DMFT: the loop is lost, so it is done again. The stored PSFs are kept.")
        guides = [Guide(self.model.base / start)] if start else self.guides
        return LoopState(borrowing(self.guides, started_from(guides, history)) if guides else history, None, start)

    def meets_tolerance(self, history: History, factor: float = 1.0) -> bool:
        tolerance = factor * (self.table.tolerance or 0.0)
        if history.iterations[-1].change > tolerance:
            return False
        return not history.embedding.table.is_ordered or history.remaining <= _REMAINING * tolerance

    def goes_on(self, history: History) -> bool:
        """A loop at its limit gets one more iteration if the tolerance has been raised to meet it."""
        left = self.table.max_iterations - len(history.iterations)
        is_met = left == 0 and not history.refined and self.meets_tolerance(history)
        return not history.converged and (left > 0 or is_met)

    def renewed(self, trial: History, restarts: bool, propagator: Propagator, shaping: LogGaussian) -> History:
        """With the iteration that `propagator` solves. `shaping` broadens the Sigma that gives the bath its shape."""
        embedding, tried, flavours = trial.embedding, trial.field, propagator.model.flavours
        solutions = propagator.matsubara(embedding.multiples), propagator.retarded(embedding.omega, shaping)
        # Flavours that a symmetry makes equal take the values of the first, so that they stay equal to the last digit.
        alike = embedding.alike(flavours)
        matsubara, retarded = (embedding.elements.of(solution.sigma)[:, alike] for solution in solutions)
        found = embedding.next_field(tried.mu, matsubara, retarded)
        found = replace(found, baths=found.baths[alike])
        last = Iteration(tried, found, embedding.change(tried, found), embedding.filling(tried.mu, matsubara), restarts)
        weight = 1 / (1 - embedding.elements.diagonal(matsubara[0]).imag.min() / (np.pi * embedding.temperature))
        values = f"change = {last.change:.1e}, mu = {tried.mu:.6g}, filling = {last.filling:.6g}, Z = {weight:.4g}"
        values += f", m = {embedding.magnetization(tried.mu, matsubara):.4g}" if embedding.table.is_ordered else ""
        self.say(f"DMFT {len(trial.iterations) + 1:3}: {values}")
        return History(embedding, found, [*trial.iterations, last], retarded, borrowed=trial.borrowed)

    def keep(self, state: LoopState) -> None:
        """The records of the iteration are then no longer needed."""
        meta = {"physics": self._physics(state.history), "choice": state.choice, "start": state.start}
        write_history(self.root, state.history, meta)
        for path in record_paths(self.root / FOLDER):
            records.remove(path)

    def reconciled(self, history: History) -> History:
        """A loop that was done again takes over the names of the lost one's bath. checks/self_consistency judges it."""
        known = self._finished_physics()
        if "dmft.mu" not in known:
            return history
        identity = {key: value for key, value in known.items() if key.startswith(("bath", "nrg.sites"))}
        field = replace(history.field, mu=known["dmft.mu"])
        return replace(history, field=field, identity=identity, grid_sizes=stored_grid_sizes(self.root))

    def _physics(self, history: History) -> dict[str, Any]:
        given = self.nrg.model_dump(include=self.nrg.model_fields_set - {"charge_symmetry"}, exclude_none=True)
        return history.embedding.physics | {f"nrg.{key}": value for key, value in given.items()}

    def _stored(self, record: Record) -> LoopState:
        meta, known, start = loop_meta(record.meta), record.meta["physics"], self.table.start
        history = read_history(record, self.model.embedding(Settled.of(known), record.read(["omega"])["omega"]))
        own = self._physics(history)
        if history.converged:  # the bath then stands, and the PSFs judge their own keys
            own, known = ({key: value for key, value in x.items() if key[:4] != "nrg."} for x in (own, known))
        check_physics(own, known, self.root, record.path)
        if start and start != meta["start"]:
            if meta["knows_start"] or open_loop(self.model.base / start):
                require_same_start(self.model.base / start, history, self.root)
            else:
                self.say("Warning: dmft.start holds no loop, so this folder's own goes on, wherever it began.")
        self.say(f"DMFT: reusing {meta['iterations']} stored iterations")
        return LoopState(history, meta["choice"], meta["start"] if meta["knows_start"] else start)

    def _finished_physics(self) -> dict[str, Any]:
        """That of the folder's PSFs, unless they are from a loop that had not converged."""
        known = stored_physics(self.root)
        return {} if "dmft.converged" in known else known
