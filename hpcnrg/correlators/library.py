"""The computed PSFs of all values of z, addressed by operators."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property, reduce
from itertools import product

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.correlators.steps import Steps, Tally
from hpcnrg.parallel.comm import Comm
from hpcnrg.psf.catalog import Catalog, Irreps, Task
from hpcnrg.psf.grid import Grid

# (z, task, slices of e1 or None for all, on the fine grid) -> invariants with axes (e1, channel, members..., e2, e3)
Reader = Callable[[int, Task, range | None, bool], Real]
_READ_NUMBERS = 2**19  # opening a file costs as much as reading a fifth of this
KEPT_BYTES = 2**27  # if all z-averaged 4p PSFs fit in this, they are read only once


class Library:
    """2p and 3p PSFs are small, and are held for each z. 4p PSFs are assembled on demand, one task at a time."""

    def __init__(
        self, catalog: Catalog, grids: list[Grid], densities: Real, tasks: list[Task], read: Reader, comm: Comm
    ) -> None:
        self.catalog, self.comm, self._read = catalog, comm, read
        self.grid, self.fine_grid = grids
        self.tasks = {task.irreps: task for task in tasks}
        self.shifts = list(range(len(densities)))
        self._densities = densities
        self._small: dict[tuple[int, Irreps, bool], Real] = {}
        self._pairs: dict[tuple, Real] = {}
        self._averages: dict[Irreps, Real] = {}
        self.steps = Steps(comm)

    def only(self, z: int) -> "Library":
        """One discretization instead of the average."""
        single = copy(self)
        single.shifts = [z]
        return single

    def means(self, operator: Real) -> Real:
        """The expectation value, for each z."""
        return np.einsum("zij,ji->z", self._densities[self.shifts], operator)

    def has(self, requests: Iterable[Sequence[Real]]) -> bool:
        wanted = self.catalog.tasks(requests)
        return all(task.irreps in self.tasks and self.tasks[task.irreps].covers(task) for task in wanted)

    def centered(self, operators: Sequence[Real], z: int) -> list[Real]:
        return [o - np.einsum("ij,ji", self._densities[z], o) * np.eye(len(o)) for o in operators]

    def few_point(self, operators: Sequence[Real], connected: bool = False, fine: bool = False) -> Real:
        """A 2p or 3p PSF, with axes (z, e1[, e2]). The connected one is that of the operators minus their means."""
        return np.array([self._on_chain(operators, z, connected, fine) for z in self.shifts])

    def _on_chain(self, operators: Sequence[Real], z: int, connected: bool, fine: bool) -> Real:
        """Disconnected parts and legs ask for the same 2p PSFs again and again."""
        key = (z, connected, fine, *(operator.tobytes() for operator in operators))
        if key in self._pairs:
            return self._pairs[key]
        size = len(self.fine_grid if fine else self.grid)
        psf = np.zeros((size,) * (len(operators) - 1))
        for term in self.catalog.terms(self.centered(operators, z) if connected else operators):
            task, stored = self.tasks[term.irreps], (z, term.irreps, fine)
            if stored not in self._small:
                invariants = self._read(z, task, None, fine).reshape(size, -1, psf.size // size).swapaxes(0, 1)
                self._small[stored] = invariants.reshape(len(invariants), -1)
            psf += (term.weights_for(task) @ self._small[stored]).reshape(psf.shape)
        if len(operators) == 2 and len(self._pairs) * (psf.nbytes + 2 * operators[0].nbytes) < KEPT_BYTES // 8:
            self._pairs[key] = psf
        return psf

    def _planes(self, z: int, task: Task, slab: range) -> Iterator[tuple[int, Real]]:
        """The slices e1 of a slab, each with axes (invariant, e2, e3)."""
        size = len(self.grid)
        step = max(1, _READ_NUMBERS // (size**2 * self.catalog.invariants(task)))
        for start in range(0, len(slab), step):
            part = slab[start : start + step]
            yield from zip(part, self._read(z, task, part, False).reshape(len(part), -1, size, size), strict=True)

    def assemble(self, irreps: Irreps, weights: Real | None = None) -> Real:
        """Collective: a task's z-averaged invariants, or the combinations `weights`, with axes (e1, e2, e3, which)."""
        large = sum(self.catalog.invariants(task) for key, task in self.tasks.items() if len(key) == 4)
        if len(self.shifts) < len(self._densities) or 8 * large * len(self.grid) ** 3 > KEPT_BYTES:
            return self._average(irreps, weights)
        if irreps not in self._averages:
            self._averages[irreps] = self._average(irreps, None)
        return self._averages[irreps] if weights is None else self._averages[irreps] @ weights.T

    def _average(self, irreps: Irreps, weights: Real | None) -> Real:
        size, task, comm = len(self.grid), self.tasks[irreps], self.comm
        slab = range(size * comm.rank // comm.size, size * (comm.rank + 1) // comm.size)
        whole = np.zeros((size, size * size, self.catalog.invariants(task) if weights is None else len(weights)))
        for alike in zip(*(self._planes(z, task, slab) for z in self.shifts), strict=True):
            a, total = alike[0][0], reduce(np.add, (planes for _, planes in alike)).reshape(-1, size * size)
            np.divide((total if weights is None else weights @ total).T, len(self.shifts), out=whole[a])
        return comm.sum(whole).reshape(size, size, size, -1)

    @cached_property
    def scan(self) -> tuple[dict[Irreps, Real], float]:
        """Collective: each 4p task summed over e2 and e3, with axes (z, e1, invariant), and the edge weight.

        Weight beyond the grid lands on its end points. The edge weight is the largest share of any histogram there.
        """
        large = [task for irreps, task in sorted(self.tasks.items()) if len(irreps) == 4]
        units, tally = list(product(large, range(len(self._densities)))), Tally(self.steps, "scan", lasting=True)
        for unit in tally.share({unit: self.catalog.invariants(task) for unit, (task, _) in enumerate(units)}):
            marginal, weights = self._scan(*units[unit])
            tally.add(f"{units[unit][0].name} marginal", marginal)
            tally.add(f"{units[unit][0].name} weights", weights)
        sums = tally.total()
        shares = [edge / (total or 1.0) for edge, total in (sums[f"{task.name} weights"] for task in large)]
        return {task.irreps: sums[f"{task.name} marginal"] for task in large}, max(shares, default=0.0)

    def _scan(self, task: Task, z: int) -> tuple[Real, Real]:
        size, weights = len(self.grid), np.zeros(2)
        marginal = np.zeros((len(self._densities), size, self.catalog.invariants(task)))
        for a, planes in self._planes(z, task, range(size)):
            marginal[z, a] = planes.sum(axis=(1, 2))
            absolute = np.abs(planes).sum(axis=0)
            inside = absolute[1:-1, 1:-1].sum() if 0 < a < size - 1 else 0.0
            weights += absolute.sum() - inside, absolute.sum()
        return marginal, weights

    def marginal(self, operators: Sequence[Real]) -> Real:
        """A 4p PSF summed over e2 and e3, with axes (z, e1). `scan` must have been read on all ranks."""
        total = np.zeros((len(self.shifts), len(self.grid)))
        for term in self.catalog.terms(operators):
            total += self.scan[0][term.irreps][self.shifts] @ term.weights_for(self.tasks[term.irreps])
        return total
