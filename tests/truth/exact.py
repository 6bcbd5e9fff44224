"""Exact diagonalization of short chains, and correlators from unbinned Lehmann sums. Nothing here is from hpcnrg."""

import json
from functools import reduce
from itertools import combinations, permutations, product
from pathlib import Path

import numpy as np

REFERENCE = json.loads((Path(__file__).parent / "exact.json").read_text())


def number(pairs):
    """The reference file's [re, im]."""
    return np.array(pairs) @ [1, 1j]


def fermions(count):
    lower, parity = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([1.0, -1.0])
    return [reduce(np.kron, [parity] * i + [lower] + [np.eye(2)] * (count - i - 1)) for i in range(count)]


def chain_hamiltonian(modes, energies, hoppings):
    """`modes[0]` is the impurity's. One spin."""
    hops = sum(t * a.T @ b for t, a, b in zip(hoppings, modes, modes[1:], strict=False)) + 0 * modes[0]
    return hops + hops.T + sum(e * c.T @ c for e, c in zip(energies, modes[1:], strict=True))


def sign(order, fermionic):
    return (-1) ** sum(i > j for i, j in combinations([i for i in order if fermionic[i]], 2))


class Exact:
    def __init__(self, hamiltonian, T):
        self.T = T
        levels, self.vectors = np.linalg.eigh(hamiltonian)
        self.ground, self.energies = levels[0], levels - levels[0]
        self.rho = np.exp(-self.energies / T) / np.exp(-self.energies / T).sum()

    def rotate(self, operator):
        return self.vectors.T @ operator @ self.vectors

    def mean(self, operator):
        return self.rho @ np.diag(self.rotate(operator))

    def lehmann(self, operators, factors):
        """sum rho_1 O_12 f_1(E_21) O_23 f_2(E_31) ... O_l1, for operators in the eigenbasis."""
        gaps = self.energies[None, :] - self.energies[:, None]
        chain = np.diag(self.rho)
        for operator, factor in zip(operators, factors, strict=False):
            chain = (chain @ operator) * factor(gaps)
        return np.trace(chain @ operators[-1])

    def matsubara(self, operators, multiples, fermionic=(True,) * 4):
        """At multiples of pi T, from the time integral itself.

        Each order's integral over the ordered times is a corner block of one matrix exponential (Van Loan, 1978),
        so vanishing frequencies and degenerate levels need no special case.
        """
        from scipy.linalg import expm
        from scipy.sparse.csgraph import connected_components

        operators, size, count = list(map(self.rotate, operators)), len(self.energies), len(operators)
        total = 0.0
        for rest in permutations(range(count - 1)):
            order = (*rest, count - 1)
            sums = np.append(0, np.cumsum([multiples[i] for i in rest]))
            blocks = np.diag(np.concatenate([1j * np.pi * s - self.energies / self.T for s in sums]))
            for place, i in enumerate(rest):
                blocks[place * size : (place + 1) * size, (place + 1) * size : (place + 2) * size] = (
                    operators[i] / self.T
                )
            whole, (parts, labels) = np.zeros_like(blocks), connected_components(np.abs(blocks) > 1e-12)
            for block in (np.ix_(labels == part, labels == part) for part in range(parts)):
                whole[block] = expm(blocks[block])
            corner = whole[:size, -size:]
            total += sign(order, fermionic) * np.trace(corner @ operators[-1])
        return (-1) ** (count - 1) * total * self.rho[0]

    def real(self, operators, omega, gamma, fermionic=(True,) * 4, widths=None):
        """The zero-temperature correlator and the Keldysh one, by Eqs. (5) and (12) of the paper."""
        operators, count = list(map(self.rotate, operators)), len(operators)
        widths = gamma * np.array(widths or [1] * count)
        time_ordered, keldysh = 0.0, np.zeros((2,) * count, complex)
        for order in permutations(range(count)):
            w, g = np.array(omega)[list(order)], widths[list(order)]
            for place in range(count):
                factors = [
                    (lambda e, i=i, w=w, g=g: 1 / (-w[: i + 1].sum() + e + 1j * g[: i + 1].sum()))
                    if i < place
                    else (lambda e, i=i, w=w, g=g: 1 / (-w[i + 1 :].sum() - e + 1j * g[i + 1 :].sum()))
                    for i in range(count - 1)
                ]
                value = sign(order, fermionic) * self.lehmann([operators[i] for i in order], factors)
                time_ordered += value * (place == 0)
                for k in product((1, 2), repeat=count):
                    if k[order[place]] == 2:
                        keldysh[tuple(np.array(k) - 1)] += (-1) ** sum(k[i] for i in order[:place]) * value
        return time_ordered, keldysh * 2 ** (1 - count / 2)


class Anderson(Exact):
    def __init__(self, U, eps_d, T, field=0.0, hoppings=(), energies=()):
        modes = fermions(2 + 2 * len(energies))
        self.d = modes[:2]
        up, down = (d.T @ d for d in self.d)
        self.hamiltonian = eps_d * (up + down) - field / 2 * (up - down) + U * up @ down
        self.hamiltonian += sum(chain_hamiltonian(modes[s::2], energies, hoppings) for s in (0, 1))
        super().__init__(self.hamiltonian, T)

    def g(self, spin, multiple):
        return self.matsubara([self.d[spin], self.d[spin].T], [multiple])

    def g4(self, s, t, multiples):
        return self.matsubara([self.d[s], self.d[s].T, self.d[t], self.d[t].T], multiples)

    def vertex(self, s, t, multiples):
        w1, w2, w3, w4 = multiples
        g = self.g(s, w1), self.g(s, -w2), self.g(t, w3), self.g(t, -w4)
        disconnected = ((s == t) * (w1 + w4 == 0) - (w1 + w2 == 0)) * g[0] * g[2] / self.T
        return (self.g4(s, t, multiples) - disconnected) / np.prod(g)


def as_input(model, **tables):
    """A model of the reference file, as the input of a run."""
    keys = {key: model[key] for key in model if key not in ("hoppings", "energies")}
    if "U_p" in keys:
        keys["kind"] = "anderson-core-hole"
    bath = {"kind": "chain", **{key: model[key] for key in model if key not in keys}}
    return {"model": keys, "bath": bath if "hoppings" in bath else {"kind": "none"}, **tables}
