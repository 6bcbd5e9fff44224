"""The groups U(1), Z2 and SU(2), behind the contract that any further group must meet.

An irreducible representation (irrep) of one group is an integer. No irrep occurs twice in a fusion.
"""

from fractions import Fraction
from functools import cache
from math import factorial, prod, sqrt
from typing import Protocol

import numpy as np

from hpcnrg.arrays import Real


class Group(Protocol):
    def dimension(self, a: int) -> int:
        """States in a multiplet."""

    def dual(self, a: int) -> int:
        """The irrep of the adjoint operator."""

    def fuse(self, a: int, b: int) -> range:
        """The irreps in a x b."""

    def recouple(self, a: int, b: int, c: int, total: int, ab: int, bc: int) -> float:
        """The overlap <((a b) ab, c) total | (a, (b c) bc) total>."""

    def swap(self, a: int, b: int, total: int) -> float:
        """The sign <(b a) total | (a b) total>."""

    def clebsch_gordan(self, a: int, b: int, total: int) -> Real:
        """<a m_a; b m_b | total m>, with axes (m_a, m_b, m) and the highest weight first."""


class U1:
    """An additive charge."""

    def dimension(self, a: int) -> int:
        return 1

    def dual(self, a: int) -> int:
        return -a

    def fuse(self, a: int, b: int) -> range:
        return range(a + b, a + b + 1)

    def recouple(self, a: int, b: int, c: int, total: int, ab: int, bc: int) -> float:
        return float(ab == a + b and bc == b + c and total == ab + c)

    def swap(self, a: int, b: int, total: int) -> float:
        return 1.0

    def clebsch_gordan(self, a: int, b: int, total: int) -> Real:
        return np.full((1, 1, 1), float(total == a + b))


class Z2(U1):
    """A parity, 0 or 1."""

    def dual(self, a: int) -> int:
        return a

    def fuse(self, a: int, b: int) -> range:
        return range(a ^ b, (a ^ b) + 1)

    def recouple(self, a: int, b: int, c: int, total: int, ab: int, bc: int) -> float:
        return float(ab == a ^ b and bc == b ^ c and total == ab ^ c)

    def clebsch_gordan(self, a: int, b: int, total: int) -> Real:
        return np.full((1, 1, 1), float(total == a ^ b))


class SU2:
    """Spin or isospin, labelled by 2S, with Condon-Shortley phases."""

    def dimension(self, a: int) -> int:
        return a + 1

    def dual(self, a: int) -> int:
        return a

    def fuse(self, a: int, b: int) -> range:
        return range(abs(a - b), a + b + 1, 2)

    def recouple(self, a: int, b: int, c: int, total: int, ab: int, bc: int) -> float:
        triads = ((a, b, ab), (b, c, bc), (ab, c, total), (a, bc, total))
        if any(z not in self.fuse(x, y) for x, y, z in triads):
            return 0.0
        sign = (-1) ** ((a + b + c + total) // 2)
        return sign * sqrt((ab + 1) * (bc + 1)) * _six_j(a, b, ab, c, total, bc)

    def swap(self, a: int, b: int, total: int) -> float:
        return (-1.0) ** ((a + b - total) // 2)

    def clebsch_gordan(self, a: int, b: int, total: int) -> Real:
        table = np.zeros((a + 1, b + 1, total + 1))
        if total in self.fuse(a, b):
            for i, j in np.ndindex(a + 1, b + 1):
                k = i + j - (a + b - total) // 2
                if 0 <= k <= total:
                    table[i, j, k] = _clebsch_gordan(a, b, total, i, j, k)
        return table


def _triangle(a: int, b: int, c: int) -> Fraction:
    half = (a + b + c) // 2
    return Fraction(factorial(half - a) * factorial(half - b) * factorial(half - c), factorial(half + 1))


@cache
def _six_j(a: int, b: int, c: int, d: int, e: int, f: int) -> float:
    """Racah's formula for {a b c; d e f}, with doubled spins."""
    triads = ((a, b, c), (a, e, f), (d, b, f), (d, e, c))
    lower = [sum(triad) // 2 for triad in triads]
    upper = [(a + b + d + e) // 2, (b + c + e + f) // 2, (a + c + d + f) // 2]
    series = Fraction(0)
    for t in range(max(lower), min(upper) + 1):
        denominator = prod(factorial(t - x) for x in lower) * prod(factorial(x - t) for x in upper)
        series += Fraction((-1) ** t * factorial(t + 1), denominator)
    return float(series) * sqrt(prod(_triangle(*triad) for triad in triads))


def _clebsch_gordan(a: int, b: int, c: int, i: int, j: int, k: int) -> float:
    """Racah's formula; i, j and k count steps down from the highest weights of a, b and c."""
    excess = (a + b - c) // 2
    series = Fraction(0)
    for t in range(excess + 1):
        arguments = (t, excess - t, i - t, b - j - t, a - excess - i + t, j - excess + t)
        if min(arguments) >= 0:
            series += Fraction((-1) ** t, prod(map(factorial, arguments)))
    norm = (c + 1) * _triangle(a, b, c) * prod(map(factorial, (i, a - i, j, b - j, k, c - k)))
    return float(series) * sqrt(norm)
