"""Local operators written with fermions and spins. Each remembers its terms, so that an error can name one."""

from collections.abc import Mapping, Sequence
from functools import reduce
from math import prod
from numbers import Complex, Rational

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.errors import InputError
from hpcnrg.model.conserved import Conserved
from hpcnrg.model.flavours import SPINS
from hpcnrg.model.fock import FockSpace
from hpcnrg.model.local import LocalHamiltonian

MAX_STATES = 512
_ROUND_OFF = 1e-13

Factor = tuple[str, bool]  # an elementary operator's name, and whether it is the adjoint
Word = tuple[Factor, ...]


class Operator:
    """A real polynomial in the operators of a `LocalSystem`. Combine with +, -, * and real numbers."""

    __array_ufunc__ = None  # so that a NumPy number on the left defers to us

    def __init__(self, system: "LocalSystem", terms: Mapping[Word, float]) -> None:
        self._system = system
        self._terms = {word: factor for word, factor in terms.items() if factor}

    @property
    def dag(self) -> "Operator":
        """The adjoint."""

        def adjoint(word: Word) -> Word:
            return tuple((name, not dagger and not name.startswith("Sz")) for name, dagger in reversed(word))

        return Operator(self._system, {adjoint(word): factor for word, factor in self._terms.items()})

    @property
    def matrix(self) -> Real:
        """The dense matrix in the occupation-number basis."""
        return sum((f * self._system._matrix(w) for w, f in self._terms.items()), 0 * self._system._matrix(()))

    def _coerce(self, other: "Operator | float") -> "Operator":
        if isinstance(other, Operator):
            if other._system is not self._system:
                raise InputError("these operators belong to different LocalSystems. Take all from one.")
            return other
        if not isinstance(other, Complex) or other.imag or not np.isfinite(complex(other)):
            shown = repr(other) if isinstance(other, Complex) else f"a {type(other).__name__}"
            raise InputError(f"an operator's coefficients must be real, finite numbers, but one is {shown}.")
        return Operator(self._system, {(): float(other.real)})

    def __add__(self, other: "Operator | float") -> "Operator":
        terms = dict(self._terms)
        for word, factor in self._coerce(other)._terms.items():
            terms[word] = terms.get(word, 0.0) + factor
        return Operator(self._system, terms)

    def __mul__(self, other: "Operator | float") -> "Operator":
        terms: dict[Word, float] = {}
        for right, y in self._coerce(other)._terms.items():
            for left, x in self._terms.items():
                terms[left + right] = terms.get(left + right, 0.0) + x * y
        return Operator(self._system, terms)

    def __radd__(self, other: float) -> "Operator":
        return self + other

    def __rmul__(self, other: float) -> "Operator":
        return self * other

    def __truediv__(self, other: float) -> "Operator":
        return self * (1 / other)

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: "Operator | float") -> "Operator":
        return self + -self._coerce(other)

    def __rsub__(self, other: float) -> "Operator":
        return -self + other

    def __repr__(self) -> str:
        return " + ".join(_spell(word, factor) for word, factor in self._terms.items()).replace("+ -", "- ") or "0"


def _spell(word: Word, factor: float) -> str:
    return " ".join([f"{factor:g}", *(name + "^+" * dagger for name, dagger in word)])


