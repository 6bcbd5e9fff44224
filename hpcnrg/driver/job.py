"""An input with all its settings, and the PSFs that it needs. With accuracy.target, one of a series."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from hpcnrg.accuracy.choice import Choice, first_choice, next_choice, next_real_choice
from hpcnrg.accuracy.matsubara import Verdict
from hpcnrg.calculation import NO_FOLDER, Calculation
from hpcnrg.config.reader import validated
from hpcnrg.config.schema import Input
from hpcnrg.errors import InputError
from hpcnrg.lattice.history import History
from hpcnrg.model.baths import Physics
from hpcnrg.parallel.comm import SERIAL, Comm
from hpcnrg.post import assemble
from hpcnrg.psf.catalog import Catalog, Task
from hpcnrg.store.choice import damaged_choice, read_choice, write_choice
from hpcnrg.store.folder import stored_physics


@dataclass(frozen=True)
class Request:
    """The input as the user gave it, the folder that its paths start from, the physics of the output folder,
    and on a lattice the DMFT loop.
    """

    settings: Input
    base: Path
    stored: Physics
    history: History | None = None

    def build(self, settings: Input) -> Calculation:
        return Calculation.of(settings, self.base, self.stored, self.history)


@dataclass(frozen=True)
class Job:
    """`superseded` has the physics of the earlier choices in this folder. Their records are leftovers."""

    request: Request
    calculation: Calculation
    catalog: Catalog
    tasks: list[Task]
    choice: Choice | None
    superseded: Sequence[Physics]

    @classmethod
    def of(
        cls, settings: Input, base: Path, root: Path | None = None, comm: Comm = SERIAL, history: History | None = None
    ) -> "Job":
        """Collective. With the choice that is stored in the output folder `root`, if that holds anything else."""
        request = Request(settings, base, comm.from_root(lambda: stored_physics(root)) if root else NO_FOLDER, history)
        if settings.target is None:
            return cls.chosen(request, None, [])
        if root and (earlier := comm.from_root(lambda: _stored_choice(root))):
            choice, superseded, physics = earlier
            # What a refinement has left behind must not decide the symmetry of its successor.
            follows = physics if request.stored in superseded else request.stored
            job = cls.chosen(replace(request, stored=follows), choice, superseded)
            if job.calculation.physics != physics:  # if the folder holds anything, its survey names the keys
                job = replace(job, superseded=[])
            if request.stored:
                return job
        return cls.chosen(request, comm.from_root(lambda: first_choice(settings, request.build)), [])

    @classmethod
    def chosen(cls, request: Request, choice: Choice | None, superseded: Sequence[Physics]) -> "Job":
        calculation = request.build(choice.applied(request.settings) if choice else request.settings)
        catalog = assemble.catalog(calculation)
        return cls(request, calculation, catalog, catalog.tasks(assemble.requests(calculation)), choice, superseded)

    def refined(self, found: Verdict | Mapping[str, float], comm: Comm) -> "Job | None":
        """Collective. The next job towards the target, if there is one. A mapping has the errors of sharp tables."""
        request, last, earlier = self.request, self.choice, [*self.superseded, self.calculation.physics]

        def following() -> Choice | None:
            if last is None:
                return None
            if isinstance(found, Verdict):
                return next_choice(request.settings, request.build, last, found)
            return next_real_choice(request.settings, request.build, last, found)

        choice = comm.from_root(following)
        job = self.chosen(request, choice, earlier) if choice else None
        return None if job is None or job.calculation.physics in earlier else job

    def store(self, root: Path) -> None:
        if self.choice:
            physics = {"physics": self.calculation.physics, "superseded": list(self.superseded)}
            write_choice(root, {"choice": asdict(self.choice), **physics})

    def describe(self) -> str:
        settings, calculation = self.calculation.input, self.calculation
        model, sites = calculation.model, max(len(chain.hoppings) for chain in calculation.chains[0])
        orbitals = f"{len(model.baths)} orbitals {'interleaved' if settings.nrg.interleave else 'on whole sites'}"
        facts = [
            f"{settings.model.kind} model",
            orbitals * (len(model.baths) > 1),
            f"{settings.nrg.symmetry} symmetry",
            calculation.conserved.describe(),
            f"{len(calculation.chains)} chains of {sites} sites",
            f"{len(calculation.grid)} grid points",
        ]
        text = "\n".join([", ".join(filter(None, facts)), *calculation.notes])
        if self.choice:
            text += f"\n{self.choice.describe(self.request.settings)}"
        return text


def _stored_choice(root: Path) -> tuple[Choice, list[Physics], Physics] | None:
    if (contents := read_choice(root)) is None:
        return None
    try:
        given = contents["choice"]
        target, discretization, rest = (float(given[name]) for name in ("target", "discretization", "rest"))
        real = float(given.get("real", target))
        tables: dict[str, dict] = {"nrg": {}, "psf": {}}
        for key, value in given["keys"].items():
            tables[key[:3]][key[4:]] = value
        validated(Input, tables)
        if not all(1e-12 < number < 1 for number in (target, discretization, rest, real)):
            raise ValueError(given)
        missed, missed_real = ([float(x) for x in row] for row in (given["missed"], given.get("missed_real", ())))
        sharp_tables = [str(name) for name in given.get("sharp_tables", ())]
        choice = Choice(given["keys"], target, discretization, rest, missed, real, missed_real, sharp_tables)
        return choice, [dict(physics) for physics in contents["superseded"]], dict(contents["physics"])
    except (AttributeError, KeyError, TypeError, ValueError, InputError) as error:
        raise damaged_choice(root) from error
