"""From any local operators to the few PSFs that must be computed, and back.

Operators are expanded in an orthonormal basis of irreducible tensors. A task computes the invariants for
one irrep at each place in the trace, and serves every operator order and spin component that has these
irreps, directly or after a discrete symmetry.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from math import prod

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.model.impurity import Impurity
from hpcnrg.symmetry.invariants import components
from hpcnrg.symmetry.space import Family
from hpcnrg.symmetry.symmetry import Irrep

Irreps = tuple[Irrep, ...]
_ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Task:
    """For each place in the trace, an irrep and the members of its basis that are needed there."""

    irreps: Irreps
    members: tuple[tuple[int, ...], ...]

    @property
    def name(self) -> str:
        places = (
            ",".join(map(str, irrep)) + "m" + ",".join(map(str, members))
            for irrep, members in zip(self.irreps, self.members, strict=True)
        )
        return f"{len(self.irreps)}p_" + "_".join(places)

    @classmethod
    def from_name(cls, name: str) -> "Task":
        places = [[tuple(map(int, part.split(","))) for part in place.split("m")] for place in name.split("_")[1:]]
        return cls(tuple(place[0] for place in places), tuple(place[1] for place in places))

    def covers(self, other: "Task") -> bool:
        pairs = zip(self.members, other.members, strict=True)
        return self.irreps == other.irreps and all(set(mine) >= set(theirs) for mine, theirs in pairs)


@dataclass(frozen=True, eq=False)
class Term:
    """One task's part in a PSF. `weights` has axes (channel, basis member at each place...)."""

    irreps: Irreps
    weights: Real

    def members(self, place: int) -> set[int]:
        return set(np.nonzero(self.weights)[place + 1].tolist())

    def weights_for(self, task: Task) -> Real:
        """The weights of a task's invariants, flattened."""
        return self.weights[np.ix_(range(len(self.weights)), *task.members)].ravel()


class Catalog:
    """`spanning` fixes the basis: every operator asked for later must be a combination of their multiplets."""

    def __init__(self, impurity: Impurity, spanning: Iterable[Real]) -> None:
        self.impurity = impurity
        self._maps = [np.eye(impurity.space.size), *impurity.equivalences]
        self._basis: dict[Irrep, list[Real]] = {}
        self._expansions: dict[bytes, list[dict[Irrep, Real]]] = {}
        self._known: dict[bytes, list[Term]] = {}
        for operator in filter(np.any, spanning):
            for rotation in self._maps:
                for family in impurity.space.decompose(rotation @ operator @ rotation.T):
                    for tensor in family.matrices:
                        self._extend(family.irrep, tensor / np.abs(operator).max())

    def _extend(self, irrep: Irrep, tensor: Real) -> None:
        for member in 2 * self._basis.get(irrep, []):
            tensor = tensor - np.vdot(member, tensor) / len(member) * member
        if np.abs(tensor).max() > _ROUND_OFF:
            leading = tensor.flat[np.argmax(np.abs(tensor) > 1e-6 * np.abs(tensor).max())]
            self._basis.setdefault(irrep, []).append(tensor * np.sign(leading) / np.linalg.norm(tensor[0]))

    def basis(self) -> dict[Irrep, Real]:
        return {irrep: np.array(members) for irrep, members in sorted(self._basis.items())}

    def families(self, task: Task) -> list[Family]:
        return [
            Family(irrep, np.array([self._basis[irrep][m] for m in members]))
            for irrep, members in zip(task.irreps, task.members, strict=True)
        ]

    def invariants(self, task: Task) -> int:
        """How many histograms a task has."""
        return len(components(self.impurity.symmetry, task.irreps)) * prod(map(len, task.members))

    def _expand(self, operator: Real) -> list[dict[Irrep, Real]]:
        """For each discrete symmetry, the coefficients (member, component) of the operator's image."""
        key = operator.tobytes()
        if key not in self._expansions:
            scale, basis = np.abs(operator).max(), self.basis()
            self._expansions[key] = []
            for rotation in self._maps:
                image = rotation @ operator @ rotation.T
                found = {irrep: np.tensordot(members, image) for irrep, members in basis.items()}
                rebuilt = sum(np.tensordot(c, basis[irrep]) for irrep, c in found.items())
                if np.abs(rebuilt - image).max() > 1e3 * _ROUND_OFF * scale:
                    raise ValueError("the operator lies outside the catalog's basis")
                cleaned = {irrep: np.where(np.abs(c) > _ROUND_OFF * scale, c, 0.0) for irrep, c in found.items()}
                self._expansions[key].append({irrep: c for irrep, c in cleaned.items() if c.any()})
        return self._expansions[key]

    def terms(self, operators: Sequence[Real]) -> list[Term]:
        """The PSF of these operators, in this order. No terms means that it vanishes."""
        key = b"".join(operator.tobytes() for operator in operators)
        if key not in self._known:
            images = zip(*(self._expand(operator) for operator in operators), strict=True)
            options = [self._terms(expansions) for expansions in images]
            self._known[key] = min(options, key=lambda terms: [term.irreps for term in terms])
        return self._known[key]

    def _terms(self, expansions: Sequence[dict[Irrep, Real]]) -> list[Term]:
        terms = []
        for irreps in product(*expansions):
            factors = [expansion[irrep] for expansion, irrep in zip(expansions, irreps, strict=True)]
            couplings = components(self.impurity.symmetry, irreps)
            if len(couplings):
                weights = reduce(lambda w, factor: np.tensordot(w, factor, (1, 1)), factors, couplings)
                weights[np.abs(weights) < _ROUND_OFF * np.prod([np.abs(f).max() for f in factors])] = 0.0
                if weights.any():
                    terms.append(Term(irreps, weights))
        return terms

    def tasks(self, requests: Iterable[Sequence[Real]]) -> list[Task]:
        """The fewest tasks that serve all these operator orders."""
        needed: dict[Irreps, list[set[int]]] = {}
        for operators in requests:
            for term in self.terms(operators):
                for place, members in enumerate(needed.setdefault(term.irreps, [set() for _ in operators])):
                    members |= term.members(place)
        return [Task(irreps, tuple(tuple(sorted(m)) for m in needed[irreps])) for irreps in sorted(needed)]
