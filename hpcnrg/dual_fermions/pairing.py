"""The linearized gap equation for singlets that are even in frequency (Otsuki et al., Phys. Rev. B 90, 235132):

    lambda phi_k(nu) = -T sum_nu' mean_k' Gamma(k' - k; nu, nu') |G~_k'(nu')|^2 phi_k'(nu')
    Gamma = F_up_dn + (Phi_charge - 3 Phi_spin) / 2        Phi_r = (1 - F_r P)^-1 F_r - F_r

Each has the "ph" frequencies (nu, -nu') at the transfer nu' - nu. Superconductivity sets in at lambda = 1.
"""

from typing import NamedTuple

import numpy as np
import scipy

from hpcnrg.arrays import Array, Real
from hpcnrg.dual_fermions.iteration import SafePoint
from hpcnrg.dual_fermions.matsubara import DualSolution
from hpcnrg.lattice.mesh import Mesh

_EXCHANGED = (1 / 2, -3 / 2)


class Pairing(NamedTuple):
    """`gap` is phi at pi T on the whole mesh. Its largest value is 1."""

    eigenvalue: float
    gap: Real


def pairing_vertex(solution: DualSolution, safe_point: SafePoint) -> Real:
    """Collective. Gamma(nu, nu') + Gamma(nu, -nu') for positive nu and nu', with axes (nu, nu', q)."""
    ladder, size = solution.ladder, solution.ladder.box.size
    G_r, gamma = ladder.mesh.on_sites(solution.propagator), np.zeros((size, size, len(ladder.mesh.energies)))
    positive = np.abs(2 * np.arange(-size, size) + 1) // 2
    for m, momenta in ladder.my_units(safe_point):
        P, (charge, spin) = ladder.bubble(G_r, m)[momenta], ladder.box.F[m]
        whole = (charge - spin) / 2 + np.zeros((len(P), 1, 1))
        for factor, F in zip(_EXCHANGED, (charge, spin), strict=True):
            whole = whole + factor * (np.linalg.solve(np.eye(len(F)) - F * P[:, None, :], F[None]) - F)
        # -nu' is the mirror image of nu in this plane. -omega gives the conjugate, at -nu and -nu'.
        values = np.einsum("qaa->aq", whole[:, :, ::-1]).real * (0.5 if m == 0 else 1.0)
        np.add.at(gamma, (positive[: len(values), None], positive[m:, None], momenta), values)
    return ladder.steps.comm.sum(gamma)


def characters(mesh: Mesh) -> dict[str, list[tuple[Array, int]]]:
    """For each kind of gap, point symmetries with its sign under them. A d-wave changes sign when x and y swap."""
    unit = np.eye(len(mesh.shape), dtype=int)
    found = {"singlet": [(unit, 1), (-unit, 1)], "s": [(turn, 1) for turn in mesh.symmetries]}
    in_plane = [turn for turn in mesh.symmetries if len(turn) > 1 and np.abs(turn[:2, :2]).sum() == 2]
    if sum(turn[0, 0] == 0 for turn in in_plane) >= 4:
        found["d"] = [(turn, 1 if turn[0, 0] else -1) for turn in in_plane]
    return found


def leading_pairing(solution: DualSolution, gamma: Real, kind: str) -> Pairing:
    mesh, box = solution.ladder.mesh, solution.ladder.box
    root = np.sqrt(box.temperature) * mesh.whole(np.abs(solution.propagator[box.size :]))  # makes the kernel symmetric
    on_sites = mesh.whole(mesh.on_sites((gamma + gamma.swapaxes(0, 1)) / 2).real)
    images = [(mesh.images(turn), sign) for turn, sign in characters(mesh)[kind]]

    def projected(x: Real) -> Real:
        return np.mean([sign * x.reshape(box.size, -1)[:, image] for image, sign in images], axis=0).reshape(root.shape)

    def gap(x: Real) -> Real:
        source = scipy.fft.ifftn(root * projected(x), mesh.shape).real
        return np.asarray(-scipy.fft.fftn(np.einsum("ab...,b...->a...", on_sites, source), mesh.shape).real)

    start = projected(np.random.default_rng(0).random(root.size)).ravel()
    if not np.abs(gap(start)).max() > 0:
        return Pairing(0.0, np.zeros(mesh.shape))
    kernel = scipy.sparse.linalg.LinearOperator((root.size,) * 2, lambda x: (root * gap(x)).ravel(), dtype=float)
    (eigenvalue,), vector = scipy.sparse.linalg.eigsh(kernel, 1, which="LA", v0=start, tol=1e-9)
    lowest = gap(vector[:, 0])[0]
    peak = lowest.flat[np.argmax(np.abs(lowest) > (1 - 1e-6) * np.abs(lowest).max())]
    return Pairing(float(eigenvalue), lowest / (peak or 1.0))
