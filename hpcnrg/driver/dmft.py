"""The DMFT loop. Each iteration is an ordinary 2p calculation, in the folder dmft/ of the output folder."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcnrg.accuracy.choice import Choice, first_choice, next_choice
from hpcnrg.accuracy.matsubara import Errors
from hpcnrg.accuracy.spectra import Spectra
from hpcnrg.arrays import diagonal
from hpcnrg.config.real_axis import SpectralTable
from hpcnrg.config.schema import Input, VertexTable
from hpcnrg.correlators.broadening import LogGaussian
from hpcnrg.correlators.library import Library
from hpcnrg.driver.inventory import Inventory, held, opened
from hpcnrg.driver.job import Job, Request
from hpcnrg.driver.machine import memory_per_rank, one_thread_per_rank
from hpcnrg.driver.progress import Reporter
from hpcnrg.driver.stages import complete
from hpcnrg.driver.start import beginning, embedding_of, require_same_start, started_from
from hpcnrg.errors import InputError, Stopped
from hpcnrg.kernels.interface import Kernels
from hpcnrg.lattice.history import History, Iteration
from hpcnrg.parallel.stop import StopRequest
from hpcnrg.spectra.propagator import Propagator
from hpcnrg.store import records
from hpcnrg.store.folder import check_physics, record_paths, result_physics, stored_grid_sizes, stored_physics
from hpcnrg.store.history import FOLDER, mend_loop, open_loop, read_history, write_history
from hpcnrg.store.records import Record

_WITH_VERTEX = ("keldysh", "zero_temperature", "asymptotics", "rixs", "susceptibility")
_NOT_ITERATED = (*_WITH_VERTEX, "matsubara", "spectral", "xas", "thermodynamics", "transport")


def _without(settings: Input, tables: tuple[str, ...]) -> Input:
    return settings.model_copy(update=dict.fromkeys(tables) | {"vertex": VertexTable(estimator="none")})


def _shaping(settings: Input) -> SpectralTable:
    """The broadening of the Sigma that gives each bath its shape. Its bias is fitted away, and it has no jitter."""
    table = settings.one_particle_table
    return SpectralTable(broadening="log-gaussian") if table.sharp else table


def _chooser(settings: Input) -> Input:
    """The settings of an iteration are chosen as for a spectral function."""
    return _without(settings, _NOT_ITERATED).model_copy(update={"spectral": _shaping(settings)})


def _first_choice(settings: Input, base: Path, history: History) -> Choice | None:
    chooser = _chooser(settings)
    return first_choice(chooser, Request(chooser, base, {}, history).build) if settings.target else None


def first_iteration(settings: Input, base: Path, history: History) -> Job:
    request = Request(_without(settings, _NOT_ITERATED), base, {}, history)
    return Job.chosen(request, _first_choice(settings, base, history), [])


@dataclass(frozen=True)
class _State:
    """`choice` is for the next iteration. `start` is the dmft.start with which the loop began."""

    history: History
    choice: Choice | None
    start: str | None


@dataclass(frozen=True)
class Loop:
    """`check` refuses a job that would not fit. Without `kernels`, the loop must be stored."""

    settings: Input
    base: Path
    root: Path
    reporter: Reporter
    stop: StopRequest
    kernels: Kernels | None
    check: Callable[[Job], None]

    def final_job(self) -> Job:
        """Collective. Iterates as far as is needed and allowed."""
        comm, settings, root = self.reporter.comm, self.settings, self.root
        with one_thread_per_rank():
            state = comm.from_root(self._resumed)
            if not state.history.converged and self.kernels:
                self.check(Job.of(settings, self.base, None, comm, state.history))
                with held(root, comm):
                    while self._goes_on(state.history):
                        state = self._iterate(state, self.kernels)
            elif self.kernels:
                with held(root, comm):
                    comm.from_root(lambda: mend_loop(root))
        if not state.history.converged:  # a vertex would be wasted
            settings = _without(state.choice.applied(settings) if state.choice else settings, _WITH_VERTEX)
            accuracy = settings.accuracy and settings.accuracy.model_copy(update={"target": None})
            settings = settings.model_copy(update={"accuracy": accuracy})
        history = replace(state.history, broadened=not self.settings.one_particle_table.sharp)
        job = Job.of(settings, self.base, root, comm, history)
        earlier = comm.from_root(lambda: [stored_physics(root), result_physics(root)])
        return replace(job, superseded=[*job.superseded, *(x for x in earlier if "dmft.converged" in x)])

    def _goes_on(self, history: History) -> bool:
        """A loop at its limit gets one more iteration if the tolerance has been raised to meet it."""
        table, count = self.settings.dmft, len(history.iterations)
        assert table is not None and table.tolerance is not None
        met = count == table.max_iterations and not history.refined and history.iterations[-1].change <= table.tolerance
        return not history.converged and (count < table.max_iterations or met)

    def _physics(self, history: History) -> dict[str, Any]:
        nrg = self.settings.nrg
        given = nrg.model_dump(include=nrg.model_fields_set - {"charge_symmetry"}, exclude_none=True)
        return history.embedding.physics | {f"nrg.{key}": value for key, value in given.items()}

    def _resumed(self) -> _State:
        assert self.settings.dmft is not None
        root, start = self.root, self.settings.dmft.start
        if record := open_loop(root, lambda damage: self.reporter.say(f"Warning: {damage}")):
            return self._stored(record, start)
        finished = self._finished_physics()
        history = beginning(embedding_of(self.settings, self.base, finished))
        if finished and "dmft.mu" not in finished:
            raise InputError(f"{root} holds a calculation without this DMFT loop. Choose another --out.")
        if not self.kernels:
            raise InputError(f"{root} holds no whole DMFT loop. `hpcnrg run` will add it, and reuse any PSFs.")
        if finished:
            own = history.embedding.physics  # the PSFs judge the other keys
            shared = {key for key in finished if key in own or key.startswith("lattice.")}
            check_physics(
                {key: own.get(key) for key in shared}, {key: finished[key] for key in shared}, root, root / "psf"
            )
            self.reporter.say("DMFT: the loop is lost, so it is done again. The stored PSFs are kept.")
        if start:
            history = started_from(self.base / start, history)
        return _State(history, _first_choice(self.settings, self.base, history), start)

    def _stored(self, record: Record, start: str | None) -> _State:
        known, choice = record.meta["physics"], record.meta["choice"]
        embedding = embedding_of(self.settings, self.base, known, record.read(["omega"])["omega"])
        history = read_history(record, embedding)
        own = self._physics(history)
        if history.converged:  # the bath then stands, and the PSFs judge their own keys
            own, known = ({key: value for key, value in x.items() if key[:4] != "nrg."} for x in (own, known))
        check_physics(own, known, self.root, record.path)
        if start and start != record.meta.get("start"):
            if "start" in record.meta or open_loop(self.base / start):
                require_same_start(self.base / start, history, self.root)
            else:
                self.reporter.say("Warning: dmft.start holds no loop, so this folder's own goes on, wherever it began.")
        self.reporter.say(f"DMFT: reusing {record.meta['iterations']} stored iterations")
        return _State(history, choice and Choice(**choice), record.meta.get("start", start))

    def _finished_physics(self) -> dict[str, Any]:
        """That of the folder's PSFs, unless they are from a loop that had not converged."""
        known = stored_physics(self.root)
        return {} if "dmft.converged" in known else known

    def _reconciled(self, history: History) -> History:
        """A loop that was done again takes over the names of the lost one's bath. checks/self_consistency judges it."""
        known = self._finished_physics()
        if "dmft.mu" not in known:
            return history
        identity = {key: value for key, value in known.items() if key.startswith(("bath", "nrg.sites"))}
        field = replace(history.field, mu=known["dmft.mu"])
        return replace(history, field=field, identity=identity, grid_sizes=stored_grid_sizes(self.root))

    def _iterate(self, state: _State, kernels: Kernels) -> _State:
        comm, folder = self.reporter.comm, self.root / FOLDER
        field, restarts = comm.from_root(state.history.proposal)
        trial = replace(state.history, field=field)
        earlier = comm.from_root(lambda: stored_physics(folder))
        job = Job.chosen(Request(_without(self.settings, _NOT_ITERATED), self.base, earlier, trial), state.choice, [])
        self.check(job)
        if not trial.iterations:
            self.reporter.say(f"DMFT on {comm.size} rank{'s' * (comm.size > 1)}: {job.describe()}")
        quiet = Reporter(comm, verbose=False)
        with opened(folder, job.calculation, self.reporter, [earlier]) as files:
            inventory = Inventory(job.calculation, job.catalog, job.tasks, files, comm)
            complete(inventory, kernels, self.stop, memory_per_rank(self.settings.parallel, comm), quiet)
            library = inventory.library()
            state = comm.from_root(lambda: self._recorded(job, trial, restarts, library, state.start))
        self.stop.step_done()
        if not state.history.converged and any(comm.allgather(self.stop.pending(comm))):
            raise Stopped(f"stopped after a DMFT iteration in {self.root}. Run the same command again to resume.")
        return state

    def _recorded(self, job: Job, trial: History, restarts: bool, library: Library, start: str | None) -> _State:
        history, choice = self._renewed(job, trial, restarts, library), job.choice
        assert self.settings.dmft is not None and self.settings.dmft.tolerance is not None
        if history.iterations[-1].change <= self.settings.dmft.tolerance:
            errors = Errors(job.calculation, library)
            verdict, sharp = errors.sigma, Spectra(job.calculation, library, errors).self_energy(trial.embedding.omega)
            build = Request(_chooser(self.settings), self.base, {}, trial).build
            refines = self.settings.target and self.settings.wants_errors
            finer = next_choice(_chooser(self.settings), build, choice, verdict) if choice and refines else None
            history = replace(history, error=verdict.error, converged=not finer, refined=bool(finer), sharp=sharp)
            if finer:
                self.reporter.say(
                    f"DMFT: the error of Sigma is {100 * verdict.error:.2g} %, above the target. Refining."
                )
                choice = finer
            else:
                history = self._reconciled(history)
        meta = {"physics": self._physics(history), "choice": choice and asdict(choice), "start": start}
        write_history(self.root, history, meta)
        for path in record_paths(self.root / FOLDER):
            records.remove(path)
        return _State(history, choice, start)

    def _renewed(self, job: Job, trial: History, restarts: bool, library: Library) -> History:
        embedding, tried, flavours = trial.embedding, trial.field, job.calculation.model.flavours
        table = _shaping(self.settings).completed(embedding.temperature, job.calculation.input.nrg.spacing)
        propagator = Propagator(library, job.calculation.model, False)
        solutions = (
            propagator.matsubara(embedding.multiples),
            propagator.retarded(embedding.omega, LogGaussian(table.sigma or 0.0, table.gamma or 0.0)),
        )
        alike = [min(flavours.images([f - f % 2 * flavours.spin_flip]))[0] for f in range(len(flavours))]
        matsubara, retarded = (diagonal(solution.sigma)[:, alike] for solution in solutions)
        found = embedding.next_field(tried.mu, matsubara, retarded)
        found = replace(found, baths=found.baths[alike])
        last = Iteration(tried, found, embedding.change(tried, found), embedding.filling(tried.mu, matsubara), restarts)
        weight = 1 / (1 - matsubara[0].imag.min() / (np.pi * embedding.temperature))
        self.reporter.say(
            f"DMFT {len(trial.iterations) + 1:3}: change = {last.change:.1e}, mu = {tried.mu:.6g}, "
            f"filling = {last.filling:.6g}, Z = {weight:.4g}"
        )
        return History(embedding, found, [*trial.iterations, last], retarded)
