"""Solving the impurities of a `dmft.loop`. Each is an ordinary 2p calculation, in dmft/ of the output folder."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from hpcnrg.accuracy import AllNeeds, Choice, Demands, Errors, Needs, Spectra, first_choice, next_choice
from hpcnrg.config import WidthTable
from hpcnrg.correlators import Library
from hpcnrg.dmft.checkpoint import FOLDER, mend_loop
from hpcnrg.dmft.history import History
from hpcnrg.dmft.loop import Loop, LoopState
from hpcnrg.dmft.start import Guide, LatticeModel, beginning
from hpcnrg.driver.inventory import Inventory, held, opened
from hpcnrg.driver.job import Job, Request
from hpcnrg.driver.machine import one_thread_per_rank
from hpcnrg.driver.progress import Reporter
from hpcnrg.driver.stages import complete
from hpcnrg.errors import Stopped, counted
from hpcnrg.kernels.interface import Kernels
from hpcnrg.parallel.stop import StopRequest
from hpcnrg.post import Input
from hpcnrg.spectra.propagator import Propagator
from hpcnrg.store import Settled, result_physics, stored_physics

_ROUGH = 10.0  # times the target, at first, where iterations are costly: with order, or with several orbitals
_SHIFTS_OF_SEVERAL = 1.5  # per unit of ln Lambda. Fitted chains hardly feel the shape that more would give the bath


def _model(settings: Input, base: Path) -> LatticeModel:
    assert settings.lattice is not None
    return LatticeModel(settings.model, settings.lattice, settings.target, base)


def first_history(settings: Input, base: Path) -> History:
    return beginning(_model(settings, base).embedding(Settled()))


def _for_iteration(request: Request) -> Request:
    return replace(request, settings=request.settings.without(request.settings.outputs))


def _demands(request: Request) -> Demands:
    """The settings of an iteration are chosen as for a broadened spectral function, which shapes the next bath."""
    sigma = (request.settings.needs.spectrum or WidthTable()).sigma
    needs = Needs.of_spectrum(WidthTable(broadening="log-gaussian", sigma=sigma))
    if request.settings.model.orbital_count > 1:
        needs = replace(needs, shifts_per_ln_lambda=_SHIFTS_OF_SEVERAL)
    return replace(_for_iteration(request).demands, needs=AllNeeds({"bath": needs}))


def _first_choice(request: Request, rough: bool = False) -> Choice | None:
    if not request.settings.target:
        return None
    demands = _demands(request)
    if rough and demands.model.orbital_count > 1:
        demands = replace(demands, needs=AllNeeds({"bath": Needs(least_shifts=2)}))
    return first_choice(replace(demands, target=min(_ROUGH * demands.target, 0.5)) if rough else demands)


def first_iteration(request: Request) -> Job:
    return Job.chosen(_for_iteration(request), _first_choice(request), [])


def _is_broadened(settings: Input) -> bool:
    """The lattice's G and Sigma are like those of a spectrum, or else broadened only if a vertex is."""
    if widths := settings.needs.spectrum:
        return not widths.sharp
    return any(needs.multipoint and not needs.multipoint.sharp for needs in settings.needs.values())


