"""What an output folder has of the chains and PSFs that a calculation needs, and reading them."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcnrg import hdf5
from hpcnrg.arrays import Real
from hpcnrg.correlators import Library
from hpcnrg.driver.progress import Reporter
from hpcnrg.driver.schedule import Work
from hpcnrg.errors import InputError
from hpcnrg.nrg.density import Summary
from hpcnrg.nrg.shell import Sector
from hpcnrg.parallel.comm import Comm
from hpcnrg.post import Setup
from hpcnrg.psf.catalog import Catalog, Task
from hpcnrg.store import Folder, Physics, Record, sharing, views
from hpcnrg.store.lock import locked
from hpcnrg.store.shells import read_sectors, read_summary
from hpcnrg.symmetry import Irrep


@dataclass(eq=False)
class Workload(Setup):
    """With the tasks whose PSFs are needed."""

    catalog: Catalog
    tasks: list[Task]


@contextmanager
def held(root: Path, comm: Comm) -> Iterator[None]:
    """Collective: the folder exists, is locked, and all ranks see it. Afterwards they all see its result."""
    with ExitStack() as stack:
        if comm.rank == 0:
            views.renew(root)
            if root.exists() and not root.is_dir():
                raise InputError(f"--out {root} is a file. Name a folder.")
            with hdf5.writing(root):
                views.make_folder(root, parents=True)
            stack.enter_context(locked(root))
        sharing.require_shared(root, comm)
        yield
        sharing.await_result(root, comm)


@contextmanager
def opened(root: Path, setup: Setup, reporter: Reporter, superseded: Sequence[Physics] = ()) -> Iterator[Folder]:
    """Collective: the output folder, locked, verified, and known to hold no other calculation."""
    comm, io = reporter.comm, setup.input.checkpoint.io
    if io == "mpio" and not hdf5.HAS_MPIO:
        raise InputError('checkpoint.io = "mpio" needs an h5py built with MPI. Use "auto", or see docs/cluster.md.')
    folder = Folder(root, setup.calculation.physics, hdf5.HAS_MPIO and io != "per-rank", superseded=superseded)
    with held(root, comm):
        for damage in folder.survey(comm):
            reporter.say(f"Warning: {damage}")
        yield folder


class Inventory:
    def __init__(self, workload: Workload, folder: Folder, comm: Comm) -> None:
        self.workload, self.folder, self.comm = workload, folder, comm
        self.calculation, self.catalog = workload.calculation, workload.catalog
        self.shifts = range(len(self.calculation.chains))
        self.tasks = [self._stored_cover(task) for task in workload.tasks]

    def _stored_cover(self, task: Task) -> Task:
        """A task with more members serves as well, if it is already there."""
        everywhere = set.intersection(*(set(self.folder.stored_tasks(z)) for z in self.shifts))
        covers = [stored for name in sorted(everywhere) if (stored := Task.from_name(name)).covers(task)]
        return min(covers, key=self.catalog.invariants, default=task)

    @property
    def needs_coarse_pairs(self) -> bool:
        """The disconnected part of a 4p PSF needs the 2p PSFs on its own grid."""
        return any(len(task.irreps) == 4 for task in self.tasks)

    def unfit(self) -> set[Path]:
        """The 2p PSFs that were stored without that form, if it is needed now."""
        paths = (self.folder.psf(z, task.name) for z in self.shifts for task in self.tasks if len(task.irreps) == 2)
        stored = (self.folder.good[path] for path in paths if path in self.folder.good and self.needs_coarse_pairs)
        return {record.path for record in stored if 0 in record.pieces["coarse"][2]}

    def missing(self) -> tuple[list[int], list[Work]]:
        good = self.folder.good
        unfit = self.unfit()
        works = [(z, task) for z in self.shifts for task in self.tasks]
        works = [(z, task) for z, task in works if (path := self.folder.psf(z, task.name)) not in good or path in unfit]
        chains = {z: good.get(self.folder.shells(z)) for z in self.shifts}
        return [z for z, record in chains.items() if not record or "next_shell" in record.meta], works

    def require_complete(self) -> None:
        chains, works = self.missing()
        if chains or works:
            names = [self.folder.psf(z, task.name).stem for z, task in sorted(works, key=lambda j: -len(j[1].irreps))]
            names += [self.folder.shells(z).stem for z in chains]
            counts = np.bincount([len(task.irreps) for _, task in works], minlength=5)
            kinds = ", ".join(f"{count} of {points}p" for points, count in enumerate(counts) if count) or "its shells"
            raise InputError(
                f"{self.folder.root} lacks PSFs that this input needs ({kinds}): {', '.join(names[:3])}"
                f"{', ...' if len(names) > 3 else ''}. `hpcnrg run` will add them, and reuse the others."
            )

    def levels(self, z: int) -> list[dict[Irrep, Sector]]:
        return read_sectors(self.folder.good[self.folder.shells(z)])

    def checkpoint(self, work: Work) -> Record | None:
        """A sweep's state is in the basis of one diagonalization, and means nothing in another."""
        record = self.folder.good.get(self.folder.sweep(work[0], work[1].name))
        usable = record and record.meta["shells"] == self.folder.good[self.folder.shells(work[0])].token
        return record if usable else None

    def summaries(self) -> list[Summary]:
        return self.comm.from_root(lambda: [read_summary(self.folder.good[self.folder.shells(z)]) for z in self.shifts])

    def library(self) -> Library:
        def read(z: int, task: Task, slices: range | None, fine: bool) -> Real:
            record = self.folder.good[self.folder.psf(z, task.name)]
            keys = ["fine" if fine else "coarse"] if slices is None else map(str, slices)
            return np.concatenate(list(record.read(keys).values()))

        densities = np.array([summary.local_density[0] for summary in self.summaries()])
        grids = [self.calculation.grid, self.calculation.fine_grid]
        return Library(self.catalog, grids, densities, self.tasks, read, self.comm)
