"""How the flavours of a site make up the lattice's propagator, without order and with Neel's.

Without order, each spin sees the lattice on its own. With Neel order, spin up on the sublattice B has the Sigma of spin
down on A. So both spins of the impurity are the two sites of one doubled cell, whose "orbitals" are the flavours.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Array, Complex, Real, diagonal
from hpcnrg.errors import InputError
from hpcnrg.lattice.bands import Bands
from hpcnrg.lattice.lattice import Lattice, propagators

_AS_STRONG = 0.99  # of the strongest hopping


class Cell(NamedTuple):
    """A lattice whose orbitals are these flavours."""

    lattice: Lattice
    flavours: list[int]


@dataclass(frozen=True, eq=False)
class Nested(Lattice):
    """The doubled cell of one band that hops only between the sublattices. Both `densities` are that band's.

    With a and b for zeta on the two sites, counted from the band's centre: G_A = b G(z) / z, where z^2 = a b.
    """

    def roots(self, zeta: Complex) -> tuple[Complex, Complex, Complex]:
        """a, b and z. Two square roots keep z in the half plane of a and b."""
        a, b = (zeta - self.levels).T
        return a, b, np.sqrt(a) * np.sqrt(b)

    def plain_local(self, zeta: Complex) -> Complex:
        a, b, z = self.roots(zeta)
        return np.transpose(np.array([b, a]) * self.densities[0].transform(z + self.levels[0]) / z)

    def log_determinant(self, zeta: Complex) -> Real:
        """That of a cell is (z - eps) (z + eps)."""
        return super().log_determinant(self.roots(zeta)[2][:, None] + self.levels)


def neel_vector(lattice: Lattice) -> Real:
    """Q, in units of 2 pi. The strongest hoppings must all lead from one sublattice to the other."""
    if lattice.bands is None:
        if not lattice.densities[0].symmetric:
            raise InputError(
                'lattice.order = "neel" needs a bipartite lattice, whose density of states is symmetric about zero. '
                "This one is not. Give the hoppings in a Wannier file, or remove the key."
            )
        return np.array([0.5])
    bands = lattice.bands
    strengths = np.linalg.norm(bands.matrices, axis=(1, 2)) * bands.vectors.any(axis=1)
    strongest = bands.vectors[strengths >= _AS_STRONG * strengths.max()]
    parities = (
        product((0, 1), repeat=bands.dimension) if lattice.keys["kind"] == "wannier" else [(1,) * bands.dimension]
    )
    if not (possible := [parity for parity in parities if (strongest @ parity % 2).all()]):
        raise InputError(
            'lattice.order = "neel" needs a bipartite lattice, but its strongest hoppings do not all lead from one '
            "sublattice to another. Weaken those within a sublattice, or remove the key."
        )
    return np.array(max(possible, key=lambda parity: strengths**2 @ (bands.vectors @ parity % 2))) / 2


def cells_of(lattice: Lattice, ordering: Real | None, rough: bool = False) -> list[Cell]:
    """`ordering` is Q. `rough` is for a `lattice` that is another's rival."""
    orbitals = len(lattice.levels)
    if ordering is None:
        return [Cell(lattice, list(range(spin, 2 * len(lattice.elements.pairs), 2))) for spin in (0, 1)]
    lattice.require_diagonal('lattice.order = "neel"')
    if not lattice.densities:
        assert lattice.bands is not None
        return [Cell(lattice.with_mixing(_doubled(lattice.bands, ordering)), list(range(2 * orbitals)))]
    first = lattice.densities.index
    cells = {a: _of_band(lattice, a, ordering, rough) for a in set(map(first, lattice.densities))}
    return [Cell(cells[first(density)], [2 * a, 2 * a + 1]) for a, density in enumerate(lattice.densities)]


def _doubled(bands: Bands, ordering: Real) -> Bands:
    same, other = np.eye(2), np.eye(2)[::-1]
    crosses = np.rint(2 * bands.vectors @ ordering) % 2 == 1
    matrices = [np.kron(matrix, other if odd else same) for matrix, odd in zip(bands.matrices, crosses, strict=True)]
    return Bands(bands.vectors, np.array(matrices))


def _of_band(lattice: Lattice, orbital: int, ordering: Real, rough: bool) -> Lattice:
    doubled = lattice.bands and _doubled(lattice.bands.of_orbital(orbital), ordering)
    if doubled and doubled.matrices[doubled.vectors.any(axis=1), 0, 0].any():
        cell = lattice.with_mixing(doubled)
        return cell.rival if rough else cell
    return Nested([lattice.densities[orbital]] * 2, doubled, lattice.points, lattice.keys, None, lattice.resolution)


def of_each(cells: Sequence[Cell], function: Callable[..., Array], *zetas: Complex) -> list[Array]:
    """function(lattice, its part of each zeta), for zetas with axes (z, flavour). Equal cells are computed once."""
    known: dict[tuple[Lattice, bytes], Array] = {}
    found = []
    for lattice, flavours in cells:
        own = [zeta[:, flavours] for zeta in zetas]
        if (key := (lattice, np.array(own).tobytes())) not in known:
            known[key] = function(lattice, *own)
        found.append(known[key])
    return found


def by_flavour(cells: Sequence[Cell], function: Callable[[Lattice, Complex], Complex], zeta: Complex) -> Complex:
    values = np.empty(zeta.shape, complex)
    for cell, own in zip(cells, of_each(cells, function, zeta), strict=True):
        values[:, cell.flavours] = own
    return values


def at_momenta(here: Complex, there: Complex | None, zeta: Complex) -> Complex:
    """G_k with axes (z, k, flavour), from H(k), and with Neel order from H(k + Q). It is unfolded to the whole zone.

    1 / G = [[mean - H(k), half], [half, mean - H(k + Q)]], with the mean and half the difference of both spins' zeta
    """
    if there is None:
        spins = [[diagonal(propagators(here, x)) for x in zeta[:, spin::2]] for spin in (0, 1)]
        return np.stack(spins, axis=-1).reshape(len(zeta), len(here), -1)
    found = []
    for up, down in zip(zeta[:, ::2], zeta[:, 1::2], strict=True):
        half = np.broadcast_to(np.diag(up - down) / 2, here.shape)
        both = propagators(np.block([[here, -half], [-half, there]]), np.tile((up + down) / 2, 2))
        found.append(np.repeat(diagonal(both)[:, : len(up)], 2, axis=1))
    return np.array(found)
