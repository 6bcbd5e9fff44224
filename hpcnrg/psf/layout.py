"""The plan of one shell: which blocks an operator has, and which ones meet in a lift or a product.

It follows from the sectors alone. States are numbered through all sectors, and the blocks of an operator are numbered
in the order of `Layout.pairs`.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Integers, Real
from hpcnrg.kernels.batch import Rectangles, extents
from hpcnrg.nrg.shell import Sector, Sectors
from hpcnrg.symmetry import Irrep, Symmetry

States = Integers  # a range of states in each sector: its first and its end
_PLANS = 8  # of each kind that a shell remembers. One sweep needs no more


def active_rows(sector: Sector, tolerance: float) -> int:
    """How many of a sector's lowest multiplets act as state 1 of the trace."""
    assert sector.weights is not None
    heavy = np.flatnonzero(np.abs(sector.weights) > tolerance)
    return int(heavy[-1]) + 1 if len(heavy) else 0


class Pairs(NamedTuple):
    """The sectors of each block. `numbers[bra]` lists the blocks of a row, and is padded with -1."""

    bra: Integers
    ket: Integers
    numbers: Integers

    def find(self, bra: Integers, ket: Integers) -> Integers:
        """The numbers of these blocks, or -1."""
        candidates = self.numbers[bra]
        found = np.append(self.ket, -2)[candidates] == ket[..., None]
        return np.where(found, candidates, -1).max(axis=-1)

    def rectangles(self, rows: States, columns: States) -> Rectangles:
        return np.concatenate([rows.take(self.bra, 0), columns.take(self.ket, 0)], axis=1)


class Links(NamedTuple):
    """Each lifts the block `old` to the block `new`, from the segment `row` of its bra to the `column` of its ket."""

    new: Integers
    old: Integers
    row: Integers
    column: Integers
    factors: Real

    def where(self, chosen: Integers) -> "Links":
        return Links(self.new[chosen], self.old[chosen], self.row[chosen], self.column[chosen], self.factors[chosen])


class Paths(NamedTuple):
    """Each adds the product of the blocks `left` and `right` to the block `result`."""

    result: Integers
    left: Integers
    right: Integers
    factors: Real


