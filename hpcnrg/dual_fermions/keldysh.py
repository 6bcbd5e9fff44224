"""The same ladder at real frequencies. F, P and G~ are Keldysh matrices, and dnu / (2 pi i) replaces T:

    Sigma~^R(nu) = Sigma~_12 = -int domega / (2 pi i) mean_q V[1, b, c, 2](nu, nu) G~_bc(k + q, nu + omega)

Near an instability, 1 - F P would magnify every error of F. So the soft boson is taken out first, as in the boson
exchange of Krien et al., Phys. Rev. B 100, 155149. With F = F' + lambda c lambda, exactly:

    F_lattice = F'_lattice + lambda_q D^-1 lambda_q
    lambda_q  = (1 - F' P)^-1 lambda        D = 1/c - lambda P lambda_q

F' has no soft pole. D is one bosonic function, which is given its static value from the Matsubara axis, and its Keldysh
part by the fluctuation-dissipation theorem.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy

from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.correlators import Arrays, RealRule
from hpcnrg.dual_fermions.iteration import FixedPoint, SafePoint, fixed_point, mixed
from hpcnrg.dual_fermions.local import MULTIPLICITIES, LocalProblem
from hpcnrg.dual_fermions.matsubara import DualSolution, dressed
from hpcnrg.lattice.mesh import Mesh
from hpcnrg.parallel.comm import Comm
from hpcnrg.spectra.propagator import from_retarded

_NODES, _RIDGE_STEP = 2.0, 1.6  # the resolution of the vertex around the Fermi edges, and its spacing in T elsewhere
_LOG_STEP, _STEP = 1.3, 2.5  # of omega: in its logarithm near zero, and further out in units of T
_INNER_ITERATIONS, _INNER_MEMORY = 60, 8


@dataclass(frozen=True)
class Axes:
    """The positive transfer frequencies with their weights, and a rule in nu for each."""

    omega: Real
    weights: Real
    rules: list[RealRule]

    @classmethod
    def of(cls, temperature: float, scale: float, distance: float, fineness: float) -> "Axes":
        """The trapezoidal rule in u. The soft boson's width is about T times its `distance` from the pole."""
        least, bend = temperature * min(max(distance, 1e-5), 0.1), scale / 2
        step = min(_STEP * temperature, scale / 12)
        omega = np.append(0.0, np.geomspace(least / 100, 2 * scale, 4000))
        u = fineness * (np.arcsinh(omega / least) / _LOG_STEP + np.arcsinh(omega / bend) * bend / step)
        omega = np.interp(np.arange(0.5, u[-1]), u, omega)
        density = fineness * (1 / (_LOG_STEP * np.hypot(omega, least)) + bend / (step * np.hypot(omega, bend)))
        # F has a ridge along nu' = nu, a few T wide however large nu, which the nodes must resolve.
        spacings = min(_RIDGE_STEP * temperature, scale / 16) * (1 + omega / scale) / fineness
        rules = [RealRule.of(w, temperature, scale, fineness * _NODES, x) for w, x in zip(omega, spacings, strict=True)]
        return cls(omega, 1 / density, rules)


def static_inverse(solution: DualSolution, channel: int) -> Real:
    """D at omega = 0 for each q, from the Matsubara axis."""
    ladder, box = solution.ladder, solution.ladder.box
    rest = box.F[0][channel] - np.outer(box.coupling, box.coupling) / box.inverse
    bubbles = ladder.bubble(ladder.mesh.on_sites(solution.propagator), 0)
    loops = [box.coupling * P @ np.linalg.solve(np.eye(len(P)) - rest * P, box.coupling) for P in bubbles]
    return np.real(box.inverse - np.array(loops))


def _bosonic(retarded: complex, omega: float, temperature: float) -> Complex:
    """The Keldysh matrix of 1/c or of D."""
    return np.array([[0, retarded], [np.conj(retarded), 2j * np.imag(retarded) / np.tanh(omega / (2 * temperature))]])


def _as_matrix(F: Complex) -> Complex:
    """From the axes (nu, nu', pair, pair)."""
    return F.swapaxes(1, 2).reshape(4 * len(F), -1)


def _summed(FP: Array, right: Array) -> Array:
    """(1 - F P)^-1 right. Single precision halves the time, and without the soft pole it loses nothing."""
    matrix = -FP.astype(np.complex64)
    matrix[np.diag_indices(len(matrix))] += 1
    factors = scipy.linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
    return np.asarray(scipy.linalg.lu_solve(factors, right.astype(np.complex64), overwrite_b=True, check_finite=False))


def _times_bubble(matrix: Complex, P: Complex) -> Complex:
    """P has a block for each nu."""
    return np.asarray(matrix.reshape(len(matrix), -1, 4).swapaxes(0, 1) @ P).swapaxes(0, 1).reshape(matrix.shape)


def _diagonal(left: Array, right: Array) -> Complex:
    """The blocks nu' = nu of a product."""
    return np.asarray(left.reshape(-1, 4, len(right)) @ right.reshape(len(right), -1, 4).swapaxes(0, 1))


