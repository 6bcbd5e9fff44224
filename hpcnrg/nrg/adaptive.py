"""The cut of an adaptive shell: the one with the smallest sum of its error and the price of its states.

The next hopping t lowers a state k by t^2 sum_j |f_kj|^2 / (E_j - E_k + t), with f the site last added. A cut takes
the discarded j out of that sum. With s_k for this loss, and w_k for the impurity's spectral weight on state k,

    error = sum_(k kept) w_k |s_k - <s>| / (E_k + t)  +  2 sum_(k discarded) w_k (t / E_k)^2  +  <s> / 2t

<.> and w are taken in the states that later shells make the ground state of, with Boltzmann weights at temperature t.
The error is small in a gap of the spectrum, and large where a cut passes through a Hubbard band.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.constants import StatesFit
from hpcnrg.nrg.sites import Addition
from hpcnrg.nrg.truncation import Truncation, lowest_cut
from hpcnrg.parallel.comm import SERIAL, Comm
from hpcnrg.symmetry import Blocks, Irrep, Symmetry

_FEWEST = 0.3  # of the count
_CANDIDATES = 48
# Errors fall and costs rise with about this power of the states. At this many states, a shell that matters has
# this error, and at that price it keeps two thirds of the count.
_POWER, _STATES, _ERROR = 2.5, 300.0, 1e-4
_STATES_PER_MULTIPLET = 3.0
_SURCHARGE = 2.9  # for each further orbital, on the price of the states that it needs for the same error


class Candidates(NamedTuple):
    """The states below a shell's highest cut, and the creation operators of the impurity and the last site on them.

    The ranks of `comm` each have some blocks of these.
    """

    symmetry: Symmetry
    energies: Mapping[Irrep, Real]
    impurity: Sequence[Blocks]
    site: Sequence[Blocks]
    site_orbitals: int
    highest_cut: float
    first_beyond: float  # the lowest energy above that cut
    comm: Comm = SERIAL

    def best_cut(self, truncation: Truncation, following: Addition) -> float:
        levels, held = truncation.ladder(self.symmetry, self.energies)
        gaps = truncation.resolved_gaps(levels)
        gaps = gaps[(held[gaps] >= _FEWEST * truncation.count) & (levels[gaps + 1] >= lowest_cut(following))]
        if not len(gaps):
            return self.highest_cut
        runs = np.array_split(gaps, min(_CANDIDATES, len(gaps)))
        widest = np.array([run[np.argmax(levels[run + 1] - levels[run])] for run in runs])
        cuts = np.append((levels[widest] + levels[widest + 1]) / 2, self.highest_cut)
        typical = 2 / 3 * truncation.count
        has_spin = max(map(self.symmetry.spin_states, self.energies)) > 1
        states = typical * (_STATES_PER_MULTIPLET if truncation.multiplets and has_spin else 1.0)
        states /= (StatesFit.per_orbital / _SURCHARGE) ** (truncation.orbitals - 1)
        price = _ERROR * (_STATES / states * np.append(held[widest], held[-1]) / typical) ** _POWER
        return float(cuts[np.argmin(self.errors(cuts, following.scale) + price)])

    def errors(self, cuts: Real, hopping: float) -> Real:
        dimension = self.symmetry.dimension
        low = {q: np.exp(-e / hopping) for q, e in self.energies.items()}
        total = sum(dimension(q) * p.sum() for q, p in low.items())
        weights = {q: np.zeros(len(e)) for q, e in self.energies.items()}
        for one, other, squares in self._transitions(self.impurity):
            weights[other] += low[one] @ squares / (2 * self.site_orbitals * total)
        weights, losses = self.comm.sum_blocks(weights), self._losses(cuts, hopping)
        kept = {q: e[:, None] < cuts for q, e in self.energies.items()}
        mean = sum(dimension(q) * low[q] @ (losses[q] * kept[q]) for q in low) / total
        errors = mean / (2 * hopping)
        for q, e in self.energies.items():
            distance = e[:, None] + hopping
            errors += weights[q] @ np.where(kept[q], np.abs(losses[q] - mean) / distance, 2 * (hopping / distance) ** 2)
        return np.asarray(errors)

    def _losses(self, cuts: Real, hopping: float) -> dict[Irrep, Real]:
        """s_k, with axes (multiplet, cut). The anticommutator of f tells the weight beyond the highest cut."""
        sums = {q: np.zeros((len(e), len(cuts))) for q, e in self.energies.items()}
        within = {q: np.zeros(len(e)) for q, e in self.energies.items()}
        for one, other, squares in self._transitions(self.site):
            squares = squares / self.symmetry.dimension(one)
            first = np.searchsorted(self.energies[other], cuts.min())
            above = self.energies[other][first:]
            gaps = np.abs(above - self.energies[one][:, None])
            sums[one] += squares[:, first:] / (gaps + hopping) @ (1.0 * (above[:, None] > cuts))
            within[one] += squares.sum(axis=1)
        sums, within = self.comm.sum_blocks(sums), self.comm.sum_blocks(within)
        rest = {
            q: (self.site_orbitals - within[q]) / (self.first_beyond - e + hopping) for q, e in self.energies.items()
        }
        return {q: hopping**2 * (sums[q] + rest[q][:, None]) for q in rest}

    def _transitions(self, creators: Sequence[Blocks]) -> Iterator[tuple[Irrep, Irrep, Real]]:
        """Squared matrix elements in both directions, summed over the states of both multiplets.

        With SU(2) charge, the creators' tensors hold the annihilators too, which would count each element twice.
        """
        repeats = self.symmetry.charge_states((1,))
        for blocks in creators:
            for (bra, ket), block in blocks.items():
                if bra in self.energies and ket in self.energies:
                    squares = self.symmetry.dimension(bra) / repeats * np.square(block[:, 0], dtype=float)
                    yield from ((bra, ket, squares), (ket, bra, squares.T))
