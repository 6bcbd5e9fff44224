"""Small chains, solved in memory, for tests below the driver."""

import numpy as np

from hpcnrg.bath.chain import Chain
from hpcnrg.kernels.cpu import CpuKernels
from hpcnrg.model.baths import Bath
from hpcnrg.model.builtin import anderson
from hpcnrg.model.discretized import Discretized
from hpcnrg.model.impurity import Impurity
from hpcnrg.model.isospin import with_isospin
from hpcnrg.model.model import Model
from hpcnrg.nrg.density import thermalize
from hpcnrg.nrg.diagonalize import diagonalize
from hpcnrg.nrg.truncation import Truncation
from hpcnrg.parallel.team import ALONE
from hpcnrg.psf.catalog import Catalog
from hpcnrg.psf.four_point import FourPointSweep
from hpcnrg.psf.grid import Grid
from hpcnrg.psf.sweep import take_steps
from hpcnrg.psf.three_point import ThreePointSweep
from hpcnrg.psf.two_point import TwoPointSweep
from hpcnrg.psf.view import SolvedChain


def invariants(chain, families, team=ALONE, grid="coarse"):
    """A task's PSFs, with this rank's slices of e1 on the first axis."""
    if len(families) == 2:
        return run_sweep(TwoPointSweep(chain, [families], chain.grid))[0][grid]
    if len(families) == 3:
        return run_sweep(ThreePointSweep(chain, families))[0][grid]
    return np.array(list(run_sweep(FourPointSweep(chain, families, team))[0].values()))


class Solved:
    """`charge="su2"` needs half filling: eps_d=-0.5 and tilt=0."""

    def __init__(
        self, symmetry, eps_d=-0.3, field=0.0, keep=10, sites=5, T=0.03, bins=1.7, kernels=None, tilt=0.3, charge="u1"
    ):
        hoppings = 0.4 * 0.5 ** np.arange(sites)
        self.bath = Chain(tilt * hoppings * (-1.0) ** np.arange(sites), hoppings)
        self.model = Model.of(anderson(1.0, eps_d, field), [Bath(self.bath, [], {})], symmetry)
        conserved = with_isospin(self.model.conserved, self.model.local, Discretized([[[self.bath]]], {}), charge)
        impurity = Impurity.of(self.model.local, conserved)
        eigenstates = diagonalize(impurity, [self.bath] * len(impurity.creators), Truncation(keep))
        shells, self.summary = thermalize(impurity, eigenstates, T)
        self.chain = SolvedChain(impurity, shells, Grid.covering(3.0, T, bins), kernels or CpuKernels())
        equivalences = self.model.equivalences(tilt == 0 and not conserved.isospin, True)
        self.catalog = Catalog(impurity.space, self.model.operators(), equivalences)
        self.T = T

    def invariants(self, task):
        return invariants(self.chain, self.catalog.families(task))

    def psf(self, *operators):
        size = len(self.chain.grid)
        tasks = {task.irreps: task for task in self.catalog.tasks([operators])}
        total = np.zeros((size,) * (len(operators) - 1))
        for term in self.catalog.terms(operators):
            weights = term.weights_for(tasks[term.irreps])
            total += (weights @ self.invariants(tasks[term.irreps]).reshape(size, len(weights), -1)).reshape(
                total.shape
            )
        return total

    def kept_counts(self):
        dimension = self.chain.impurity.symmetry.dimension
        return [sum(dimension(q) * s.kept for q, s in shell.sectors.items()) for shell in self.chain.shells]


def run_sweep(sweep):
    state = sweep.initial_state()
    for _ in take_steps([sweep], [state]):
        pass
    return sweep.results(state)
