"""The amputated coupling of an electron to a density O = sum_f o_f n_f, by the symmetric estimator:

    Lambda = o + G_con[q_12, O] + G_con[a_1, a_2, O]

It is the change of -1/G in a field that couples to O.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcnrg.arrays import Array, Real
from hpcnrg.correlators import Formalism, Frequencies, Leg, Library, evaluate
from hpcnrg.model import LocalHamiltonian
from hpcnrg.vertex.estimators import Component


def _component(local: LocalHamiltonian, flavour: int) -> Component:
    return Component("symmetric", local, ((flavour,),) * 4, {})


def coupling_requests(local: LocalHamiltonian, flavour: int, density: Real) -> Iterator[Sequence[Real]]:
    component, identity = _component(local, flavour), local.fock.identity
    yield from evaluate.orders([component.operators((0,)), component.operators((1,)), [density, identity]])
    yield from evaluate.orders([[*component.operators((0, 1)), identity], [density, identity]])


def bare_coupling(local: LocalHamiltonian, flavour: int, density: Real, indices: int) -> Real:
    """o in [d, O] = o d. Axes (k_1, k_2, k of O): it has 1 / sqrt(2) where these, from 1, have an even sum."""
    d = local.annihilators[flavour]
    shape = np.ones((1, 1, 1)) if indices == 1 else np.indices((2, 2, 2)).sum(axis=0) % 2 / np.sqrt(2)
    return np.asarray(np.vdot(d, d @ density - density @ d) / np.vdot(d, d) * shape)


def couplings(
    library: Library, formalism: Formalism, local: LocalHamiltonian, flavour: int, density: Real, plane: Frequencies
) -> list[Array]:
    """Lambda for the legs (1, 2) of a "ph" plane, and for (3, 4). Axes (nu, k, k, k of O)."""
    component, k, found = _component(local, flavour), formalism.indices, []
    (legs,) = component.legs(library, formalism, [plane])
    for pair in ((0, 1), (2, 3)):
        (fused,) = component.fused(pair, [legs], k)
        source = Leg([density], -fused.frequency, fermionic=False, width=2)
        of_composite = evaluate.few_point(library, formalism, [fused, source]).reshape(-1, k, k, k)
        of_legs = evaluate.few_point(library, formalism, [legs[pair[0]], legs[pair[1]], source]).reshape(-1, k, k, k)
        # Lambda = o + G_con[q_12, O] + G_con[a_1, a_2, O]
        found.append(bare_coupling(local, flavour, density, k) + (of_composite + of_legs))
    return found


def pair_creator(local: LocalHamiltonian) -> Real:
    """O = sum_a d_a,up^+ d_a,dn^+"""
    d = local.annihilators
    return np.asarray(sum(up.T @ down.T for up, down in zip(d[::2], d[1::2], strict=True)))


def _of_pair(local: LocalHamiltonian, orbital: int) -> Component:
    up, down = (2 * orbital,), (2 * orbital + 1,)
    return Component("symmetric", local, (up, up, down, down), {})


def pair_coupling_requests(local: LocalHamiltonian, orbital: int) -> Iterator[Sequence[Real]]:
    component, creator = _of_pair(local, orbital), pair_creator(local)
    yield from evaluate.orders([component.operators((0,)), component.operators((2,)), [creator]])
    yield from evaluate.orders([component.operators((0, 2)), [creator]])


def pair_coupling(
    library: Library, formalism: Formalism, local: LocalHamiltonian, orbital: int, plane: Frequencies
) -> Array:
    """Lambda to the `pair_creator`, for the legs (1, 3) of a Matsubara "pp" plane. The legs (2, 4) have the same."""
    component = _of_pair(local, orbital)
    (legs,) = component.legs(library, formalism, [plane])
    (fused,) = component.fused((0, 2), [legs], 1)
    source = Leg([pair_creator(local)], -fused.frequency, fermionic=False, width=2)
    of_composite = evaluate.few_point(library, formalism, [fused, source]).ravel()
    of_legs = evaluate.few_point(library, formalism, [legs[0], legs[2], source]).ravel()
    # Lambda = 1 + G[q_13, O] - G[a_1, a_3, O]
    return np.asarray(1 + of_composite - of_legs)
