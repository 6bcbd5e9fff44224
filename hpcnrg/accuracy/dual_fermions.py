"""The dual fermions' box of frequencies, and their errors on both axes (docs/dual_fermions.md).

Each error is the change in a rival solution, but for the size of the leading diagram that the ladder omits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil

import numpy as np
import scipy

from hpcnrg.accuracy.vertices import RealVertex
from hpcnrg.arrays import Array, Complex, Integers, Real
from hpcnrg.constants import LadderFit
from hpcnrg.correlators import Advance, Formalism, Steps
from hpcnrg.dual_fermions.keldysh import Axes, RealLadder
from hpcnrg.dual_fermions.local import LocalBox, LocalProblem
from hpcnrg.dual_fermions.matsubara import DualSolution, Ladder, correction
from hpcnrg.dual_fermions.pairing import Pairing, characters, leading_pairing, pairing_vertex
from hpcnrg.lattice.mesh import Mesh

_GROWTH, _BOXES = 1.5, 5
_FEWER = 0.75  # momenta and real frequencies of a rival
_REAL_ITERATIONS = 12
_DAMPING = 3e-3  # the least Im zeta that the frequencies resolve, over the largest energy


def box_sizes(temperature: float, scale: float) -> list[int]:
    """The first reaches the largest energy."""
    return [ceil(max(scale / (2 * np.pi * temperature), 4) * _GROWTH**i) for i in range(_BOXES)]


@dataclass(frozen=True, eq=False)
class DualFermions:
    """All methods are collective. `rate` is the relative error of F, or None for no rivals but the box's."""

    site: LocalProblem
    mesh: Mesh
    target: float
    limit: int
    rate: float | None

    @property
    def steps(self) -> Steps:
        return self.site.propagator.library.steps

    @cached_property
    def unit(self) -> float:
        """The size of the impurity's Sigma without its Hartree term."""
        multiples = self.site.embedding.multiples
        return max(float(np.abs(self.site.sigma(multiples).imag).max()), 1e-12 * self.site.embedding.scale)

    @property
    def tolerance(self) -> float:
        return self.target / 100

    def safe_point(self) -> None:
        """Inside a step that is short enough to be done again."""
        self.steps.keep("dual fermions, between iterations", dict)

    def _solved(self, name: str, box: LocalBox, mesh: Mesh, start: DualSolution | None) -> DualSolution:
        ladder = Ladder(box, mesh, self.site.embedding.table.filling is not None, self.steps)
        return ladder.solve(f"dual fermions, {name}", start, self.unit, self.tolerance, self.limit)

    @cached_property
    def boxes(self) -> list[DualSolution]:
        """In ever larger boxes, until the last change is below a third of the target."""
        sizes, found = box_sizes(self.site.embedding.temperature, self.site.embedding.scale), list[DualSolution]()
        box = LocalBox.of(self.site, sizes[2])
        for size in sizes:
            box = box if size <= box.size else LocalBox.of(self.site, size)
            found.append(self._solved(f"box {size}", box.cut(size), self.mesh, found[-1] if found else None))
            if len(found) > 1 and self.steps.comm.broadcast(self.difference(*found[-2:]) < self.target / 3):
                break
        return found

    @property
    def solution(self) -> DualSolution:
        return self.boxes[-1]

    @property
    def modest(self) -> DualSolution:
        """Its box is large enough to tell how much other things matter."""
        return self.boxes[1]

    @cached_property
    def fewer_momenta(self) -> DualSolution:
        points = min(2 * round(_FEWER * self.mesh.points / 2), self.mesh.points - 2)
        return self._solved("fewer momenta", self.modest.ladder.box, replace(self.mesh, points=points), self.modest)

    @cached_property
    def rivals(self) -> list[tuple[DualSolution, DualSolution]]:
        """Pairs that differ in the box, in the momenta, and in the strength of the vertex."""
        if self.rate is None:
            return []
        weaker = self._solved(
            "weaker vertex", self.modest.ladder.box.scaled(1 - min(self.rate, 0.5)), self.mesh, self.modest
        )
        return [(self.boxes[-2], self.solution), (self.fewer_momenta, self.modest), (weaker, self.modest)]

    def with_error(self, function: Callable[[DualSolution], Array | float]) -> tuple[Array, Real]:
        values = np.asarray(function(self.solution))
        changes = [np.subtract(function(one), function(other)) for one, other in self.rivals]
        return values, np.linalg.norm([np.zeros(values.shape), *changes], axis=0)

    def correction(self, solution: DualSolution, n: Integers, k: Real) -> Complex:
        """Sigma_k - Sigma_impurity, with axes (n, k)."""
        _, g = self.site.lines(1j * np.pi * self.site.embedding.temperature * (2 * n + 1), self.site.sigma(2 * n + 1))
        return solution.ladder.mesh.at(correction(solution.dual_at(n), g), k)

    def difference(self, one: DualSolution, other: DualSolution) -> float:
        """Their largest difference on the mesh, in the `unit`."""
        n, k = np.arange(other.ladder.box.size), self.mesh.vectors
        return float(np.abs(self.correction(one, n, k) - self.correction(other, n, k)).max() / self.unit)

    def pairing(self, solution: DualSolution) -> dict[str, Pairing]:
        steps = self.steps
        gamma = pairing_vertex(solution, self.safe_point)
        kinds = list(characters(solution.ladder.mesh))
        own = {kind: leading_pairing(solution, gamma, kind) for kind in kinds[steps.comm.rank :: steps.comm.size]}
        return {kind: found for part in steps.comm.allgather(own) for kind, found in part.items()}


