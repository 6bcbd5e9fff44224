"""2p PSFs, S[A, B](e) = sum_12 (rho A)_12 B_21 delta(e - E_21). All those of a chain share one walk along it.

Each comes on the common grid, in the form that the 3p and 4p PSFs have, and on the fine one, in a form that is
positive. The kept block of rho does not commute with the energies. Giving each operator its square root leaves the sum
rule alone, and makes the matrix of spectral functions positive, so that the self-energy is causal.
"""

from collections.abc import Sequence

import numpy as np

from hpcnrg.arrays import DeviceArray, Real
from hpcnrg.psf.grid import Grid
from hpcnrg.psf.view import Region, ShellView, SolvedChain
from hpcnrg.symmetry.space import Family


def two_point(chain: SolvedChain, pairs: Sequence[Sequence[Family]], fine_grid: Grid) -> list[tuple[Real, Real]]:
    """For each pair of families, the invariants on both grids, with axes (e, channel, A, B)."""
    traces = [_Trace(chain, first, second, fine_grid) for first, second in pairs]
    for n in range(len(chain.shells)):
        view = ShellView(chain, n)
        for trace in traces:
            trace.add_shell(view)
    return [trace.histograms() for trace in traces]


class _Trace:
    """The conjugates of B are mostly combinations of the A. Only the others are carried along as well."""

    def __init__(self, chain: SolvedChain, first: Family, second: Family, fine_grid: Grid) -> None:
        self.kernels, self.irrep, self.fine_grid, self.count = chain.kernels, first.irrep, fine_grid, len(first)
        last = chain.impurity.space.conjugate(second).matrices
        own, wanted = first.matrices.reshape(len(first), -1).T, last.reshape(len(last), -1).T
        rest = wanted - own @ np.linalg.lstsq(own, wanted)[0]
        members = np.concatenate([first.matrices, last[np.abs(rest).max(axis=0) > 1e-14 * np.abs(wanted).max()]])
        self.combinations = np.linalg.lstsq(members.reshape(len(members), -1).T, wanted)[0]
        self.kept = chain.start(Family(first.irrep, members))
        grids = chain.grid, fine_grid
        self.coarse, self.fine = (chain.kernels.pair_sum(range(len(g)), len(members), len(first)) for g in grids)

    def add_shell(self, view: ShellView) -> None:
        rows = {q: max(view.active[q], kept) for q, kept in view.kept.items()}
        old, self.kept = self.kept, {}
        for pair, block in view.lift_each(old, self.irrep, rows):
            self.kept |= view.kept_part({pair: block})
            for region in view.regions(pair):
                self._add(view, region, block[region.rows, :, region.columns])

    def _add(self, view: ShellView, region: Region, right: DeviceArray) -> None:
        bra, left = region.pair[0], right[:, : self.count, :]
        weighted, factor = view.weighted(region, left), view.symmetry.trace_factor(bra, self.irrep)
        self.coarse.add(weighted, right, view.sharing(region), factor)
        halves = view.half_weighted(bra, left, right) if region.from_kept else (weighted, right)
        self.fine.add(*halves, view.sharing(region, self.fine_grid), factor)

    def histograms(self) -> tuple[Real, Real]:
        coarse, fine = (self.kernels.to_host(terms.total()).swapaxes(1, 2) for terms in (self.coarse, self.fine))
        return (coarse @ self.combinations)[:, None], (fine @ self.combinations)[:, None]
