"""Exact diagonalization of several orbitals with a bath level each. Nothing here is from hpcnrg."""

from functools import cache, reduce
from itertools import permutations, product
from operator import mul

import numpy as np

from tests.truth.exact import Exact, fermions, sign


def times(*factors):
    """For matrices and for symbols."""
    return reduce(np.matmul if isinstance(factors[0], np.ndarray) else mul, factors)


def dagger(x):
    return x.T if isinstance(x, np.ndarray) else x.dag


def kanamori(d, U, U_prime, J, flip=1, pair=1):
    """For d[orbital][spin]."""
    c = [list(map(dagger, spins)) for spins in d]
    n = [[times(x, y) for x, y in zip(*both, strict=True)] for both in zip(c, d, strict=True)]
    total = sum(U * times(up, down) for up, down in n)
    for a, b in permutations(range(len(d)), 2):
        total = total + U_prime * times(n[a][0], n[b][1])
        total = total + (U_prime - J) / 2 * (times(n[a][0], n[b][0]) + times(n[a][1], n[b][1]))
        total = total - flip * J * times(c[a][0], d[a][1], c[b][1], d[b][0])
        total = total + pair * J * times(c[a][0], c[a][1], d[b][1], d[b][0])
    return total


class Orbitals(Exact):
    """H = d^+ levels d + interaction(d) + baths. Flavour 2 a + s is spin s of orbital a.

    `baths` has (energy, coupling) or None for each orbital.
    """

    def __init__(self, levels, interaction, baths, T):
        count = len(baths)
        modes = fermions(2 * count + 2 * sum(bath is not None for bath in baths))
        self.d, others = modes[: 2 * count], iter(modes[2 * count :])
        self.levels, self.baths = np.array(levels, float), baths
        hamiltonian = interaction([self.d[2 * a : 2 * a + 2] for a in range(count)])
        hamiltonian = hamiltonian + sum(h * self.d[f].T @ self.d[g] for (f, g), h in np.ndenumerate(self.levels) if h)
        for f, d in enumerate(self.d):
            if bath := baths[f // 2]:
                c = next(others)
                hamiltonian += bath[0] * c.T @ c + bath[1] * (c.T @ d + d.T @ c)
        super().__init__(hamiltonian, T)
        self.rotated = np.array([self.rotate(d) for d in self.d])
        self.g = cache(self._g)

    def _g(self, multiple):
        gaps = self.energies[None, :] - self.energies[:, None]
        kernel = np.add.outer(self.rho, self.rho) / (1j * np.pi * self.T * multiple - gaps)
        return np.tensordot(self.rotated * kernel, self.rotated, ((1, 2), (1, 2)))

    def sigma(self, multiple):
        z = 1j * np.pi * self.T * multiple
        baths = np.repeat([bath[1] ** 2 / (z - bath[0]) if bath else 0 for bath in self.baths], 2)
        return np.diag(z - baths) - self.levels - np.linalg.inv(self.g(multiple))

    def g4(self, flavours, multiples):
        """G[d, d^+, d, d^+] for a list of flavours on each leg, by Eq. (46) of Kugler, Lee and von Delft (2021)."""
        operators = [self.rotated[f].swapaxes(1, 2) if j % 2 else self.rotated[f] for j, f in enumerate(flavours)]
        rows = self.rho > 1e-9
        gaps, total = self.energies[None, :] - self.energies[rows, None], 0.0
        z = 1j * np.pi * self.T * np.array(multiples)

        @cache
        def left(a, b, power):
            return _times(self.rho[rows, None] * operators[a][:, rows] / (z[a] - gaps) ** power, operators[b])

        @cache
        def right(d, c, power):
            return _times(operators[d].swapaxes(1, 2)[:, rows] / (-z[d] - gaps) ** power, operators[c].swapaxes(1, 2))

        for order in permutations(range(4)):
            a, b, c, d = order
            two = z[a] + z[b] - gaps
            resonant = np.abs(two) < 1e-7
            terms = [(1, np.where(resonant, -1 / (2 * self.T), 1 / np.where(resonant, 1, two)), 1)]
            terms += [(2, resonant / -2, 1), (1, resonant / -2, 2)] if resonant.any() else []
            for first, middle, last in terms:
                values = np.tensordot(left(a, b, first) * middle, right(d, c, last), ((2, 3), (2, 3))).swapaxes(2, 3)
                total = total + sign(order, (True,) * 4) * values.transpose(np.argsort(order))
        return total

    def connected(self, flavours, multiples):
        w1, w2, w3, w4 = multiples

        def g(multiple, first, second):
            return self.g(multiple)[np.ix_(flavours[first], flavours[second])]

        exchange = (w1 + w4 == 0) * np.einsum("ad,cb->abcd", g(w1, 0, 3), g(w3, 2, 1))
        direct = (w1 + w2 == 0) * np.einsum("ab,cd->abcd", g(w1, 0, 1), g(w3, 2, 3))
        return self.g4(flavours, multiples) - (exchange - direct) / self.T

    def vertex(self, flavours, multiples):
        """G must not lead out of any leg's flavours."""
        legs = [np.linalg.inv(self.g((-1) ** j * multiples[j])[np.ix_(f, f)]) for j, f in enumerate(flavours)]
        return np.einsum("Aa,bB,Cc,dD,abcd->ABCD", *legs, self.connected(flavours, multiples))

    def chi(self, first, second, m):
        """<first; second> at the bosonic index m."""
        first, second = (self.rotate(o) - self.mean(o) * np.eye(len(o)) for o in (first, second))
        poles = self.energies[None, :] - self.energies[:, None] - 2j * np.pi * self.T * m
        resonant = np.abs(poles) < 1e-7
        changes = np.subtract.outer(self.rho, self.rho) / np.where(resonant, 1, poles)
        return np.sum(first * second.T * np.where(resonant, self.rho[:, None] / self.T, changes))


def _times(left, right):
    """Every product of a complex matrix of one stack with a real one of the other."""
    return np.array([[x.real @ y + 1j * (x.imag @ y) for y in right] for x in left])


def spin_flavours(name, orbitals):
    """For a name such as up_dn or up_dn_dn_dn, the flavours on each leg."""
    spins = [("up", "dn").index(word) for word in name.split("_")]
    spins = spins if len(spins) == 4 else np.repeat(spins, 2)
    return [[2 * a + s for a in range(orbitals)] for s in spins]


def ph_points(result):
    """Each index (m, n, n') of a result, with its four frequencies in units of pi T."""
    grids = (enumerate(2 * result[f"matsubara/{name}"] + (name == "n")) for name in "mnn")
    for (i, omega), (j, nu), (k, prime) in product(*grids):
        yield (i, j, k), (nu, -nu - omega, prime + omega, -prime)
