"""The ladder of dual fermions at Matsubara frequencies (Hafermann et al., Phys. Rev. Lett. 102, 206401).

    G~_k       = 1 / (1 / (G_k,DMFT - g) - Sigma~_k)
    P          = T mean_k G~_k(nu) G~_(k+q)(nu + omega)
    V_r        = (1 - F_r P)^-1 F_r - F_r - F_r P F_r / 2
    Sigma~_k   = T sum F_charge(nu, nu'; 0) mean_k G~_k(nu')
                 - T sum mean_q [V_charge / 2 + 3 V_spin / 2](nu, nu) G~_(k+q)
    Sigma_k    = Sigma_impurity + Sigma~_k / (1 + g Sigma~_k)

Arrays have the axes (nu, wedge of the mesh).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np
import scipy

from hpcnrg.arrays import Array, Complex, Integers, Real
from hpcnrg.correlators import Steps
from hpcnrg.dual_fermions.iteration import SafePoint, fixed_point
from hpcnrg.dual_fermions.local import MULTIPLICITIES, LocalBox
from hpcnrg.lattice.mesh import Mesh

AT_ONCE = 2**20  # elements of the matrices of several momenta
_FIRST_DISTANCE = 0.15
_STIFFNESS = 0.05  # about how much the eigenvalue falls when the ladder's distance from its pole shrinks by 1/e
_SHARE = 0.6
_TRUSTED = 0.7  # of the box. Nearer to its edge, Sigma~ lacks the transfers that lead outside


@dataclass(frozen=True, eq=False)
class DualSolution:
    """`dual` is Sigma~ on the whole box. `shift` is what mu gains, and `eigenvalue` is the leading one of F P."""

    ladder: "Ladder"
    dual: Complex
    shift: float
    eigenvalue: float
    change: float
    iterations: int

    @property
    def propagator(self) -> Complex:
        return dressed(self.ladder.bare(self.shift), self.dual)

    @property
    def at_infinity(self) -> float:
        """Sigma~ there: the change of the Hartree term. At the box's edge, F has a ridge on the weight of the tail."""
        size = self.ladder.box.size
        n = np.array([int(_TRUSTED * size) // 2, int(_TRUSTED * size)])
        return float(np.polyfit((n + 0.5) ** -2, self.ladder.first_order(self.propagator)[size + n].real, 1)[-1])

    def dual_at(self, n: Integers) -> Complex:
        """At any Matsubara indices. Beyond the box, its real part settles as 1/nu^2, and the rest as 1/nu^3."""
        size, positive = self.ladder.box.size, np.where(n < 0, -1 - n, n)
        inside = np.minimum(positive, int(_TRUSTED * size))
        values, fall = self.dual[size + inside], ((inside + 0.5) / (positive + 0.5))[:, None]
        real = self.at_infinity + (values.real - self.at_infinity) * fall**2
        return np.asarray(real + 1j * np.sign(n + 0.5)[:, None] * values.imag * fall**3)

    def omitted(self, n: Integers, safe_point: SafePoint) -> Real:
        """Collective. The size of the leading diagram with the three-particle vertex, which the ladder leaves out.

        V scatters into G~ = G - g, though the impurity has seen only its own fluctuations. So mean_q V times g is
        taken away once too often, which is why Im Sigma can turn positive far from the Fermi surface.
        """
        ladder, positive = self.ladder, np.where(n < 0, -1 - n, n)
        local = ladder.exchange(ladder.mesh.on_sites(self.propagator), ladder.box.g[:, None], 1.0, safe_point)[:, 0]
        inside = np.minimum(positive, int(_TRUSTED * ladder.box.size))
        return np.abs(local[ladder.box.size + inside]) * (inside + 0.5) / (positive + 0.5)

    @property
    def added_filling(self) -> float:
        return self.ladder.added_filling(self.dual, self.shift)


def dressed(bare: Complex, dual: Complex) -> Complex:
    return np.asarray(bare / (1 - dual * bare))


def correction(dual: Complex, g: Complex) -> Complex:
    """Sigma_k - Sigma_impurity"""
    return np.asarray(dual / (1 + g[:, None] * dual))


@dataclass(frozen=True)
class Ladder:
    """With `keeps_filling`, mu moves so that the filling stays that of DMFT."""

    box: LocalBox
    mesh: Mesh
    keeps_filling: bool
    steps: Steps

    def bare(self, shift: float) -> Complex:
        return 1 / (self.box.zeta[:, None] + shift - self.mesh.energies) - self.box.g[:, None]

    def added_filling(self, dual: Complex, shift: float) -> float:
        g_k = 1 / (self.box.zeta[:, None] + shift - self.mesh.energies - correction(dual, self.box.g))
        return float(2 * self.box.weights @ (self.mesh.mean(g_k) - self.box.g).real)

    def shift(self, dual: Complex) -> float:
        if not self.keeps_filling:
            return 0.0
        start = self.box.temperature / 100
        return float(
            scipy.optimize.root_scalar(lambda x: self.added_filling(dual, x), x0=0.0, x1=start, xtol=1e-12).root
        )

    def first_order(self, propagator: Complex) -> Complex:
        return np.asarray(self.box.F[0][0] @ (self.box.weights * self.mesh.mean(propagator)))

    def bubble(self, on_sites: Complex, m: int) -> Complex:
        """P at omega_m, with axes (q, nu), from G~ on the sites."""
        products = on_sites[: len(on_sites) - m] * on_sites[m:]
        return np.asarray(self.box.temperature * self.mesh.on_momenta(products).T, complex)

    def leading_eigenvalue(self, propagator: Complex) -> float:
        """Collective."""
        comm, P = self.steps.comm, self.bubble(self.mesh.on_sites(propagator), 0)
        own = (np.linalg.eigvals(self.box.F[0] * row).real.max() for row in P[comm.rank :: comm.size])
        return float(max(comm.allgather(max(own, default=-np.inf))))

    @cached_property
    def _units(self) -> list[tuple[int, Array]]:
        """A transfer frequency, and some of its momenta."""
        count, ranks, units = len(self.mesh.energies), self.steps.comm.size, []
        for m, F in enumerate(self.box.F):
            parts = min(max(ceil(count * F[0].size / AT_ONCE), ceil(4 * ranks / len(self.box.F))), count)
            units += [(m, momenta) for momenta in np.array_split(np.arange(count), parts)]
        return units

    def my_units(self, safe_point: SafePoint) -> Iterator[tuple[int, Array]]:
        """Collective."""
        comm = self.steps.comm
        for start in range(0, len(self._units), comm.size):
            yield from self._units[start + comm.rank :][:1]
            safe_point()

    def exchange(self, G_r: Complex, line: Complex, strength: float, safe_point: SafePoint) -> Complex:
        """Collective. -T sum_omega V_r(nu, nu) line_r(nu + omega) on the sites, with V made of G~_r.

        The static ladder has (1 - strength F P)^-1.
        """
        total = np.zeros(G_r.shape, complex)
        for m, momenta in self.my_units(safe_point):
            P, V = self.bubble(G_r, m)[momenta], np.zeros(G_r[m:].shape, complex)
            for multiplicity, F in zip(MULTIPLICITIES, self.box.F[m], strict=True):
                FP = F * P[:, None, :]
                whole = np.linalg.solve(np.eye(len(F)) - (strength if m == 0 else 1.0) * FP, F[None])
                # V = F P (1 - F P)^-1 F - F P F / 2
                V[:, momenta] += multiplicity * np.einsum("qab,qba->aq", FP, whole - F / 2)
            # -omega gives the conjugate at -nu, so omega = 0 counts half.
            total[: len(V)] -= (0.5 if m == 0 else 1.0) * self.box.temperature * self.mesh.on_sites(V) * line[m:]
        total = self.steps.comm.sum(total)
        return np.asarray(total + total[::-1].conj())

    def self_energy(self, propagator: Complex, strength: float, safe_point: SafePoint) -> Complex:
        """Collective."""
        G_r = self.mesh.on_sites(propagator)
        return (
            self.mesh.on_momenta(self.exchange(G_r, G_r, strength, safe_point)) + self.first_order(propagator)[:, None]
        )

    def solve(self, name: str, start: DualSolution | None, unit: float, tolerance: float, limit: int) -> DualSolution:
        """Collective. `tolerance` is for the change of Sigma~ in this `unit`.

        DMFT's ladder may be past its pole, and the true one is very near it. So its distance from the pole is a
        further unknown. The static ladder gets the strength that gives this distance, and both settle where that is 1.
        """
        size, distance = self.box.size, _FIRST_DISTANCE
        dual = np.zeros((2 * size, len(self.mesh.energies)), complex)
        if start:
            dual = start.ladder.mesh.at(start.dual_at(np.arange(-size, size)), self.mesh.vectors)
            distance = 1 - start.eigenvalue

        def packed(dual: Complex, distance: float) -> Real:
            return np.append(np.ascontiguousarray(dual[size:]).view(float) / unit, _STIFFNESS * np.log(distance))

        def unpacked(x: Real) -> tuple[Complex, float]:
            positive = unit * x[:-1].view(complex).reshape(size, -1)
            return np.concatenate([positive[::-1].conj(), positive]), float(np.exp(x[-1] / _STIFFNESS))

        def renewed(x: Real, safe_point: SafePoint) -> Real:
            dual, distance = unpacked(x)
            propagator = dressed(self.bare(self.shift(dual)), dual)
            eigenvalue = self.leading_eigenvalue(propagator)
            lack = 1 - distance - eigenvalue
            found = self.self_energy(propagator, 1 + lack / max(eigenvalue, 0.5), safe_point)
            return packed(found, distance * np.exp(np.clip(lack / (distance + _STIFFNESS), -1.0, 1.0)))

        found = fixed_point(self.steps, name, renewed, packed(dual, max(distance, 1e-4)), tolerance, limit, _SHARE)
        dual, distance = unpacked(found.x)
        return DualSolution(self, dual, self.shift(dual), 1 - distance, found.change, found.iterations)
