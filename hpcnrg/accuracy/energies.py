"""The energies of a lattice per site, with their errors (docs/lattice.md). Sums run over frequencies, of traces.

    kinetic            T sum Delta G
    potential          <H_int>, with the impurity's density matrix
    grand potential    F_chain - T sum [mean_k ln det (zeta - H(k)) - ln (zeta - level - Delta_chain)]

The last is Potthoff's functional (Eur. Phys. J. B 32, 429), with the Wilson chain as its reference system. It is
stationary in Sigma, so the discretization enters only in second order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpcnrg.accuracy.filling import mu_and_filling_errors
from hpcnrg.accuracy.matsubara import Errors
from hpcnrg.accuracy.rates import Estimate, usual_truncation
from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.calculation import Calculation
from hpcnrg.constants import MatsubaraFit
from hpcnrg.correlators import Library
from hpcnrg.dmft.embedding import Embedding
from hpcnrg.lattice.lattice import Lattice
from hpcnrg.lattice.order import of_each
from hpcnrg.nrg import sites
from hpcnrg.nrg.shell import Sectors
from hpcnrg.nrg.thermodynamics import free_energy
from hpcnrg.spectra.propagator import Propagator


@dataclass(frozen=True)
class Energies:
    """`levels(z)` has the levels of a chain. Without `errors`, only those of the sums are stated."""

    calculation: Calculation
    library: Library
    errors: Errors | None
    embedding: Embedding
    mu: float
    levels: Callable[[int], Sequence[Sectors]]

    def kinetic(self) -> Estimate:
        def of(embedding: Embedding, sigma: Array) -> float:
            zeta = self._zeta(sigma)
            terms = embedding.of_lattice(Lattice.hybridization, zeta) * embedding.of_lattice(Lattice.local, zeta)
            return float(embedding.matsubara_sum(terms.real).sum())

        sigma, embedding = self._sigma(self.library), self.embedding
        error = embedding.elements.of(self.errors.of_sigma(embedding.multiples)) if self.errors else 0.0
        others = of(embedding.rival, sigma), of(embedding, sigma - 1j * error), of(embedding, sigma + error)
        value = of(embedding, sigma)
        # The bath has the error of the loop's Sigma, which acts on what the scattering takes from the energy.
        of_bath = self._loop_error * abs(value - of(embedding, sigma.real + 0j))
        return _estimate(value, *(other - value for other in others), of_bath, value * self._sum_error)

    def potential(self) -> Estimate:
        local = self.calculation.model.local
        d = np.array(local.annihilators)
        one_particle = np.einsum("fg,fji,gjk->ik", local.levels, d, d, optimize=True)
        operator = local.matrix - one_particle - local.empty_energy * local.fock.identity
        by_z = self.library.means(operator)
        correlation = np.abs(self.library.means(local.interaction)).mean()
        hartree = np.diag(local.hartree_shift) @ [self.library.means(x.T @ x).mean() - 0.5 for x in d]
        size = np.hypot(correlation, hartree)
        if self.calculation.model.channels > 1:  # far from half filling, those two are large and cancel
            size = min(size, 3 * np.abs(np.linalg.eigvalsh(operator)[[0, -1]] - by_z.mean()).min())
        return _estimate(by_z.mean(), MatsubaraFit.local_mean * self._rate * size, np.ptp(by_z) / (2 * len(by_z)))

    def grand_potential(self) -> Estimate:
        calculation, embedding, local = self.calculation, self.embedding, self.calculation.model.local
        z: Array = 1j * np.pi * embedding.temperature * embedding.multiples
        ground, by_z = np.linalg.eigvalsh(local.matrix)[0] - local.empty_energy, []
        for shift in self.library.shifts:
            order = sites.additions(calculation.chains[shift], calculation.impurity.turns)
            of_chain = ground + free_energy(calculation.impurity, self.levels(shift), order, embedding.temperature)
            zeta = self._zeta(self._sigma(self.library.only(shift)))
            free = embedding.elements.matrices(zeta - np.repeat(embedding.lattice.on_site, 2))
            reference = np.linalg.slogdet(free - calculation.chain_hybridization(shift, z))[1]
            by_z.append(
                [of_chain - x.matsubara_sum(_logarithm(x, zeta) - reference) for x in (embedding, embedding.rival)]
            )
        values, rougher = np.transpose(by_z)
        correlation = np.abs(self.library.means(local.interaction)).mean()
        truncation = self.errors.rates.truncation if self.errors else 0.0
        # Free electrons lose energy to the truncation too, which Sigma does not show.
        of_free = MatsubaraFit.free_energy * usual_truncation(calculation) * embedding.lattice.half_bandwidth
        of_sums = np.mean(rougher - values), embedding.lattice.half_bandwidth * self._sum_error / 10
        of_mu = 0.0
        if self.errors and calculation.history and (filling := embedding.table.filling):  # dOmega = -n dmu
            of_mu = filling * mu_and_filling_errors(calculation.history, self.errors, self._sigma(self.library))[0]
        return _estimate(values.mean(), np.ptp(values) / 2, truncation * correlation, of_free, of_mu, *of_sums)

    def _sigma(self, library: Library) -> Complex:
        solution = Propagator(library, self.calculation.model, False).matsubara(self.embedding.multiples)
        return self.embedding.elements.of(solution.sigma)

    def _zeta(self, sigma: Array) -> Complex:
        return self.embedding.zeta(1j * np.pi * self.embedding.temperature * self.embedding.multiples, self.mu, sigma)

    @property
    def _loop_error(self) -> float:
        return self.calculation.history.error if self.calculation.history else 0.0

    @property
    def _rate(self) -> float:
        return float(np.hypot(self.errors.sigma.error if self.errors else 0.0, self._loop_error))

    @property
    def _sum_error(self) -> float:
        """What a rival may share with the sums over k."""
        return (self.embedding.lattice.goal or 0.0) / 10


def _logarithm(embedding: Embedding, zeta: Complex) -> Real:
    return np.asarray(np.sum(of_each(embedding.cells, lambda cell, x: cell.log_determinant(x), zeta), axis=0))


def _estimate(value: float, *errors: float) -> Estimate:
    return Estimate(np.asarray(value), np.asarray(np.linalg.norm(errors)))
