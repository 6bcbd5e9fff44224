"""The bath and the chemical potential that stand for the rest of a lattice, and how a self-energy renews them.

The Matsubara functions alone decide the new bath. The broadened real-frequency ones only give it its shape.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from hpcnrg.arrays import Array, Complex, Integers, Real, causal
from hpcnrg.bath import fit
from hpcnrg.config.lattice import LatticeTable
from hpcnrg.correlators.quadrature import SumRule
from hpcnrg.lattice.lattice import Lattice
from hpcnrg.model.baths import Bath
from hpcnrg.model.local import LocalHamiltonian

_FIT = 3e-4  # relative. The fit follows the data far better than this, unless that takes a rough bath
_FLOOR = 1e-12
_SAME = 1e-5
_FADING = 0.25


@dataclass(frozen=True, eq=False)
class MeanField:
    """`baths` is Delta with axes (flavour, omega)."""

    baths: Real
    mu: float


@dataclass(frozen=True, eq=False)
class Embedding:
    """What stays the same in all iterations. `local` is the site's Hamiltonian without the lattice's terms.

    `model_keys` identify that.
    """

    lattice: Lattice
    local: LocalHamiltonian
    temperature: float
    table: LatticeTable
    model_keys: dict[str, Any]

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
        return float(f"{self._centres.mean():.15g}")

    @cached_property
    def scale(self) -> float:
        """The largest energy of a band, Hubbard bands included."""
        excitations = np.diag(self.local.hartree_shift).max() / np.sqrt(len(self.lattice.levels))
        off_centre = np.abs(self._centres - self._first_mu).max() + (self.table.filling is not None) * abs(excitations)
        return float(1.5 * self.lattice.half_bandwidth + abs(excitations) + off_centre)

    @cached_property
    def omega(self) -> Real:
        return fit.real_grid(self.temperature, 1.6 * self.scale)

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
    def _centres(self) -> Real:
        return np.diag(self.local.levels + self.local.hartree_shift) + np.repeat(self.lattice.levels, 2)

    def baths(self, field: MeanField) -> list[Bath]:
        spins = (rows[: 2 - np.array_equal(*rows)] for rows in field.baths.reshape(-1, 2, len(self.omega)))
        return [Bath.tabulated("lattice", [(self.omega, row) for row in rows]) for rows in spins]

    def shifts(self, mu: float) -> Real:
        """What the lattice adds to the energy of each orbital."""
        return self.lattice.levels - mu

    def zeta(self, z: Array, mu: float, sigma: Complex) -> Complex:
        """Axes (z, flavour)."""
        return z[:, None] + mu - np.diag(self.local.levels) - sigma

    def local_retarded(self, omega: Real, mu: float, sigma: Complex, coarseness: float = 1.0) -> Complex:
        """Axes (omega, flavour). `coarseness` scales the broadening that hides a grid of momenta."""
        damping = 1e-9 * self.temperature + coarseness * self.lattice.resolution
        return by_spin(self.lattice.local, self.zeta(omega + 1j * damping, mu, sigma))

    def matsubara_sum(self, terms: Real) -> Real:
        """T times the sum over all frequencies, of an even function that is given at the `multiples`."""
        return np.asarray(2 * self.temperature * self._rule.outer_weights @ terms)

    def filling(self, mu: float, sigma: Complex) -> float:
        g = by_spin(self.lattice.local, self.zeta(1j * np.pi * self.temperature * self.multiples, mu, sigma))
        return float(np.sum(0.5 + self.matsubara_sum(g.real)))

    def first_field(self) -> MeanField:
        """That of a metal with a constant Sigma. Interactions keep the Fermi level within its band."""
        shift, mu = np.diag(self.local.hartree_shift), self._first_mu
        if self.table.filling is None:
            sigma = shift + (mu - self._centres.mean()) * np.abs(shift) / (np.abs(shift) + self.lattice.half_bandwidth)
        else:
            sigma = shift * self.table.filling / len(self.lattice.levels)
        field = self.next_field(mu, sigma[None] + 0j, sigma[None] + 0j)
        values = field.baths @ self.kernel.T
        alike = np.abs(values[:, None] - values).max(axis=2) <= _SAME * np.abs(values).max()
        return replace(field, baths=field.baths[alike.argmax(axis=1)])

    def next_field(self, mu: float, matsubara: Complex, retarded: Complex) -> MeanField:
        """From Sigma at the `multiples` and at `omega`, each with axes (frequency, flavour)."""
        wanted = self.table.filling
        if wanted is not None and abs(self.filling(mu, matsubara) - wanted) > 1e-7:
            reach = 4 * self.scale + 10 * self.temperature
            mu = scipy.optimize.brentq(
                lambda x: self.filling(x, matsubara) - wanted, mu - reach, mu + reach, xtol=1e-10 * self.scale
            )
        z = 1j * np.pi * self.temperature * self.multiples
        data = by_spin(self.lattice.hybridization, self.zeta(z, mu, matsubara))[:-3]
        damping = 1j * (1e-3 * self.temperature + self.lattice.resolution)
        shapes = -by_spin(self.lattice.hybridization, self.zeta(self.omega + damping, mu, causal(retarded))).imag
        return MeanField(np.array(list(map(self._fitted, shapes.T * self._window(mu), data.T))), mu)

    def _window(self, mu: float) -> Real:
        """It fades beyond the Hubbard bands, where broadening leaves tails that would spoil the first truncations."""
        reach = np.abs(np.diag(self.local.hartree_shift))[:, None] + self.lattice.half_bandwidth
        beyond = np.maximum(np.abs(self.omega + mu - self._centres[:, None]) / reach - 1, 0.0)
        return np.asarray(np.exp(-((beyond / _FADING) ** 2)))

    def _fitted(self, shape: Real, data: Complex) -> Real:
        sizes = np.abs(data)
        bath, _ = fit.fitted(
            self.kernel, np.maximum(shape, _FLOOR * shape.max()), data, _FIT * (sizes + 0.1 * sizes.max())
        )
        return (bath + bath[::-1]) / 2 if np.abs(data.real).max() < 1e-7 * sizes.max() else bath

    def change(self, old: MeanField, new: MeanField) -> float:
        """Of the hybridization at Matsubara frequencies, over its largest value, or of mu over the bandwidth."""
        before, after = old.baths @ self.kernel.T, new.baths @ self.kernel.T
        relative = np.abs(after - before).max(axis=1) / np.abs(after).max(axis=1)
        return max(float(relative.max()), abs(new.mu - old.mu) / self.lattice.half_bandwidth)


def by_spin(function: Callable[[Complex], Complex], zeta: Complex) -> Complex:
    """A function of the orbitals, for axes (z, flavour)."""
    up, down = zeta[:, ::2], zeta[:, 1::2]
    values = [function(up)] * 2 if np.array_equal(up, down) else [function(up), function(down)]
    return np.stack(values, axis=2).reshape(zeta.shape)
