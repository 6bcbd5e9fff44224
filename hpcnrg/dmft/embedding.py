"""The bath and the chemical potential that stand for the rest of a lattice, and how a self-energy renews them.

The Matsubara functions alone decide the new bath. The broadened real-frequency ones only give it its shape.
Local functions are given by their `elements`, which are the flavours unless the local G mixes orbitals.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import scipy

from hpcnrg.arrays import Array, Complex, Integers, Real
from hpcnrg.bath import fit
from hpcnrg.bath.matrix_fit import fitted_matrices
from hpcnrg.config import LatticeTable
from hpcnrg.correlators import SumRule
from hpcnrg.dmft.gap import Gap, gap_around_zero
from hpcnrg.errors import HpcnrgError
from hpcnrg.lattice.elements import Diagonal, Symmetric, elements_of
from hpcnrg.lattice.lattice import Lattice
from hpcnrg.lattice.order import Cell, by_flavour, cells_of, neel_vector
from hpcnrg.model import Bath, Flavours, LocalHamiltonian
from hpcnrg.model.matrix_baths import matrix_bath

_FIT = 3e-4  # relative. The fit follows the data far better than this, unless that takes a rough bath
_FLOOR = 1e-12
_SAME = 1e-5
_FADING = 0.25
_FIRST_MOMENT = 0.5
_RIGHT_GAP = 0.02  # electrons: an insulator's filling is closer to its whole number


@dataclass(frozen=True, eq=False)
class MeanField:
    """`baths` is Delta with axes (element, omega)."""

    baths: Real
    mu: float


@dataclass(frozen=True, eq=False)
class Embedding:
    """What stays the same in all iterations. `local` is the site's Hamiltonian without the lattice's terms.

    `model_keys` identify that. A stored loop keeps its own grid and default mu, to which its PSFs are tied bit by bit.
    """

    lattice: Lattice
    local: LocalHamiltonian
    temperature: float
    table: LatticeTable
    model_keys: dict[str, Any]
    stored_omega: Real | None = None
    stored_mu: float | None = None
    rough: bool = False  # it is another's `rival`

    @cached_property
    def ordering(self) -> Real | None:
        """The wave vector of the order."""
        return neel_vector(self.lattice) if self.table.is_ordered else None

    @cached_property
    def cells(self) -> list[Cell]:
        return cells_of(self.lattice, self.ordering, self.rough)

    @cached_property
    def elements(self) -> Diagonal:
        return elements_of(self.lattice.elements.groups, spins=2)

    def alike(self, flavours: Flavours) -> list[int]:
        """For each element, the first that a symmetry of the impurity makes equal to it."""
        pairs, found = self.elements.pairs, []
        for f, g in pairs:
            spin = flavours.spin(f) if flavours.spin_flip else 0
            row, column = min(flavours.images([f - spin, g - spin]) + flavours.images([g - spin, f - spin]))
            found.append(pairs.index((row, column)))
        return found

    def of_lattice(self, function: Callable[[Lattice, Complex], Complex], zeta: Complex) -> Complex:
        """A method of `Lattice`, for axes (z, element)."""
        return by_flavour(self.cells, function, zeta)

    @property
    def physics(self) -> dict[str, Any]:
        given = {"mu": self._first_mu} if self.table.filling is None else {"filling": self.table.filling}
        tables = {"model": self.model_keys, "lattice": self.lattice.keys | given}
        return {f"{name}.{key}": value for name, keys in tables.items() for key, value in keys.items()}

    @property
    def _first_mu(self) -> float:
        return self.half_filling_mu if self.table.mu is None else self.table.mu

    @cached_property
    def half_filling_mu(self) -> float:
        own = float(f"{self._centres.mean():.15g}")
        is_same = self.stored_mu is not None and abs(self.stored_mu - own) < 1e-4 * self.lattice.half_bandwidth
        return float(self.stored_mu or 0.0) if is_same else own

    @cached_property
    def scale(self) -> float:
        """The largest energy of a band, Hubbard bands included."""
        excitations = np.diag(self.local.hartree_shift).max() / np.sqrt(self._orbitals)
        off_centre = np.abs(self._centres - self._first_mu).max()
        if self.table.filling is not None:  # mu may move to either Hubbard band
            off_centre += abs(excitations)
        return float(1.5 * self.lattice.half_bandwidth + abs(excitations) + off_centre + self._thermal_shift)

    @property
    def _thermal_shift(self) -> float:
        """How far the heat moves mu beyond the band, at a given filling."""
        share = (self.table.filling or self._orbitals) / (2 * self._orbitals)
        return max(self.temperature * abs(float(scipy.special.logit(share))) - self.lattice.half_bandwidth / 2, 0.0)

    @cached_property
    def omega(self) -> Real:
        return fit.real_grid(self.temperature, 1.6 * self.scale) if self.stored_omega is None else self.stored_omega

    @cached_property
    def _rule(self) -> SumRule:
        return SumRule.of(0, self.scale / (np.pi * self.temperature), 12)

    @property
    def multiples(self) -> Integers:
        """Of pi T: the Matsubara frequencies at which Sigma is needed."""
        return 2 * self._rule.offsets + 1

    @cached_property
    def kernel(self) -> Complex:
        return fit.kernel(self.omega, np.pi * self.temperature * self.multiples[:-3])

    @property
    def _orbitals(self) -> int:
        return len(self.lattice.levels)

    @property
    def _centres(self) -> Real:
        return np.diag(self.local.levels + self.local.hartree_shift) + np.repeat(self.lattice.levels, 2)

    def baths(self, field: MeanField) -> list[Bath]:
        if isinstance(self.elements, Symmetric):
            matrices, step = self.elements.matrices(field.baths.T), 2 if _equal_spins(field.baths) else 1
            return [matrix_bath("lattice", self.omega, matrices[:, ::step, ::step], self.temperature, self._orbitals)]
        spins = (rows[:1] if np.array_equal(*rows) else rows for rows in field.baths.reshape(-1, 2, len(self.omega)))
        return [Bath.tabulated("lattice", [(self.omega, row) for row in rows]) for rows in spins]

    def shifts(self, mu: float) -> Real:
        """What the lattice adds to the energy of each orbital, or to their matrix."""
        own = self.lattice.elements
        shifts = self.lattice.on_site - mu * own.unit
        return own.matrices(shifts) if isinstance(own, Symmetric) else shifts

    def zeta(self, z: Array, mu: float, sigma: Complex) -> Complex:
        """Axes (z, element)."""
        return (z[:, None] + mu) * self.elements.unit - self.elements.of(self.local.levels) - sigma

    def local_matsubara(self, multiples: Integers, mu: float, sigma: Complex) -> Complex:
        """Axes (frequency, element)."""
        return self.of_lattice(Lattice.local, self.zeta(1j * np.pi * self.temperature * multiples, mu, sigma))

    def local_retarded(self, omega: Real, mu: float, sigma: Complex, coarseness: float = 1.0) -> Complex:
        """Axes (omega, element). `coarseness` scales the damping that orbitals which mix may need."""
        zeta = self.zeta(omega + 1e-9j * self.temperature, mu, sigma)
        return self.of_lattice(partial(Lattice.retarded, coarseness=coarseness), zeta)

    @cached_property
    def rival(self) -> "Embedding":
        """With coarser sums over k."""
        return replace(self, lattice=self.lattice.rival, rough=True)

    def matsubara_sum(self, terms: Real) -> Real:
        """T times the sum over all frequencies, of an even function that is given at the `multiples`."""
        return np.asarray(2 * self.temperature * self._rule.outer_weights @ terms)

    def filling(self, mu: float, sigma: Complex) -> float:
        zeta = self.zeta(1j * np.pi * self.temperature * self.multiples, mu, sigma)
        local = self.elements.diagonal(self.of_lattice(partial(Lattice.local, summed=True), zeta))
        return float(np.sum(0.5 + self.matsubara_sum(local.real)))

    def gap(self, baths: Real) -> Gap | None:
        return gap_around_zero(self.omega, self.elements.diagonal(baths.T).T, self.temperature)

    def at_least(self, baths: Real, floor: Real) -> Real:
        return self.elements.at_least(baths.T, floor.T).T

    def sizes(self, field: MeanField) -> Real:
        """Of each element of the hybridization, at Matsubara frequencies."""
        return self.elements.scales(np.abs(field.baths @ self.kernel.T).max(axis=1))

    def magnetization(self, mu: float, sigma: Complex) -> float:
        """n_up - n_dn."""
        occupations = self.matsubara_sum(self.local_matsubara(self.multiples, mu, sigma).real)
        return float(np.sum(occupations[::2] - occupations[1::2]))

    def polarization(self, field: MeanField) -> Real:
        """The difference of the spins' hybridizations at Matsubara frequencies, over their largest value."""
        values = field.baths @ self.kernel.T
        return np.ravel((values[::2] - values[1::2]) / np.abs(values).max()).view(float)

    def first_field(self) -> MeanField:
        """That of a metal with a constant Sigma. Interactions keep the Fermi level within its band."""
        shift, mu = np.diag(self.local.hartree_shift), self._first_mu
        if self.table.filling is None:
            sigma = shift + (mu - self._centres.mean()) * np.abs(shift) / (np.abs(shift) + self.lattice.half_bandwidth)
        else:
            sigma = shift * self.table.filling / self._orbitals
        if self.table.is_ordered:  # from above, the loop finds the stable moment, also where that is zero
            splitting = _FIRST_MOMENT * np.maximum(np.abs(shift), self.lattice.half_bandwidth / 4)
            sigma = sigma - splitting * np.resize([1, -1], len(shift))
        constant = self.elements.of(np.diag(sigma))[None] + 0j
        field = self.next_field(mu, constant, constant)
        values = field.baths @ self.kernel.T
        alike = np.abs(values[:, None] - values).max(axis=2) <= _SAME * np.abs(values).max()
        return replace(field, baths=field.baths[alike.argmax(axis=1)])

    def next_field(self, mu: float, matsubara: Complex, retarded: Complex) -> MeanField:
        """From Sigma at the `multiples` and at `omega`, each with axes (frequency, element)."""
        wanted = self.table.filling
        if wanted is None:
            return MeanField(self._baths_at(mu, matsubara, retarded), mu)
        if wanted % 1 == 0 and abs(self.filling(mu, matsubara) - wanted) < _RIGHT_GAP:
            baths = self._baths_at(mu, matsubara, retarded)
            if gap := self.gap(baths):  # the spectrum stays where it is
                shifted = [np.interp(self.omega + gap.rise, self.omega, bath) for bath in baths]
                return MeanField(np.array(shifted), mu + gap.rise)
        mu = self._mu_for(wanted, mu, matsubara)
        return MeanField(self._baths_at(mu, matsubara, retarded), mu)

    def _mu_for(self, filling: float, start: float, sigma: Complex) -> float:
        """The search widens from `start`, since each sum over k can be costly."""
        excess = cache(lambda mu: self.filling(mu, sigma) - filling)
        if abs(excess(start)) <= 1e-7:
            return start
        step = -excess(start) * (self.lattice.half_bandwidth + 4 * self.temperature)
        while excess(start + step) * excess(start) > 0:
            if abs(step) > 8 * self.scale + 100 * self.temperature:
                raise HpcnrgError(f"no chemical potential gives lattice.filling = {filling:g}. Raise nrg.keep.")
            start, step = start + step, 3 * step
        precision = 1e-10 if self.lattice.densities or not self.lattice.goal else 1e-6
        return float(scipy.optimize.brentq(excess, start, start + step, xtol=precision * self.scale))

    def _baths_at(self, mu: float, matsubara: Complex, retarded: Complex) -> Real:
        z = 1j * np.pi * self.temperature * self.multiples
        data = self.of_lattice(Lattice.hybridization, self.zeta(z, mu, matsubara))[:-3]
        # A band must neither fall between two points of the grid, nor be blurred beyond its width.
        damping = min(1e-3 * self.temperature, 1e-2 * self.lattice.half_bandwidth) + self._unresolved
        zeta = self.zeta(self.omega + 1j * damping, mu, self.elements.causal(retarded))
        shapes = -self.of_lattice(Lattice.sketched_hybridization, zeta).imag
        if isinstance(self.elements, Symmetric):
            root = np.sqrt(self._window(mu).T)
            return self._fitted_matrices(
                self.elements, shapes * self.elements.of(root[:, :, None] * root[:, None]), data
            )
        return np.array(list(map(self._fitted, shapes.T * self._window(mu), data.T)))

    @property
    def _unresolved(self) -> float:
        return max(float(np.diff(self.omega).max()) - self.lattice.half_bandwidth / 2, 0.0)

    def _window(self, mu: float) -> Real:
        """It fades beyond the Hubbard bands, where broadening leaves tails that would spoil the first truncations."""
        reach = np.abs(np.diag(self.local.hartree_shift))[:, None] + self.lattice.half_bandwidth + self._unresolved
        beyond = np.maximum(np.abs(self.omega + mu - self._centres[:, None]) / reach - 1, 0.0)
        return np.asarray(np.exp(-((beyond / _FADING) ** 2)))

    def _fitted(self, shape: Real, data: Complex) -> Real:
        sizes = np.abs(data)
        noise = _FIT * (sizes + 0.1 * sizes.max())
        bath, _ = fit.fitted(self.kernel, np.maximum(shape, _FLOOR * shape.max()), data, noise)
        return (bath + bath[::-1]) / 2 if np.abs(data.real).max() < 1e-7 * sizes.max() else bath

    def _fitted_matrices(self, elements: Symmetric, shapes: Real, data: Complex) -> Real:
        sizes, spins = np.abs(data).max(axis=1), 1 if _equal_spins(shapes.T) and _equal_spins(data.T) else 2
        noise = _FIT * (sizes + 0.1 * sizes.max())
        shapes, values = elements.by_spin(shapes), elements.by_spin(data)
        found = [fitted_matrices(self.kernel, shapes[:, s], values[:, s], noise) for s in range(spins)]
        baths = elements.of_spins(np.stack([found[0], found[-1]], axis=1)).T
        return (baths + baths[:, ::-1]) / 2 if np.abs(data.real).max() < 1e-7 * sizes.max() else baths

    def change(self, old: MeanField, new: MeanField) -> float:
        """Of the hybridization at Matsubara frequencies, over its largest value, or of mu over the bandwidth."""
        before, after = old.baths @ self.kernel.T, new.baths @ self.kernel.T
        relative = np.abs(after - before).max(axis=1) / self.sizes(new)
        return max(float(relative.max()), abs(new.mu - old.mu) / self.lattice.half_bandwidth)


def _equal_spins(rows: Array) -> bool:
    return np.array_equal(rows[::2], rows[1::2])
