"""Small chains, solved in memory, for tests below the driver."""

import numpy as np

from hpcnrg.bath.chain import Chain
from hpcnrg.kernels.cpu import CpuKernels
from hpcnrg.model.anderson import anderson
from hpcnrg.nrg.density import thermalize
from hpcnrg.nrg.diagonalize import diagonalize
from hpcnrg.nrg.truncation import Truncation
from hpcnrg.psf.catalog import Catalog
from hpcnrg.psf.few_point import three_point, two_point
from hpcnrg.psf.four_point import FourPointSweep
from hpcnrg.psf.grid import Grid
from hpcnrg.psf.view import Problem


class Solved:
    def __init__(self, symmetry, eps_d=-0.3, field=0.0, keep=10, sites=5, T=0.03, bins=1.7, kernels=None, tilt=0.3):
        hoppings = 0.4 * 0.5 ** np.arange(sites)
        self.chain = Chain(tilt * hoppings * (-1.0) ** np.arange(sites), hoppings)
        self.model = anderson(1.0, eps_d, field, symmetry, symmetric_bath=tilt == 0)
        impurity = self.model.impurity
        eigenstates = diagonalize(impurity, [self.chain] * len(impurity.creators), Truncation(keep))
        shells, self.summary = thermalize(impurity, eigenstates, T)
        self.problem = Problem(impurity, shells, Grid.covering(3.0, T, bins), kernels or CpuKernels())
        self.catalog = Catalog(impurity, self.model.spanning)
        self.T = T

    def invariants(self, task):
        families = self.catalog.families(task)
        if len(families) == 2:
            return two_point(self.problem, families, self.problem.grid)[0]
        if len(families) == 3:
            return three_point(self.problem, families)
        return FourPointSweep(self.problem, families).run()

    def psf(self, *operators):
        size = len(self.problem.grid)
        tasks = {task.irreps: task for task in self.catalog.tasks([operators])}
        total = np.zeros((size,) * (len(operators) - 1))
        for term in self.catalog.terms(operators):
            weights = term.weights_for(tasks[term.irreps])
            total += (weights @ self.invariants(tasks[term.irreps]).reshape(size, len(weights), -1)).reshape(
                total.shape
            )
        return total

    def kept_counts(self):
        dimension = self.problem.impurity.symmetry.dimension
        return [sum(dimension(q) * s.kept for q, s in shell.sectors.items()) for shell in self.problem.shells]