@dataclass(frozen=True)
class RealLadder:
    """`planes` are those of `LocalProblem.planes` on the `axes`. zeta and g are given at `nu`, where Sigma~ is found.

    The `matsubara` solution lends its mesh, mu and D. Functions have the axes (nu, wedge).
    """

    site: LocalProblem
    matsubara: DualSolution
    axes: Axes
    planes: list[Arrays]
    nu: Real
    zeta: Complex
    g: Complex

    def solve(self, name: str, start: Complex, unit: float, tolerance: float, limit: int) -> tuple[Complex, FixedPoint]:
        """Collective. V changes little with G~, since D(0) is fixed. So each V serves until Sigma~ fits it."""

        def renewed(x: Real, safe_point: SafePoint) -> Real:
            exchange = self._exchange(self._on_sites(unit * self._unpacked(x)), safe_point)
            tried, residuals = [], []
            for _ in range(_INNER_ITERATIONS):
                found = self._self_energy(self._on_sites(unit * self._unpacked(x)), exchange) / unit
                tried.append(x)
                residuals.append(found.view(float).ravel() - x)
                del tried[:-_INNER_MEMORY], residuals[:-_INNER_MEMORY]
                x = self._comm.from_root(partial(mixed, np.array(tried), np.array(residuals), 0.5))
                safe_point()
                if self._comm.broadcast(np.abs(residuals[-1]).max() < tolerance / 3):
                    break
            return x

        x = np.ascontiguousarray(start / unit).view(float).ravel()
        found = fixed_point(self.matsubara.ladder.steps, name, renewed, x, tolerance, limit, 1.0)
        return unit * self._unpacked(found.x), found

    def omitted(self, dual: Complex, safe_point: SafePoint) -> Complex:
        """Collective. As `DualSolution.omitted`."""
        total, g = np.zeros(len(self.nu), complex), scipy.interpolate.CubicSpline(self.nu, self.g)
        for omega, of_retarded, of_advanced in self._exchange(self._on_sites(dual), safe_point):
            retarded = g(np.clip(self.nu + omega, *self.nu[[0, -1]]))
            total += of_retarded[:, 0] * retarded + of_advanced[:, 0] * retarded.conj()
        return self._comm.sum(total)

    def _unpacked(self, x: Real) -> Complex:
        return x.view(complex).reshape(len(self.nu), -1)

    @property
    def _comm(self) -> Comm:
        return self.matsubara.ladder.steps.comm

    @property
    def _mesh(self) -> Mesh:
        return self.matsubara.ladder.mesh

    @property
    def _temperature(self) -> float:
        return self.site.embedding.temperature

    def _on_sites(self, dual: Complex) -> Callable[[Real], Complex]:
        """The retarded G~_r, as a function of the frequency. It is zero beyond `nu`."""
        bare = 1 / (self.zeta[:, None] + self.matsubara.shift - self._mesh.energies) - self.g[:, None]
        spline = scipy.interpolate.CubicSpline(self.nu, self._mesh.on_sites(dressed(bare, dual)))
        return lambda nu: spline(np.clip(nu, *self.nu[[0, -1]])) * (np.abs(nu) <= self.nu[-1])[:, None]

    def _keldysh(self, retarded: Complex, nu: Real) -> Complex:
        return from_retarded(retarded[..., None, None], nu[:, None], self._temperature, 2)

    def _bubble(self, G_r: Callable[[Real], Complex], index: int) -> Complex:
        """P[q, nu, (c, d), (a, b)] = int dnu / (2 pi i) mean_k G~_da(k, nu) G~_bc(k + q, nu + omega), by node."""
        rule, omega = self.axes.rules[index], self.axes.omega[index]
        first, second = (self._keldysh(G_r(nu), nu) for nu in (rule.fine, rule.fine + omega))
        products = np.einsum("nrda,nrbc->ncdabr", first, second).reshape(len(rule.fine), -1)
        gathered = (rule.gathering * rule.weights) @ products.view(float)
        on_sites = gathered.view(complex).reshape(len(rule.nodes), 4, 4, -1) / (2j * np.pi)
        return np.moveaxis(self._mesh.on_momenta(on_sites), -1, 0)

    @cached_property
    def _static(self) -> Real:
        return static_inverse(self.matsubara, self.site.soft_channel)

    def _ladders(self, P: Complex, index: int, lacks: Real) -> Complex:
        """Collective. V_charge / 2 + 3 V_spin / 2 at nu' = nu, with axes (q, nu, pair, pair).

        `lacks` is what D lacks of its static value. The first plane, which is next to zero, fills it in.
        """
        plane, omega, V = self.planes[index], self.axes.omega[index], np.zeros(P.shape, complex)
        vertices, soft = list(map(_as_matrix, plane["F"])), self.site.soft_channel
        left, right = plane["coupling"][0].reshape(-1, 2), plane["coupling"][1].reshape(-1, 2).T
        inverse = plane["inverse"].item()
        c = np.linalg.inv(_bosonic(inverse, omega, self._temperature))
        rest = vertices[soft] - left @ c @ right
        rest_and_left, bare_boson = np.hstack([rest, left]), _diagonal(left @ c, right)
        # What D gains at zero fades as the local susceptibility does, so that it stays causal.
        bare = -1 / max(abs(self.site.interaction), 1e-12)
        fading = (inverse - bare) / (self.planes[0]["inverse"].item() - bare).real
        for q in range(self._comm.rank, len(P), self._comm.size):
            for channel, F in enumerate(vertices):
                FP = _times_bubble(F, P[q])
                if channel != soft:
                    V[q] += MULTIPLICITIES[channel] * _diagonal(FP, _summed(FP, F) - F / 2)
                    continue
                rest_P, right_P = _times_bubble(rest, P[q]), _times_bubble(right, P[q])
                both = _summed(rest_P, rest_and_left)
                rest_lattice, left_q = both[:, :-2], both[:, -2:]
                right_q, D = right + right_P @ rest_lattice, inverse - (right_P @ left_q)[0, 1]
                if index == 0:
                    lacks[q] = self._static[q] - D.real
                boson = np.linalg.inv(_bosonic(D + fading * lacks[q], omega, self._temperature))
                of_rest = _diagonal(rest_P, rest_lattice) - _diagonal(FP, F) / 2
                V[q] += MULTIPLICITIES[soft] * (of_rest + _diagonal(left_q @ boson, right_q) - bare_boson)
        return self._comm.sum(V)

    def _exchange(self, G_r: Callable[[Real], Complex], safe_point: SafePoint) -> list[tuple[float, Complex, Complex]]:
        """Collective. For this rank's omega of both signs, the factors of G~^R_r and of G~^A_r at nu + omega."""
        found, lacks = [], np.zeros(len(self._mesh.energies))
        for index, (omega, weight) in enumerate(zip(self.axes.omega, self.axes.weights, strict=True)):
            V = self._ladders(self._bubble(G_r, index), index, lacks)
            safe_point()
            if index % self._comm.size != self._comm.rank:
                continue
            V = self._mesh.on_sites(np.moveaxis(V, 0, -1)).reshape(-1, 2, 2, 2, 2, len(V))
            # V[a, b, c, d](nu + omega; -omega) = (-1)^(1 + a + b + c + d) V[b, a, d, c](nu; omega)*
            mirrored = V[:, :, 0, 1, :].conj() * np.array([[1, -1], [-1, 1]])[:, :, None]
            for w, at_nodes, nu in ((omega, V[:, 0, :, :, 1], self.nu), (-omega, mirrored, self.nu - omega)):
                values = -weight / (2j * np.pi) * self.axes.rules[index].interpolated(at_nodes, nu)
                tanh = np.tanh((self.nu + w) / (2 * self._temperature))[:, None]
                # G = [[0, G^A], [G^R, tanh (G^R - G^A)]]
                found.append((w, values[:, 1, 0] + tanh * values[:, 1, 1], values[:, 0, 1] - tanh * values[:, 1, 1]))
        return found

    def _self_energy(self, G_r: Callable[[Real], Complex], exchange: list[tuple[float, Complex, Complex]]) -> Complex:
        """Collective."""
        total: Array = np.zeros((len(self.nu), len(self._mesh.energies)), complex)
        for omega, of_retarded, of_advanced in exchange:
            retarded = G_r(self.nu + omega)
            total += of_retarded * retarded + of_advanced * retarded.conj()
        # The first order: int dnu' / (2 pi i) F_charge[1, 2, c, d](nu, nu'; 0) G~_dc(nu'), on the site r = 0
        rule = self.axes.rules[0]
        local = self._keldysh(G_r(rule.fine)[:, :1], rule.fine)[:, 0].swapaxes(1, 2).reshape(-1, 4)
        F, inside = self.planes[0]["F"][0, :, :, 1], (rule.gathering * rule.weights) @ local
        # F has a ridge along nu' = nu. So its limit at large nu' is taken from the end that is further from nu.
        limits = np.where(rule.nodes[:, None] < 0, F[:, -1], F[:, 0])
        at_nodes = (np.einsum("nms,ms->n", F, inside) + limits @ (rule.tails @ local)) / (2j * np.pi)
        first_order = rule.interpolated(at_nodes, self.nu)
        at_infinity = first_order[[0, -1]].real.mean()
        decaying = self._mesh.on_momenta(self._comm.sum(total)) + (first_order - at_infinity)[:, None]
        return np.ascontiguousarray(at_infinity + self._retarded_part @ decaying)

    @cached_property
    def _retarded_part(self) -> Complex:
        """f(nu) / 2 + P int dx f(x) / (2 pi i (x - nu)), which leaves a retarded function as it is.

        The iteration would amplify any other part that the sums leave. The principal value takes every other point.
        """
        places = np.arange(len(self.nu))
        distances = np.where((places[:, None] - places) % 2, self.nu - self.nu[:, None], np.inf)
        return np.asarray(np.eye(len(places)) / 2 + 2 * np.gradient(self.nu) / distances / (2j * np.pi))
