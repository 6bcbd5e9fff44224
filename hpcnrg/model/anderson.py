"""The built-in models.

H = eps_d (n_up + n_dn) - field/2 (n_up - n_dn) + U n_up n_dn - U_p (n_up + n_dn) p p^+ + bath
"""

from dataclasses import dataclass

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.model.fock import FockSpace
from hpcnrg.model.impurity import Impurity


@dataclass(frozen=True, eq=False)
class Model:
    """An impurity with the operators that the outputs need. Lists run over spin, up first.

    `interaction` is H_int, written as U (n_up - 1/2)(n_dn - 1/2). `hartree_shift` is the part of the
    self-energy that this moves into the one-particle energy. `emitters` are the T = d p^+ of a core-hole
    model. `spanning` spans all operators that any output may ask for.
    """

    impurity: Impurity
    annihilators: list[Real]
    interaction: Real
    hartree_shift: float
    emitters: list[Real]
    spanning: list[Real]


def anderson(
    U: float,
    eps_d: float,
    field: float,
    symmetry: str,
    U_p: float | None = None,
    symmetric_bath: bool = False,
    spin_dependent_bath: bool = False,
) -> Model:
    """With `U_p`, the model has a core hole."""
    fock = FockSpace(1, core_hole=U_p is not None)
    up, down = fock.annihilators[0]
    one = fock.identity
    n_up, n_down = fock.number(0), fock.number(1)
    correlation = (n_up - one / 2) @ (n_down - one / 2)
    hamiltonian = (eps_d + U / 2) * (n_up + n_down) - field / 2 * (n_up - n_down) + U * correlation
    hamiltonian -= (U_p or 0.0) * (n_up + n_down) @ fock.fill_hole.T @ fock.fill_hole

    equivalences = []
    if symmetric_bath and not spin_dependent_bath and U_p is None and eps_d == -U / 2:
        # Particle-hole, as a half turn of the charge pseudospin. It leaves the spin, and so a field, alone.
        pair = up @ down
        equivalences.append(pair - pair.T + (n_up - n_down) @ (n_up - n_down))
    if symmetry == "abelian" and field == 0 and not spin_dependent_bath:
        flip = one - (up - down).T @ (up - down)
        equivalences += [flip] + [flip @ other for other in equivalences]

    fermions = [up, down, (n_down - one / 2) @ up, (n_up - one / 2) @ down]
    emitters = [] if U_p is None else [up @ fock.fill_hole, down @ fock.fill_hole]
    spanning = [one, n_up, n_down]
    spanning += [x for o in (*fermions, up.T @ down, up @ down, *emitters) for x in (o, o.T)]
    impurity = fock.impurity(hamiltonian, symmetry, equivalences=equivalences)
    return Model(impurity, [up, down], U * correlation, U / 2, emitters, spanning)


def mahan(level: float, U_p: float) -> Model:
    """Spinless. The impurity is the band's local orbital c, at energy `level`, and the chain is the rest."""
    fock = FockSpace(1, flavours=1, core_hole=True)
    c, number = fock.annihilators[0][0], fock.number(0)
    hamiltonian = level * number - U_p * number @ fock.fill_hole.T @ fock.fill_hole
    emitter = c @ fock.fill_hole
    spanning = [fock.identity, number, c, c.T, emitter, emitter.T]
    return Model(fock.impurity(hamiltonian, "spinless"), [c], np.zeros_like(c), 0.0, [emitter], spanning)
