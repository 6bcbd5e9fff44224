"""The operators that the equations of motion of several legs leave: nested commutators with H_int.

q_1 = [d, H_int] or its adjoint,   q_12 = {d_2, q_1},   q_123 = [d_3, q_12],   q_1234 = {d_4, q_123}
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations, product

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.model import ROUND_OFF, LocalHamiltonian

Fermion = tuple[int, bool]  # a flavour, and whether the operator is the creator


def composite(local: LocalHamiltonian, legs: tuple[Fermion, ...]) -> Real:
    return _of_few(local, legs) if len(legs) < 3 else _nested(local, legs)


def _nested(local: LocalHamiltonian, legs: tuple[Fermion, ...]) -> Real:
    flavour, creates = legs[-1]
    d = local.annihilators[flavour]
    if len(legs) == 1:
        q = d @ local.interaction - local.interaction @ d
        found = q.T if creates else q
    else:
        outer, inner = d.T if creates else d, composite(local, legs[:-1])
        found = outer @ inner - inner @ outer if len(legs) == 3 else outer @ inner + inner @ outer
    return _without_round_off(local, found)


_of_few = lru_cache(maxsize=256)(_nested)


def irreducible_composite(local: LocalHamiltonian, legs: tuple[Fermion, ...]) -> Real:
    """Without the part of q_123 that is one of the d, which Dyson's equation cancels.

    Nothing is left of it unless H_int has three of the d beside another operator.
    """
    found = composite(local, legs)
    if len(legs) == 3:
        for operator in (x for d in local.annihilators for x in (d, d.T)):
            found = found - np.vdot(operator, found) / np.vdot(operator, operator) * operator
    return _without_round_off(local, found)


def all_composites(local: LocalHamiltonian) -> Iterator[Real]:
    """Those of two and three legs that a vertex can need."""
    for count in (2, 3):
        for creates in sorted(set(combinations((False, True, False, True), count))):
            for flavours in product(range(len(local.annihilators)), repeat=count):
                yield irreducible_composite(local, tuple(zip(flavours, creates, strict=True)))


def _without_round_off(local: LocalHamiltonian, operator: Real) -> Real:
    return np.where(np.abs(operator) > 10 * ROUND_OFF * np.abs(local.interaction).max(), operator, 0.0)
