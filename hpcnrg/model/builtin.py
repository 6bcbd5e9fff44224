"""The built-in local Hamiltonians. docs/input.md has their formulas."""

from collections.abc import Callable, Sequence
from itertools import combinations, permutations

import numpy as np

from hpcnrg.model.fock import FockSpace
from hpcnrg.model.local import LocalHamiltonian


def anderson(U: float, eps_d: float, field: float = 0.0, U_p: float | None = None) -> LocalHamiltonian:
    """With `U_p`, the model has a core hole."""
    fock = FockSpace(1, core_hole=U_p is not None)
    up, down = (d.T @ d for d in fock.annihilators[0])
    correlations = U * (up - fock.identity / 2) @ (down - fock.identity / 2)
    matrix = (eps_d + U / 2) * (up + down) - field / 2 * (up - down) + correlations
    matrix -= (U_p or 0.0) * (up + down) @ fock.fill_hole.T @ fock.fill_hole
    return LocalHamiltonian(fock, matrix, (0,), correlations, _breaks_su2(_of_field(field)))


def mahan(level: float, U_p: float) -> LocalHamiltonian:
    """Spinless. The impurity is the band's local orbital c, at energy `level`, and the chain is the rest."""
    fock = FockSpace(1, spins=1, core_hole=True)
    ((c,),) = fock.annihilators
    matrix = level * c.T @ c - U_p * c.T @ c @ fock.fill_hole.T @ fock.fill_hole
    return LocalHamiltonian(fock, matrix, (0,), 0 * matrix, _breaks_su2('the "mahan" model has no spin'), in_band=True)


def kanamori(
    U: float,
    U_prime: float,
    J: float,
    eps_d: Sequence[float],
    terms: str = "full",
    field: float = 0.0,
    U_p: float | None = None,
) -> LocalHamiltonian:
    """With `U_p`, the model has a core hole, which attracts all orbitals alike."""
    fock = FockSpace(len(eps_d), core_hole=U_p is not None)
    d = fock.annihilators
    n = np.array([[x.T @ x for x in spins] for spins in d])
    correlations = U * np.sum(n[:, 0] @ n[:, 1], axis=0)
    for a, b in combinations(range(len(d)), 2):
        correlations += (U_prime - J) * (n[a, 0] @ n[b, 0] + n[a, 1] @ n[b, 1])
    for a, b in permutations(range(len(d)), 2):
        correlations += U_prime * n[a, 0] @ n[b, 1]
        if terms != "density":  # the spin flip
            correlations -= J * d[a][0].T @ d[a][1] @ d[b][1].T @ d[b][0]
        if terms == "full":  # the pair hopping
            correlations += J * d[a][0].T @ d[a][1].T @ d[b][1] @ d[b][0]
    matrix = correlations + np.tensordot(np.add.outer(eps_d, [-field / 2, field / 2]), n)
    matrix -= (U_p or 0.0) * n.sum(axis=(0, 1)) @ fock.fill_hole.T @ fock.fill_hole
    ising = 'model.terms = "density" breaks the spin symmetry' if terms == "density" and J and len(d) > 1 else None
    return LocalHamiltonian(fock, matrix, tuple(range(len(d))), correlations, _breaks_su2(_of_field(field) or ising))


def kondo(J: Sequence[float], spin: float, levels: Sequence[float], field: float = 0.0) -> LocalHamiltonian:
    """sum_a J_a S . s_a - field S_z. Each orbital is the local one of a band, and has its mean energy."""
    fock = FockSpace(len(levels), moments=[round(2 * spin)])
    (z,) = fock.moment_z
    correlations, matrix = 0 * z, -field * z
    for (up, down), exchange, strength, level in zip(fock.annihilators, fock.exchanges(), J, levels, strict=True):
        correlations += strength * exchange
        matrix += level * (up.T @ up + down.T @ down)
    coupled, breaks = tuple(range(len(levels))), _breaks_su2(_of_field(field))
    return LocalHamiltonian(fock, matrix + correlations, coupled, correlations, breaks, spin_only=True)


def _of_field(field: float) -> str | None:
    return f"model.field = {field:g} breaks the spin symmetry" if field else None


def _breaks_su2(cause: str | None) -> Callable[[str], str | None]:
    return {"su2": cause}.get