@dataclass(frozen=True)
class LatticeRun:
    """`check` refuses a job that would not fit. Without `kernels`, the loop must be stored."""

    settings: Input
    base: Path
    root: Path
    reporter: Reporter
    stop: StopRequest
    kernels: Kernels | None
    check: Callable[[Job], None]
    guides: Sequence[Guide] = ()

    @property
    def _loop(self) -> Loop:
        assert self.settings.dmft is not None
        model = _model(self.settings, self.base)
        return Loop(model, self.settings.dmft, self.settings.nrg, self.root, self.reporter.say, self.guides)

    @property
    def _has_start(self) -> bool:
        return bool(self.guides or (self.settings.dmft and self.settings.dmft.start))

    def _request(self, history: History) -> Request:
        return Request(self.settings, self.base, history)

    def final_job(self) -> Job:
        """Collective. Iterates as far as is needed and allowed."""
        comm, settings, root = self.reporter.comm, self.settings, self.root
        with one_thread_per_rank():
            state = comm.from_root(self._resumed)
            if not state.history.converged and self.kernels:
                self.check(Job.planned(self._request(state.history), None, comm))
                with held(root, comm):
                    while self._loop.goes_on(state.history):
                        state = self._iterate(state, self.kernels)
            elif self.kernels:
                with held(root, comm):
                    comm.from_root(lambda: mend_loop(root))
        if not state.history.converged:
            if state.choice:
                chosen = Choice(**state.choice).applied(self._request(state.history).demands)
                settings = settings.changed(nrg=chosen.nrg, psf=chosen.psf)
            accuracy = settings.accuracy and settings.accuracy.model_copy(update={"target": None})
            wasted = [output for output in settings.outputs if output.needs(settings).converged_bath]
            settings = settings.without(wasted).changed(accuracy=accuracy)
        history = replace(state.history, broadened=_is_broadened(self.settings))
        job = Job.planned(Request(settings, self.base, history), root, comm)
        earlier = comm.from_root(lambda: [stored_physics(root), result_physics(root)])
        return replace(job, superseded=[*job.superseded, *(x for x in earlier if "dmft.converged" in x)])

    def _resumed(self) -> LoopState:
        state = self._loop.resumed(may_iterate=self.kernels is not None)
        history = state.history
        rough = history.embedding.table.is_ordered or (self.settings.model.orbital_count > 1 and not self._has_start)
        choice = None if history.iterations else _first_choice(self._request(history), rough)
        return replace(state, choice=asdict(choice)) if choice else state

    def _iterate(self, state: LoopState, kernels: Kernels) -> LoopState:
        comm, folder = self.reporter.comm, self.root / FOLDER
        field, restarts = comm.from_root(state.history.proposal)
        trial, earlier = replace(state.history, field=field), comm.from_root(lambda: stored_physics(folder))
        request = replace(_for_iteration(self._request(trial)), stored=earlier)
        job = Job.chosen(request, Choice(**state.choice) if state.choice else None, [])
        self.check(job)
        if not trial.iterations:
            self.reporter.say(f"DMFT on {counted(comm.size, 'rank')}: {job.describe()}")
        with opened(folder, job, self.reporter, [earlier]) as files:
            inventory = Inventory(job, files, comm)
            complete(inventory, kernels, self.stop, Reporter(comm, verbose=False))
            library = inventory.library()
            state = comm.from_root(lambda: self._recorded(job, restarts, library, state.start))
        self.stop.step_done()
        if not state.history.converged and any(comm.allgather(self.stop.pending(comm))):
            raise Stopped(f"stopped after a DMFT iteration in {self.root}. Run the same command again to resume.")
        return state

    def _recorded(self, job: Job, restarts: bool, library: Library, start: str | None) -> LoopState:
        loop, choice, shaping = self._loop, job.choice, self.settings.spectrum_broadening(job.input.nrg.spacing)
        history = loop.renewed(job.history, restarts, Propagator(library, job.model, dyson=False), shaping)
        costly = history.embedding.table.is_ordered or self.settings.model.orbital_count > 1
        if choice and costly and choice.target > (self.settings.target or 1.0):
            if loop.meets_tolerance(history, _ROUGH):
                loop.say("DMFT: going on with the settings for the target.")
                choice, history = _first_choice(self._request(history)), replace(history, refined=True)
        elif loop.meets_tolerance(history):
            errors, omega = Errors(job.calculation, library, []), history.embedding.omega
            verdict, sharp = errors.sigma, Spectra(job.calculation, library, errors).self_energy(omega)
            refines = self.settings.target and self.settings.wants_errors
            finer = next_choice(_demands(self._request(job.history)), choice, verdict) if choice and refines else None
            history = replace(history, error=verdict.error, converged=not finer, refined=bool(finer), sharp=sharp)
            if finer:
                loop.say(f"DMFT: the error of Sigma is {100 * verdict.error:.2g} %, above the target. Refining.")
                choice = finer
            else:
                history = loop.reconciled(history)
        loop.keep(state := LoopState(history, asdict(choice) if choice else None, start))
        return state
