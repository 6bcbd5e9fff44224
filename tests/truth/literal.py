"""Dense NRG without symmetries, and the nested PSF recursion of Lee, Kugler and von Delft, as printed.

Phys. Rev. X 11, 041007 (2021), Sec. V. Nothing here comes from hpcnrg. Operators may have leading axes, one
for each frequency that they were sliced by.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

LOWER, PARITY = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([1.0, -1.0])
UP, DOWN = np.kron(LOWER, np.eye(2)), np.kron(PARITY, LOWER)


def lagrange(points, x):
    """Cubic weights on the four nearest points, with the grid as the first axis."""
    x = np.clip(x, points[0], points[-1])
    start = np.clip(np.searchsorted(points, x, side="right") - 2, 0, len(points) - 4)
    weights = np.zeros((len(points), *x.shape))
    for t in range(4):
        factors = [(x - points[start + s]) / (points[start + t] - points[start + s]) for s in range(4) if s != t]
        np.put_along_axis(weights, (start + t)[None], np.prod(factors, axis=0)[None], axis=0)
    return weights


@dataclass
class DenseShell:
    energies: np.ndarray
    vectors: np.ndarray
    kept: int
    offset: float
    rho: np.ndarray = None


def dense_nrg(local_hamiltonian, energies, hoppings, kept_counts, temperature):
    shells, offset = [], 0.0
    hamiltonian, fermions, parity = local_hamiltonian, [UP, DOWN], np.kron(PARITY, PARITY)
    for n, kept in enumerate(kept_counts):
        levels, vectors = np.linalg.eigh(hamiltonian)
        offset += levels[0]
        shells.append(DenseShell(levels - levels[0], vectors, kept, offset))
        if n < len(hoppings):
            u = vectors[:, :kept]
            parity = u.T @ parity @ u
            old, fermions = (
                [np.kron(u.T @ f @ u, np.eye(4)) for f in fermions],
                [np.kron(parity, f) for f in (UP, DOWN)],
            )
            hop = hoppings[n] * sum(new.T @ f for new, f in zip(fermions, old, strict=True))
            level = energies[n] * (sum(f.T @ f for f in fermions) - np.eye(4 * kept))
            hamiltonian = np.kron(np.diag(shells[-1].energies[:kept]), np.eye(4)) + hop + hop.T + level
            parity = np.kron(parity, np.kron(PARITY, PARITY))
    weights = [4.0**-n * np.exp(-(s.energies + s.offset - offset) / temperature) for n, s in enumerate(shells)]
    total = sum(w[s.kept :].sum() for w, s in zip(weights, shells, strict=True))
    later = np.zeros((0, 0))
    for shell, w in zip(shells[::-1], weights[::-1], strict=True):
        shell.rho = np.diag(w / total)
        shell.rho[: shell.kept, : shell.kept] = later
        size = len(w) // 4
        later = np.einsum("isjs->ij", (shell.vectors @ shell.rho @ shell.vectors.T).reshape(size, 4, size, 4))
    return shells


def times(left, right):
    """The matrix product, with the leading axes of `left` and then those of `right`."""
    return np.moveaxis(np.tensordot(left, right, (-1, -2)), left.ndim - 2, -2)


def trace(left, right):
    return np.tensordot(left, right, ((-2, -1), (-1, -2)))


class Recursion:
    """Results have each operator's leading axes in turn, and then the new frequencies."""

    def __init__(self, shells, points):
        self.shells, self.points = shells, points

    def _walk(self, start, operators):
        for n in range(start, len(self.shells)):
            shell = self.shells[n]
            if n:
                operators = [np.kron(o, np.eye(4)) for o in operators]
            operators = [shell.vectors.T @ o @ shell.vectors for o in operators]
            sector = {"K": slice(0, shell.kept), "D": slice(shell.kept, None)}
            delta = lagrange(self.points, shell.energies[None, :] - shell.energies[:, None])
            yield n, shell.rho, sector, delta, operators
            operators = [o[..., : shell.kept, : shell.kept] for o in operators]

    def two(self, a, b, start=0):
        total = np.zeros((*a.shape[:-2], *b.shape[:-2], len(self.points)))
        for _, rho, sector, delta, (A, B) in self._walk(start, [a, b]):
            for x, y in ((sector[s] for s in name) for name in ("KD", "DK", "DD")):
                total += trace((rho @ A)[..., x, y], B[..., None, y, x] * delta[:, x, y].swapaxes(1, 2))
        return total

    def three(self, a, b, c, start=0):
        na, nb = a.ndim - 2, b.ndim - 2
        total = np.zeros((*a.shape[:-2], *b.shape[:-2], *c.shape[:-2], *[len(self.points)] * 2))
        for n, rho, sector, delta, (A, B, C) in self._walk(start, [a, b, c]):
            K, D = sector["K"], sector["D"]
            sliced_c = C[..., None, :, :] * delta.swapaxes(1, 2)
            for x, y, z in ((sector[s] for s in name) for name in ("DKK", "DKD", "DDK", "DDD", "KDD")):
                first = (rho @ A)[..., None, x, y] * delta[:, x, y]
                total += np.moveaxis(trace(times(first, B[..., y, z]), sliced_c[..., z, x]), na, -2)
            if 0 < self.shells[n].kept < len(rho):
                total += self.two(A[..., K, K], times(B[..., K, D], sliced_c[..., D, K]), n + 1).swapaxes(-1, -2)
                composite = times(A[..., None, K, D] * delta[:, K, D], B[..., D, K])
                assert composite.ndim == na + nb + 3
                total += np.moveaxis(self.two(composite, C[..., K, K], n + 1), na, -2)
        return total

    def four(self, a, b, c, d):
        total = np.zeros([len(self.points)] * 3)
        sums = lagrange(self.points, self.points[:, None] + self.points[None, :])
        for n, rho, sector, delta, (A, B, C, D_) in self._walk(0, [a, b, c, d]):
            K, D = sector["K"], sector["D"]
            sliced_a, sliced_d, back = A * delta, D_ * delta.swapaxes(1, 2), delta.swapaxes(1, 2)
            for name in [("D", *rest) for rest in product("KD", repeat=3)] + ["KDDD"]:
                w, x, y, z = (sector[s] for s in name)
                left = ((rho @ A * delta)[:, w, x] @ B[x, y])[:, None] * delta[:, w, y]
                total += trace(left, C[y, z] @ sliced_d[:, z, w])
            if not 0 < self.shells[n].kept < len(rho):
                continue
            ab, cd = sliced_a[:, K, D] @ B[D, K], C[K, D] @ sliced_d[:, D, K]
            triple = B[K, D] @ ((C[D, D] @ sliced_d[:, D, K]) * back[:, None, D, K])
            total += np.einsum("bca->abc", self.two(A[K, K], triple, n + 1))  # KKDD
            total += np.einsum("acb->abc", self.two(ab, cd, n + 1))  # KDKD
            triple = ((sliced_a[:, K, D] @ B[D, D])[:, None] * delta[:, K, D]) @ C[D, K]
            total += self.two(triple, D_[K, K], n + 1)  # KDDK
            total += np.einsum("cab->abc", self.three(A[K, K], B[K, K], cd, n + 1))  # KKKD
            bc = (B * delta)[:, K, D] @ C[D, K]
            total += np.einsum("dac,bad->abc", self.three(A[K, K], bc, D_[K, K], n + 1), sums)  # KKDK
            total += self.three(ab, C[K, K], D_[K, K], n + 1)  # KDKK
        return total