@dataclass(frozen=True)
class RealSolution:
    """`correction` is the retarded Sigma_k - Sigma_impurity, with axes (nu, wedge), and `dual` is Sigma~."""

    ladder: RealLadder
    dual: Complex
    correction: Complex
    change: float

    def at(self, nu: Real, k: Real) -> Complex:
        """Axes (nu, k). Beyond its frequencies it is constant."""
        own = self.ladder.nu
        values = scipy.interpolate.CubicSpline(own, self.correction)(np.clip(nu, own[0], own[-1]))
        return self.ladder.matsubara.ladder.mesh.at(values, k)


@dataclass(frozen=True, eq=False)
class RealDualFermions:
    """All methods are collective."""

    matsubara: DualFermions
    vertex: RealVertex
    advance: Advance

    @cached_property
    def nu(self) -> Real:
        """Evenly spaced across the band, where they resolve T and the least damping, and ever wider beyond it."""
        embedding = self.matsubara.site.embedding
        bend, least = embedding.scale / 4, -self._sigma(np.linspace(-1, 1, 41) * embedding.scale / 4).imag.max()
        step = min(embedding.temperature, max(least, self._least_damping), bend / 12) / 2
        count = ceil(np.arcsinh(4 * embedding.scale / bend) * bend / step)
        return np.asarray(bend * np.sinh(np.arange(-count, count + 1) * step / bend))

    @property
    def tolerance(self) -> float:
        return self.matsubara.target / 2

    def _sigma(self, nu: Real) -> Complex:
        return self.vertex.spectra.self_energy(nu).values[:, 0, 0]

    @property
    def _least_damping(self) -> float:
        return _DAMPING * self.matsubara.site.embedding.scale

    def _solved(
        self, name: str, solution: DualSolution, formalism: Formalism, fineness: float, start: Complex
    ) -> RealSolution:
        own, nu = self.matsubara, self.nu
        site, temperature = own.site, own.site.embedding.temperature
        axes = Axes.of(temperature, site.embedding.scale, 1 - solution.eigenvalue, fineness)
        planes = site.planes(name, formalism, axes.omega, [rule.nodes for rule in axes.rules], len(axes.omega))
        self.advance(share := 0.35 * fineness**3)
        sigma = self._sigma(nu)
        hiding = self._least_damping / (1 + (nu / site.embedding.scale) ** 8)
        zeta, g = site.lines(nu + 1j * np.maximum(hiding + sigma.imag, 1e-6 * temperature), sigma)
        ladder = RealLadder(site, solution, axes, planes, nu, zeta, g)
        dual, found = ladder.solve(name, start, own.unit, self.tolerance, min(own.limit, _REAL_ITERATIONS))
        self.advance(share)
        return RealSolution(ladder, dual, correction(dual, g), found.change)

    @cached_property
    def rival(self) -> RealSolution:
        """With a wider kernel, and with fewer momenta and frequencies. It costs a fifth, and so comes first."""
        coarse = self.matsubara.fewer_momenta
        start = np.zeros((len(self.nu), len(coarse.ladder.mesh.energies)), complex)
        return self._solved(
            "rival real dual fermions", coarse, self.vertex.rival or self.vertex.formalism, _FEWER, start
        )

    @cached_property
    def solution(self) -> RealSolution:
        start = self.matsubara.fewer_momenta.ladder.mesh.at(self.rival.dual, self.matsubara.mesh.vectors)
        return self._solved("real dual fermions", self.matsubara.solution, self.vertex.formalism, 1.0, start)

    @cached_property
    def omitted(self) -> Real:
        """As `DualSolution.omitted`, at `nu`. The rival is good enough for an error."""
        own, rival = self.matsubara, self.rival
        return own.steps.once(
            "omitted diagram", lambda: {"": np.abs(rival.ladder.omitted(rival.dual, own.safe_point))}
        )[""]

    @cached_property
    def misses(self) -> tuple[float, float]:
        """How far the spectral integral of Im Sigma_k is from the Matsubara Sigma_k, over its non-local part.

        The second is the same for what the ladder adds to the impurity's, over that.
        """
        own, spectra = self.matsubara, self.vertex.spectra
        site, k, n = own.site, own.mesh.vectors, np.arange(own.solution.ladder.box.size // 2)
        z, added = 1j * np.pi * site.embedding.temperature * (2 * n + 1), own.correction(own.solution, n, k)

        def integral(nu: Real, retarded: Complex) -> Complex:
            return np.asarray(np.trapezoid(-retarded.imag / np.pi / (z[:, None, None] - nu[:, None]), nu, axis=1))

        of_ladder = own.solution.at_infinity + integral(self.nu, self.solution.correction) - added
        hartree = site.sigma(np.array([2 * 10**12 + 1])).real
        of_impurity = (
            hartree + integral(spectra.axis, self._sigma(spectra.axis)[:, None]) - site.sigma(2 * n + 1)[:, None]
        )
        nonlocal_part = np.abs(added - own.mesh.mean(added)[:, None]).max()
        return float(np.abs(of_ladder + of_impurity).max() / nonlocal_part), float(
            np.abs(of_ladder).max() / np.abs(added).max()
        )

    def self_energy(self, nu: Real, k: Real) -> tuple[Complex, Real, Real]:
        """The retarded Sigma with axes (nu, k), and the errors of its imaginary and of its real part."""
        local, added = self.vertex.spectra.self_energy(nu), self.solution.at(nu, k)
        values = local.values[:, :1, 0] + added
        if self.matsubara.rate is None:
            return values, np.zeros(values.shape), np.zeros(values.shape)
        rate = np.hypot(2 * self.vertex.rate, self.misses[1])  # the ladder is at least of second order in F
        change = np.abs(self.rival.at(nu, k) - added)
        # A rival may agree by chance, so each momentum also gets the mean of all.
        typical = np.abs(
            self.rival.at(nu, self.matsubara.mesh.vectors) - self.solution.at(nu, self.matsubara.mesh.vectors)
        )
        of_rival = self.vertex.by_rival * np.hypot(change, self.matsubara.mesh.mean(typical)[:, None])
        error = np.hypot(np.hypot(of_rival, rate * np.abs(added)), self.solution.change * self.matsubara.unit)
        error = np.hypot(error, LadderFit.omitted * np.interp(nu, self.nu, self.omitted)[:, None])
        return values, np.hypot(error, local.imag_error[:, :1, 0]), np.hypot(error, local.real_error[:, :1, 0])

    def spectrum(self, nu: Real, k: Real) -> tuple[Real, Real]:
        """A with axes (nu, k), and its error."""
        site, (sigma, imag_error, real_error) = self.matsubara.site, self.self_energy(nu, k)
        free = site.embedding.zeta(nu, site.mu + self.matsubara.solution.shift, np.zeros((len(nu), 1), complex))[:, :1]
        free = free - self.matsubara.mesh.band.at(k)[:, 0, 0].real

        def a(sigma: Complex) -> Real:
            return np.asarray(-(1 / (free - sigma.real - 1j * np.minimum(sigma.imag, -1e-12))).imag / np.pi)

        return a(sigma), np.hypot(a(sigma - 1j * imag_error) - a(sigma), a(sigma + real_error) - a(sigma))
