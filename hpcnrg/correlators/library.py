"""The computed PSFs of all values of z, addressed by operators."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from functools import cached_property

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.parallel.comm import Comm
from hpcnrg.psf.catalog import Catalog, Irreps, Task
from hpcnrg.psf.grid import Grid

# (z, task, slices of e1 or None for all, on the fine grid) -> invariants with axes (e1, channel, members..., e2, e3)
Reader = Callable[[int, Task, range | None, bool], Real]


class Library:
    """2p and 3p PSFs are small, and are held for each z. 4p PSFs are assembled on demand, one task at a time."""

    def __init__(
        self,
        catalog: Catalog,
        grids: tuple[Grid, Grid],
        densities: Real,
        tasks: Iterable[Task],
        read: Reader,
        comm: Comm,
    ) -> None:
        self.catalog, self.comm, self._read = catalog, comm, read
        self.grid, self.fine_grid = grids
        self.tasks = {task.irreps: task for task in tasks}
        self.shifts = list(range(len(densities)))
        self._densities = densities
        self._small: dict[tuple[int, Irreps, bool], Real] = {}
        self.on_step: Callable[[], None] = comm.poll

    def only(self, z: int) -> "Library":
        """One discretization instead of the average."""
        single = copy(self)
        single.shifts = [z]
        return single

    def means(self, operator: Real) -> Real:
        """The expectation value, for each z."""
        return np.einsum("zij,ji->z", self._densities[self.shifts], operator)

    def centered(self, operators: Sequence[Real], z: int) -> list[Real]:
        return [o - np.einsum("ij,ji", self._densities[z], o) * np.eye(len(o)) for o in operators]

    def few_point(self, operators: Sequence[Real], connected: bool = False, fine: bool = False) -> Real:
        """A 2p or 3p PSF, with axes (z, e1[, e2]). The connected one is that of the operators minus their means."""
        size = len(self.fine_grid if fine else self.grid)
        psf = np.zeros((len(self.shifts), size, size ** (len(operators) - 2)))
        for i, z in enumerate(self.shifts):
            for term in self.catalog.terms(self.centered(operators, z) if connected else operators):
                task, key = self.tasks[term.irreps], (z, term.irreps, fine)
                if key not in self._small:
                    self._small[key] = self._read(z, task, None, fine).reshape(size, -1, psf.shape[2])
                psf[i] += term.weights_for(task) @ self._small[key]
        return psf.reshape(len(psf), *[size] * (len(operators) - 1))

    def _slab(self) -> range:
        size, comm = len(self.grid), self.comm
        return range(size * comm.rank // comm.size, size * (comm.rank + 1) // comm.size)

    def assemble(self, irreps: Irreps) -> Real:
        """Collective: a task's z-averaged invariants, with axes (e1, e2, e3, invariant). Each rank reads one slab."""
        size, slab, task = len(self.grid), self._slab(), self.tasks[irreps]
        count = self.catalog.invariants(task)
        whole = np.zeros((size, size, size, count))
        for a in slab:
            for z in self.shifts:
                planes = self._read(z, task, range(a, a + 1), False).reshape(count, size, size)
                whole[a] += np.moveaxis(planes, 0, 2) / len(self.shifts)
        return self.comm.sum(whole)

    @cached_property
    def scan(self) -> tuple[dict[Irreps, Real], float]:
        """Collective: each 4p task summed over e2 and e3, with axes (z, e1, invariant), and the edge weight.

        Weight beyond the grid lands on its end points. The edge weight is the largest share of any histogram there.
        """
        size, shifts = len(self.grid), len(self._densities)
        marginals, worst = {}, 0.0
        for irreps, task in self.tasks.items():
            if len(irreps) == 4:
                marginal = np.zeros((shifts, size, self.catalog.invariants(task)))
                weights = np.zeros(2)
                for z, a in ((z, a) for z in range(shifts) for a in self._slab()):
                    planes = self._read(z, task, range(a, a + 1), False).reshape(-1, size, size)
                    marginal[z, a] = planes.sum(axis=(1, 2))
                    absolute = np.abs(planes).sum(axis=0)
                    inside = absolute[1:-1, 1:-1].sum() if 0 < a < size - 1 else 0.0
                    weights += absolute.sum() - inside, absolute.sum()
                edge, total = self.comm.sum(weights)
                marginals[irreps], worst = self.comm.sum(marginal), max(worst, edge / (total or 1.0))
        return marginals, worst

    def marginal(self, operators: Sequence[Real]) -> Real:
        """A 4p PSF summed over e2 and e3, with axes (z, e1). `scan` must have been read on all ranks."""
        total = np.zeros((len(self.shifts), len(self.grid)))
        for term in self.catalog.terms(operators):
            total += self.scan[0][term.irreps][self.shifts] @ term.weights_for(self.tasks[term.irreps])
        return total