class Layout:
    """`cold` are the kept states with thermal weight, `hot` the discarded ones, and `active` both.

    `segments[sector, place]` has the site's multiplet, the old sector, and the first and the end of the product
    states, which are numbered as the eigenstates are. It is padded with -1. Shell 0 is its own `previous`.
    """

    def __init__(self, sectors: Sectors, previous: "Layout | None", symmetry: Symmetry, tolerance: float) -> None:
        self.symmetry, self.previous, self.irreps = symmetry, previous or self, list(sectors)
        self.numbers, self._labels = {q: n for n, q in enumerate(sectors)}, np.array(self.irreps)
        self.dimensions = np.array(list(map(symmetry.dimension, sectors)))
        size, kept, active = np.array([(len(s), s.kept, active_rows(s, tolerance)) for s in sectors.values()]).T
        start = np.cumsum(size) - size

        def span(first: Integers, end: Integers) -> States:
            return np.stack([start + first, start + np.maximum(first, end)], axis=1)

        self.all, self.kept, self.discarded = span(0 * size, size), span(0 * size, kept), span(kept, size)
        self.active, self.cold = span(0 * size, active), span(0 * size, np.minimum(active, kept))
        self.hot, self.inactive = span(kept, active), span(active, size)
        self.discards = bool(np.any(kept < size))
        self.segments, self._sites = self._segments(sectors, start)
        self.pairs, self.links = cache(self._pairs), lru_cache(_PLANS)(self._links)

    def _segments(self, sectors: Sectors, starts: Integers) -> tuple[Integers, Integers]:
        sites: dict[tuple[Irrep, int], int] = {}
        table = np.full((len(sectors), max(1, *(len(s.segments) for s in sectors.values())), 4), -1)
        for n, (sector, start) in enumerate(zip(sectors.values(), starts.tolist(), strict=True)):
            runs = sector.segments or [(self.symmetry.trivial, 0, self.irreps[n], 0, len(sector))]
            table[n, : len(runs)] = [
                (sites.setdefault((site, m), len(sites)), self.previous.numbers[old], start + a, start + b)
                for site, m, old, a, b in runs
            ]
        return table, np.array([site for site, _ in sites])

    def _pairs(self, irrep: Irrep) -> Pairs:
        known = self.numbers
        kets = [[known[ket] for ket in self.symmetry.neighbours(bra, irrep) if ket in known] for bra in self.irreps]
        counts = np.array(list(map(len, kets)))
        places = np.arange(max(1, counts.max()))
        numbers = np.where(places < counts[:, None], (np.cumsum(counts) - counts)[:, None] + places, -1)
        return Pairs(np.repeat(np.arange(len(kets)), counts), np.array([k for row in kets for k in row], int), numbers)

    def _links(self, irrep: Irrep) -> Links:
        """An operator on the old states connects the segments that have the same multiplet of the site."""
        pairs, labels = self.pairs(irrep), self._labels
        rows, columns = self.segments[pairs.bra], self.segments[pairs.ket]
        new, row, column = np.nonzero((rows[:, :, None, 0] == columns[:, None, :, 0]) & (rows[:, :, None, 0] >= 0))
        site, old_bra, old_ket = rows[new, row, 0], rows[new, row, 1], columns[new, column, 1]
        old, old_labels = self.previous.pairs(irrep).find(old_bra, old_ket), self.previous._labels
        bra, ket = labels[pairs.bra[new]], labels[pairs.ket[new]]  # the factors are `Symmetry.lift_factor`
        factors = self._recouplings(self._sites[site], old_labels[old_ket], irrep, bra, ket, old_labels[old_bra])
        return Links(new, old, row, column, factors).where(np.flatnonzero((old >= 0) & (factors != 0)))

    def paths(self, left: Irrep, right: Irrep, result: Irrep) -> Paths:
        """(A B)^k_13 = sum_2 f A_12 B_23, with f = R(3, B, A; 1; 2, k) of docs/symmetry.md."""
        outer, inner, labels = self.pairs(left), self.pairs(right), self._labels
        first, place = np.nonzero(inner.numbers[outer.ket] >= 0)
        one, two = outer.bra[first], outer.ket[first]
        second = inner.numbers[two, place]
        three = inner.ket[second]
        found = self.pairs(result).find(one, three)
        factors = self._recouplings(labels[three], right, left, labels[one], labels[two], result)
        chosen = np.flatnonzero((found >= 0) & (factors != 0))
        return Paths(found[chosen], first[chosen], second[chosen], factors[chosen])

    def lift_costs(self, rectangles: Rectangles, irrep: Irrep) -> Real:
        """Multiplications per label. The first product is block diagonal in about four states of the site."""
        (rows, columns), sizes = extents(rectangles), np.diff(self.all)[self.pairs(irrep).bra, 0]
        return np.minimum(rows, columns) * sizes * (np.maximum(rows, columns) + 0.35 * sizes)

    def trace_factors(self, irrep: Irrep) -> Real:
        """For each block, f in tr(A_q B_q^T) = sum_12 f A_12 B_12."""
        return self.dimensions[self.pairs(irrep).bra] / self.symmetry.dimension(irrep)

    def _recouplings(self, *irreps: Integers | Irrep) -> Real:
        """`Symmetry.recouple` for lists of irreps. Where the blocks exist, an abelian group gives 1."""
        labels = np.stack(np.broadcast_arrays(*irreps), axis=2)
        factors = np.ones(len(labels))
        for g, group in enumerate(self.symmetry.groups):
            if group.dimension(1) > 1:
                factors *= list(map(_recoupling(self.symmetry, g), *labels[:, g].T.tolist()))
        return factors


@cache
def _recoupling(symmetry: Symmetry, group: int) -> Callable[..., float]:
    return cache(symmetry.groups[group].recouple)
