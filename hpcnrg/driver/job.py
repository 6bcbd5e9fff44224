"""An input with all its settings, and the PSFs that it needs. With accuracy.target, one of a series."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from hpcnrg.accuracy.choice import Choice, first_choice, next_choice
from hpcnrg.accuracy.matsubara import Verdict
from hpcnrg.calculation import NO_FOLDER, Physics, Setup
from hpcnrg.config.reader import validated
from hpcnrg.config.schema import Input, Numerics
from hpcnrg.errors import InputError
from hpcnrg.parallel.comm import SERIAL, Comm
from hpcnrg.post import assemble
from hpcnrg.psf.catalog import Catalog, Task
from hpcnrg.store.choice import damaged_choice, read_choice, write_choice
from hpcnrg.store.folder import stored_physics


@dataclass(frozen=True)
class Request:
    """The input as the user gave it, the folder that its paths start from, and the physics of the output folder."""

    settings: Input
    base: Path
    stored: Physics

    def build(self, settings: Input) -> Setup:
        return Setup.build(settings, self.base, self.stored)


@dataclass(frozen=True)
class Job:
    """`superseded` has the physics of the earlier choices in this folder. Their records are leftovers."""

    request: Request
    setup: Setup
    catalog: Catalog
    tasks: list[Task]
    choice: Choice | None
    superseded: Sequence[Physics]

    @classmethod
    def of(cls, settings: Input, base: Path, root: Path | None = None, comm: Comm = SERIAL) -> "Job":
        """Collective. With the choice that is stored in the output folder `root`, if that holds anything else."""
        request = Request(settings, base, comm.from_root(lambda: stored_physics(root)) if root else NO_FOLDER)
        if settings.target is None:
            return cls._with(request, None, [])
        if root and (earlier := comm.from_root(lambda: _stored_choice(root))):
            choice, superseded, physics = earlier
            job = cls._with(request, choice, superseded)
            if job.setup.calculation.physics != physics:  # if the folder holds anything, its survey names the keys
                job = replace(job, superseded=[])
            if request.stored:
                return job
        return cls._with(request, comm.from_root(lambda: first_choice(settings, request.build)), [])

    @classmethod
    def _with(cls, request: Request, choice: Choice | None, superseded: Sequence[Physics]) -> "Job":
        setup = request.build(choice.applied(request.settings) if choice else request.settings)
        catalog = Catalog(setup.model.impurity, setup.model.spanning)
        return cls(request, setup, catalog, catalog.tasks(assemble.requests(setup)), choice, superseded)

    def refined(self, found: Verdict, comm: Comm) -> "Job | None":
        """Collective. The next job towards the target, if there is one."""
        request, earlier = self.request, [*self.superseded, self.setup.calculation.physics]
        choice = comm.from_root(
            lambda: self.choice and next_choice(request.settings, request.build, self.choice, found)
        )
        job = self._with(request, choice, earlier) if choice else None
        return None if job is None or job.setup.calculation.physics in earlier else job

    def store(self, root: Path) -> None:
        if self.choice:
            physics = {"physics": self.setup.calculation.physics, "superseded": list(self.superseded)}
            write_choice(root, {"choice": asdict(self.choice), **physics})

    def describe(self) -> str:
        settings, calculation = self.setup.input, self.setup.calculation
        text = (
            f"{settings.model.kind} model, {settings.nrg.symmetry} symmetry, {len(calculation.chains)} chains of "
            f"{len(calculation.chains[0][0].hoppings)} sites, {len(calculation.grid)} grid points"
        )
        if self.choice:
            text += f"\n{self.choice.describe(self.request.settings)}"
        return text


def _stored_choice(root: Path) -> tuple[Choice, list[Physics], Physics] | None:
    if (contents := read_choice(root)) is None:
        return None
    try:
        given = contents["choice"]
        numbers = [float(given[name]) for name in ("target", "discretization", "rest")]
        tables: dict[str, dict] = {"nrg": {}, "psf": {}}
        for key, value in given["keys"].items():
            tables[key[:3]][key[4:]] = value
        validated(Numerics, tables)
        if not all(1e-12 < number < 1 for number in numbers):
            raise ValueError(numbers)
        choice = Choice(given["keys"], numbers[0], numbers[1], numbers[2], [float(x) for x in given["missed"]])
        return choice, [dict(physics) for physics in contents["superseded"]], dict(contents["physics"])
    except (AttributeError, KeyError, TypeError, ValueError, InputError) as error:
        raise damaged_choice(root) from error