class LocalSystem:
    """The degrees of freedom of an impurity: named spin-1/2 fermion orbitals, and named local spins.

    `spins` maps a name to its length, such as {"S": 0.5}.
    """

    def __init__(self, orbitals: Sequence[str], spins: Mapping[str, float] | None = None) -> None:
        if not isinstance(orbitals, Sequence) or not isinstance(spins, Mapping | None):
            raise InputError('give a list of names and a dictionary of spins, as in LocalSystem(["d"], {"S": 0.5}).')
        self._orbitals = [orbitals] if isinstance(orbitals, str) else list(orbitals)
        lengths = dict(spins or {})
        self._names = names = [*self._orbitals, *lengths]
        if not self._orbitals or len(set(names)) < len(names):
            raise InputError(f"a LocalSystem needs at least one orbital, and distinct names, but has {names}.")
        for name, length in lengths.items():
            if not (isinstance(length, Rational | float) and length > 0 and 2 * length % 1 == 0):
                raise InputError(f"spin {name!r} must have length 0.5, 1, 1.5, ..., but has {length!r}.")
        doubled = [round(2 * length) for length in lengths.values()]
        states = 4 ** len(self._orbitals) * prod(s + 1 for s in doubled)
        if states > MAX_STATES:
            raise InputError(
                f"this LocalSystem has {states} states, and the limit is {MAX_STATES}. Use fewer orbitals."
            )
        self._fock = FockSpace(len(self._orbitals), moments=doubled)
        self._elementary: dict[str, Real] = {}
        for name, pair in zip(self._orbitals, self._fock.annihilators, strict=True):
            self._elementary |= {f"c({name},{spin})": matrix for spin, matrix in zip(SPINS, pair, strict=True)}
        for name, z, lowering in zip(lengths, self._fock.moment_z, self._fock.moment_lowering, strict=True):
            self._elementary |= {f"Sz({name})": z, f"S-({name})": lowering}

    def _matrix(self, word: Word) -> Real:
        factors = (self._elementary[name].T if dagger else self._elementary[name] for name, dagger in word)
        return reduce(np.matmul, factors, self._fock.identity)

    def _single(self, name: str) -> Operator:
        return Operator(self, {((name, False),): 1.0})

    def _check_orbital(self, name: str) -> None:
        if name not in self._orbitals:
            raise InputError(f"there is no orbital or spin {name!r}. The LocalSystem has {self._names}.")

    def c(self, orbital: str, spin: str) -> Operator:
        """The annihilator. `spin` is "up" or "dn"."""
        if f"c({orbital},{spin})" not in self._elementary:
            raise InputError(
                f"there is no c({orbital!r}, {spin!r}). Orbitals are {self._orbitals}, spins {list(SPINS)}."
            )
        return self._single(f"c({orbital},{spin})")

    def n(self, orbital: str, spin: str | None = None) -> Operator:
        """The occupation of one spin, or of both."""
        if spin is None:
            return self.n(orbital, "up") + self.n(orbital, "dn")
        return self.c(orbital, spin).dag * self.c(orbital, spin)

    def s_z(self, name: str) -> Operator:
        """S_z of an orbital or a local spin."""
        if f"Sz({name})" in self._elementary:
            return self._single(f"Sz({name})")
        self._check_orbital(name)
        return (self.n(name, "up") - self.n(name, "dn")) / 2

    def s_minus(self, name: str) -> Operator:
        """The lowering operator of an orbital or a local spin."""
        if f"S-({name})" in self._elementary:
            return self._single(f"S-({name})")
        self._check_orbital(name)
        return self.c(name, "dn").dag * self.c(name, "up")

    def exchange(self, first: str, second: str) -> Operator:
        """The scalar product of two spins."""
        flips = self.s_minus(first).dag * self.s_minus(second) + self.s_minus(first) * self.s_minus(second).dag
        return self.s_z(first) * self.s_z(second) + flips / 2


def local_matrix(operator: object, hamiltonian: Operator) -> Real:
    if not isinstance(operator, Operator):
        raise InputError(f"expected an operator of the LocalSystem, but got a {type(operator).__name__}.")
    return hamiltonian._coerce(operator).matrix


def is_fermionic(operator: Operator) -> bool:
    parities = {sum(name.startswith("c(") for name, _ in word) % 2 for word in operator._terms}
    if len(parities) > 1:
        raise InputError(f"the operator {operator!r} mixes fermionic and bosonic terms. Split it in two.")
    return parities == {1}


def _culprit(hamiltonian: Operator, unwanted: Real) -> str | None:
    """The term that has most in common with the unwanted part of a Hamiltonian, if there is such a part."""
    if np.abs(unwanted).max() <= _ROUND_OFF * np.abs(hamiltonian.matrix).max():
        return None

    def blame(word: Word) -> float:
        matrix = hamiltonian._system._matrix(word)
        return np.sign(hamiltonian._terms[word]) * np.vdot(matrix, unwanted) / (np.linalg.norm(matrix) or 1.0)

    word = max(hamiltonian._terms, key=blame)
    return _spell(word, hamiltonian._terms[word])


def _breaking_term(hamiltonian: Operator, matrix: Real, symmetry: str) -> str | None:
    space = Conserved(symmetry).space(hamiltonian._system._fock)
    symmetric = space.expand(space.symmetry.trivial, space.reduce(space.scalar(matrix))).matrices[0, 0]
    return _culprit(hamiltonian, matrix - symmetric)


def local_hamiltonian(hamiltonian: Operator, orbitals: Sequence[str]) -> LocalHamiltonian:
    """With a bath on each of these orbitals."""
    if not isinstance(hamiltonian, Operator):
        raise InputError(
            f"the Hamiltonian must be an operator of a LocalSystem, but is a {type(hamiltonian).__name__}."
        )
    system, matrix = hamiltonian._system, hamiltonian.matrix
    if term := _culprit(hamiltonian, matrix - matrix.T):
        raise InputError(f"the Hamiltonian is not Hermitian: the term {term} lacks its conjugate. Add its .dag.")
    if term := _breaking_term(hamiltonian, matrix, "charge"):
        raise InputError(f"the term {term} changes the charge, which every symmetry here conserves. Remove it.")
    for orbital in orbitals:
        if orbital not in system._orbitals:
            raise InputError(f"the bath cannot couple to {orbital!r}. Choose one of the orbitals {system._orbitals}.")
        if orbitals.count(orbital) > 1:
            raise InputError(f"the orbital {orbital!r} is given twice, and can have one bath only. Merge them.")

    terms = {symmetry: _breaking_term(hamiltonian, matrix, symmetry) for symmetry in ("su2", "abelian")}
    breaks = {symmetry: f"the term {term} breaks it" for symmetry, term in terms.items() if term}.get
    return LocalHamiltonian(system._fock, matrix, tuple(map(system._orbitals.index, orbitals)), matrix, breaks)
