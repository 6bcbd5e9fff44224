"""Susceptibilities, chi = -G_con[O, O], and the fermion-boson function G_con[d_s, d_s^+, n_s']."""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.correlators.evaluate import Leg, few_point, orders
from hpcnrg.correlators.formalism import Formalism
from hpcnrg.correlators.library import Library


def densities(annihilators: Sequence[Real]) -> dict[str, Real]:
    """The charge n_up + n_dn, and the spin S_z = (n_up - n_dn) / 2."""
    numbers = [d.T @ d for d in annihilators]
    spin = {"spin": (numbers[0] - numbers[1]) / 2} if len(numbers) == 2 else {}
    return {"charge": np.sum(numbers, axis=0), **spin}


def susceptibility_requests(operator: Real) -> Iterator[Sequence[Real]]:
    return orders([[operator, np.eye(len(operator))]] * 2)


def susceptibility(library: Library, formalism: Formalism, operator: Real, omega: Array) -> Complex:
    """In the Keldysh formalism, the retarded one."""
    legs = [Leg([operator], sign * omega[:, None], fermionic=False) for sign in (1, -1)]
    return -few_point(library, formalism, legs)[:, 0, -1, 0]


def fermion_boson_requests(d: Real, other: Real) -> Iterator[Sequence[Real]]:
    return orders([[d], [d.T], [other.T @ other, np.eye(len(d))]])


def fermion_boson(library: Library, formalism: Formalism, d: Real, other: Real, omega: Array, nu: Array) -> Complex:
    """At (nu, -nu - omega, omega), with axes (omega, nu, k1, k2, k3). n_s' has the width of two fermions."""
    omega, nu = omega[:, None], nu[None, :]
    legs = [Leg([d], nu), Leg([d.T], -nu - omega), Leg([other.T @ other], omega, fermionic=False, width=2)]
    return few_point(library, formalism, legs)
