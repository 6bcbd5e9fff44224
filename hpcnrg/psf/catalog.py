"""From any local operators to the few PSFs that must be computed, and back.

Operators are expanded in an orthonormal basis of irreducible tensors. A task computes the invariants for
one irrep at each place in the trace, and serves every operator order and spin component that has these
irreps, directly or after a discrete symmetry.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from math import prod

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.model.frame import Frame
from hpcnrg.symmetry import Family, Irrep, LocalSpace, components

Irreps = tuple[Irrep, ...]
_ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Task:
    """For each place in the trace, an irrep and the members of its basis that are needed there."""

    irreps: Irreps
    members: tuple[tuple[int, ...], ...]

    @property
    def name(self) -> str:
        pairs = zip(self.irreps, self.members, strict=True)
        places = (",".join(map(str, irrep)) + "m" + ",".join(map(str, members)) for irrep, members in pairs)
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
    _selected: dict[Task, Real] = field(default_factory=dict, init=False)

    def members(self, place: int) -> set[int]:
        return set(np.nonzero(self.weights)[place + 1].tolist())

    def weights_for(self, task: Task) -> Real:
        """The weights of a task's invariants, flattened."""
        if task not in self._selected:
            self._selected[task] = self.weights[np.ix_(range(len(self.weights)), *task.members)].ravel()
        return self._selected[task]


class Catalog:
    """`spanning` fixes the basis: every operator asked for later must be a combination of their multiplets.

    `equivalences` are orthogonal matrices that extend to discrete symmetries of impurity and chains together.
    They are given in the `frame` of the space, and the operators are not.
    """

    def __init__(
        self, space: LocalSpace, spanning: Iterable[Real], equivalences: Sequence[Real] = (), frame: Frame | None = None
    ) -> None:
        self.symmetry, self._frame = space.symmetry, frame
        self._phases: list[int] = []  # of each operator, as a power of i
        self._maps = [np.eye(space.size), *equivalences]
        self._basis: dict[Irrep, list[Real]] = {}
        self._numbers: dict[bytes, int] = {}
        self._expansions: list[list[dict[Irrep, Real]]] = []
        self._known: dict[tuple[int, ...], list[Term]] = {}
        for _, operator in map(self._in_frame, filter(np.any, spanning)):
            for rotation in self._maps:
                image = rotation @ operator @ rotation.T
                if self._coefficients(image, _ROUND_OFF / 10) is not None:
                    continue
                for family in space.decompose(image):
                    for tensor in family.matrices:
                        self._extend(family.irrep, tensor / np.abs(operator).max())

    def _in_frame(self, operator: Real) -> tuple[int, Real]:
        return self._frame.of_operator(operator) if self._frame else (0, operator)

    def _extend(self, irrep: Irrep, tensor: Real) -> None:
        for member in 2 * self._basis.get(irrep, []):
            tensor = tensor - np.vdot(member, tensor) / len(member) * member
        if np.abs(tensor).max() > _ROUND_OFF:
            leading = tensor.flat[np.argmax(np.abs(tensor) > 1e-6 * np.abs(tensor).max())]
            self._basis.setdefault(irrep, []).append(tensor * np.sign(leading) / np.linalg.norm(tensor[0]))

    def basis(self) -> dict[Irrep, Real]:
        return {irrep: np.array(members) for irrep, members in sorted(self._basis.items())}

    def families(self, task: Task) -> list[Family]:
        pairs = zip(task.irreps, task.members, strict=True)
        return [Family(irrep, np.array([self._basis[irrep][m] for m in members])) for irrep, members in pairs]

    def invariants(self, task: Task) -> int:
        """How many histograms a task has."""
        return len(components(self.symmetry, task.irreps)) * prod(map(len, task.members))

    def _coefficients(self, operator: Real, tolerance: float) -> dict[Irrep, Real] | None:
        """Axes (member, component), or None for an operator outside the basis."""
        scale, rest, found = np.abs(operator).max(), operator.ravel().copy(), {}
        for irrep, members in sorted(self._basis.items()):
            rows = [member.reshape(len(member), -1) for member in members]
            coefficients = np.array([row @ operator.ravel() for row in rows])
            if np.abs(coefficients).max() > 0:
                rest -= sum(c @ row for c, row in zip(coefficients, rows, strict=True))
            if np.abs(coefficients).max() > _ROUND_OFF * scale:
                found[irrep] = np.where(np.abs(coefficients) > _ROUND_OFF * scale, coefficients, 0.0)
        return found if np.abs(rest).max() <= tolerance * scale else None

    def _number(self, operator: Real) -> int:
        """The place in `_expansions` that has the coefficients of the operator's image under each equivalence."""
        key = operator.tobytes()
        if key not in self._numbers:
            phase, operator = self._in_frame(operator)
            images = [self._coefficients(turn @ operator @ turn.T, 1e3 * _ROUND_OFF) for turn in self._maps]
            if None in images:
                raise ValueError("the operator lies outside the catalog's basis")
            self._numbers[key] = len(self._expansions)
            self._phases.append(phase)
            self._expansions.append([image or {} for image in images])
        return self._numbers[key]

    def terms(self, operators: Sequence[Real]) -> list[Term]:
        """The PSF of these operators, in this order. No terms means that it vanishes."""
        key = tuple(map(self._number, operators))
        if key not in self._known:
            images = zip(*(self._expansions[number] for number in key), strict=True)
            sign = (1j ** sum(self._phases[number] for number in key)).real  # an odd power is forbidden by parity
            options = [self._terms(expansions, round(sign)) for expansions in images]
            self._known[key] = min(options, key=lambda terms: [term.irreps for term in terms])
        return self._known[key]

    def _terms(self, expansions: Sequence[dict[Irrep, Real]], sign: int) -> list[Term]:
        terms = []
        for irreps in product(*expansions):
            factors = [expansion[irrep] for expansion, irrep in zip(expansions, irreps, strict=True)]
            couplings = components(self.symmetry, irreps)
            if len(couplings):
                weights = reduce(lambda w, factor: np.tensordot(w, factor, (1, 1)), factors, sign * couplings)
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
