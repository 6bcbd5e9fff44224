"""An input with all its settings, and the PSFs that it needs. With accuracy.target, one of a series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from pathlib import Path

from hpcnrg.accuracy import Choice, Demands, Verdict, first_choice, next_choice, next_real_choice
from hpcnrg.config import NrgTable, PsfTable
from hpcnrg.dmft.history import History
from hpcnrg.driver.choices import read_choice, write_choice
from hpcnrg.driver.inventory import Workload
from hpcnrg.errors import InputError, counted
from hpcnrg.parallel.comm import SERIAL, Comm
from hpcnrg.post import Input, Requests, Setup
from hpcnrg.post.setup import baths_of
from hpcnrg.store import Physics, Settled, stored_physics

_ORBITAL_SYMMETRY = "nrg.orbital_symmetry"


@dataclass(frozen=True)
class Request:
    """The input as the user gave it, the folder that its paths start from, and the physics of the output folder."""

    settings: Input
    base: Path
    history: History | None = None
    stored: Physics = field(default_factory=dict)

    def setup(self, nrg: NrgTable, psf: PsfTable) -> Setup:
        return Setup.of(self.settings.changed(nrg=nrg, psf=psf), self.base, Settled.of(self.stored), self.history)

    @cached_property
    def demands(self) -> Demands:
        """A stored DMFT loop keeps its choice if the input has lost its target."""
        given, target = self.settings, self.settings.target or 0.0
        tables = given.model, given.nrg, given.psf
        if self.history:
            baths = self.history.embedding.baths(self.history.field)
        else:
            baths = baths_of(given, self.base, Settled.of(self.stored))
        facts = sum(bath.channels for bath in baths), bool(baths[0].matrix), all(bath.is_finite for bath in baths)
        amputates = given.needs.vertex and given.vertex.estimator != "symmetric"
        return Demands(target, *tables, *facts, amputates, given.needs, lambda *own: self.setup(*own).calculation)


def _required(setup: Setup) -> Requests:
    return chain(setup.common_requests(), *(output.requests(setup) for output in setup.input.outputs))


@dataclass(eq=False)
class Job(Workload):
    """`superseded` has the physics of the earlier choices in this folder. Their records are leftovers."""

    request: Request
    choice: Choice | None
    superseded: Sequence[Physics]

    @staticmethod
    def planned(request: Request, root: Path | None = None, comm: Comm = SERIAL) -> "Job":
        """Collective. With the choice that is stored in the output folder `root`, if that holds anything else."""
        if root:
            request = replace(request, stored=comm.from_root(lambda: stored_physics(root)))
        if request.settings.target is None:
            return Job.chosen(request, None, [])
        if root and (earlier := comm.from_root(lambda: read_choice(root))):
            choice, superseded, physics = earlier
            if request.settings.needs.costly and choice.keys.get(_ORBITAL_SYMMETRY) == "rotation":
                only_pairs = replace(request, settings=request.settings.without(request.settings.outputs))
                begun = Job.chosen(only_pairs, choice, []).calculation
                if begun.frame and begun.physics == physics:  # its PSFs cost little beside what is asked for now
                    request = replace(request, stored={})
                    choice = comm.from_root(lambda: first_choice(request.demands))
                    return Job.chosen(request, choice, [*superseded, physics])
                choice = replace(choice, keys=choice.keys | {_ORBITAL_SYMMETRY: "auto"})
            # What a refinement has left behind must not decide the symmetry of its successor.
            follows = physics if request.stored in superseded else request.stored
            job = Job.chosen(replace(request, stored=follows), choice, superseded)
            if job.calculation.physics != physics:  # if the folder holds anything, its survey names the keys
                job = replace(job, superseded=[])
            if request.stored:
                return job
        return Job.chosen(request, comm.from_root(lambda: first_choice(request.demands)), [])

    @staticmethod
    def chosen(request: Request, choice: Choice | None, superseded: Sequence[Physics]) -> "Job":
        tables = choice.applied(request.demands) if choice else request.settings
        setup = request.setup(tables.nrg, tables.psf)
        catalog, wishes = setup.make_catalog(), (output.wishes(setup) for output in setup.input.outputs)
        tasks = catalog.tasks(chain(_required(setup), *wishes))
        if (frame := setup.calculation.frame) and not frame.is_real and any(len(task.irreps) > 2 for task in tasks):
            raise InputError(
                f'{_ORBITAL_SYMMETRY} = "rotation" serves only 2p functions, and this input needs more. Use "auto".'
            )
        return Job(setup.input, setup.calculation, catalog, tasks, request, choice, superseded)

    def without_wishes(self) -> "Job":
        return replace(self, tasks=self.catalog.tasks(_required(self)))

    def refined(self, found: Verdict | Mapping[str, float], comm: Comm) -> "Job | None":
        """Collective. The next job towards the target, if there is one. A mapping has the errors of sharp tables."""
        request, last, earlier = self.request, self.choice, [*self.superseded, self.calculation.physics]

        def following() -> Choice | None:
            if last is None:
                return None
            if isinstance(found, Verdict):
                return next_choice(request.demands, last, found)
            return next_real_choice(request.demands, last, found)

        choice = comm.from_root(following)
        job = self.chosen(request, choice, earlier) if choice else None
        return None if job is None or job.calculation.physics in earlier else job

    @property
    def chosen_keys(self) -> list[str]:
        """Those that accuracy.target has set."""
        return list(self.choice.free_keys(self.request.demands)) if self.choice else []

    def store(self, root: Path) -> None:
        if self.choice:
            write_choice(root, self.choice, self.calculation.physics, self.superseded)

    def describe(self) -> str:
        settings, calculation = self.input, self.calculation
        model, sites = calculation.model, max(calculation.discretized.lengths) - calculation.model.local.in_band
        orbitals = f"{model.channels} orbitals {'interleaved' if settings.nrg.interleave else 'on whole sites'}"
        facts = [f"{settings.model.kind} model", orbitals if model.channels > 1 else ""]
        if model.matrix:
            kind = "superconducting" if model.local.paired else "matrix"
            facts[1] = f"{kind} bath of {counted(model.channels, 'channel')}"
        facts += [f"{settings.nrg.symmetry} symmetry", "" if model.local.paired else calculation.conserved.describe()]
        facts += [f"{len(calculation.chains)} chains of {sites} sites", f"{len(calculation.grid)} grid points"]
        text = "\n".join([", ".join(filter(None, facts)), *calculation.notes])
        if self.choice:
            text += f"\n{self.choice.describe(self.request.demands)}"
        return text
