"""The full density matrix (Weichselbaum and von Delft, Phys. Rev. Lett. 99, 076402), by a backward sweep."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from hpcnrg.arrays import Real
from hpcnrg.kernels.cpu import CpuKernels
from hpcnrg.model.impurity import Impurity
from hpcnrg.nrg.diagonalize import Eigenstates
from hpcnrg.nrg.shell import Shell
from hpcnrg.nrg.transport import Transport
from hpcnrg.parallel.comm import SERIAL, Comm
from hpcnrg.symmetry.space import Blocks
from hpcnrg.symmetry.symmetry import Irrep

Weights = list[dict[Irrep, Real]]  # per shell and sector, of one state of each discarded multiplet


@dataclass(frozen=True)
class Summary:
    """What is known about a chain without any PSF.

    `local_density[holes]` is the thermal state of the impurity, as a dense matrix. `threshold` is the
    ground-state energy with a core hole minus that without. `discarded_weight` is the largest weight, in any
    truncated shell, that the ground state has on the highest tenth of the kept states.
    """

    local_density: Real
    threshold: float
    discarded_weight: float
    kept_states: int
    truncated: bool


def thermalize(
    impurity: Impurity, eigenstates: Eigenstates, temperature: float, comm: Comm = SERIAL
) -> tuple[list[Shell], Summary]:
    """The shells with the density matrix of the space without a core hole."""
    shells = list(eigenstates.shells)
    local = []
    discarded = 0.0
    for holes in range(1 + impurity.core_hole):
        weights = _boltzmann(impurity, eigenstates, temperature, holes)
        for n, density in _reduced_densities(impurity, eigenstates.shells, weights, comm):
            if n < 0:
                local.append(impurity.space.expand(impurity.symmetry.trivial, density).matrices[0, 0])
            elif holes == 0:
                shells[n] = _with_density(shells[n], density, weights[n])
        ground = _ground_state(impurity, eigenstates.shells, holes)
        for n, density in _reduced_densities(impurity, eigenstates.shells, ground, comm):
            if n >= 0 and shells[n].discards:
                discarded = max(discarded, _weight_near_cut(impurity, shells[n], density, holes))
    kept = max(
        sum(impurity.symmetry.dimension(q) * s.kept for q, s in shell.sectors.items() if not impurity.holes(q))
        for shell in shells
    )
    threshold = float(np.sum(eigenstates.shifts[:, -1] - eigenstates.shifts[:, 0]))
    return shells, Summary(np.array(local), threshold, discarded, kept, any(shell.discards for shell in shells[:-1]))


def _boltzmann(impurity: Impurity, eigenstates: Eigenstates, temperature: float, holes: int) -> Weights:
    """d^(N-n) exp(-E/T) / Z, in logarithms. Offsets are summed from the end, where they are small."""
    shifts = eigenstates.shifts[:, holes]
    offsets = -np.append(np.cumsum(shifts[:0:-1])[::-1], 0.0)
    entropies = np.cumsum([np.log(_site_states(impurity, shell)) for shell in eigenstates.shells])
    logarithms = [
        {
            q: -(sector.energies[sector.kept :] + offset) / temperature - entropy
            for q, sector in shell.sectors.items()
            if impurity.holes(q) == holes
        }
        for shell, offset, entropy in zip(eigenstates.shells, offsets, entropies, strict=True)
    ]
    return _normalized(impurity, logarithms)


def _site_states(impurity: Impurity, shell: Shell) -> int:
    multiplets = {(segment.site, segment.multiplet) for sector in shell.sectors.values() for segment in sector.segments}
    return sum(impurity.symmetry.dimension(site) for site, _ in multiplets) or 1


def _ground_state(impurity: Impurity, shells: list[Shell], holes: int) -> Weights:
    last = {q: sector.energies for q, sector in shells[-1].sectors.items() if impurity.holes(q) == holes}
    degenerate = 1e-9 * max(energies[-1] for energies in last.values())
    logarithms = {q: np.where(energies <= degenerate, 0.0, -np.inf) for q, energies in last.items()}
    return _normalized(impurity, [{} for _ in shells[:-1]] + [logarithms])


def _normalized(impurity: Impurity, logarithms: Weights) -> Weights:
    terms = [x + np.log(impurity.symmetry.dimension(q)) for shell in logarithms for q, x in shell.items()]
    total = logsumexp(np.concatenate(terms))
    return [{q: np.exp(x - total) for q, x in shell.items()} for shell in logarithms]


def _reduced_densities(
    impurity: Impurity, shells: list[Shell], weights: Weights, comm: Comm
) -> Iterator[tuple[int, Blocks]]:
    """The kept block of each shell's density matrix, last shell first; then, as shell -1, the impurity's."""
    trivial = impurity.symmetry.trivial
    density: Blocks = {}
    for n in reversed(range(len(shells))):
        yield n, density
        transport = Transport(shells[n], impurity.symmetry, CpuKernels())
        folded: Blocks = {}
        rows = {q: sector.kept for q, sector in shells[n - 1].sectors.items()}
        for q, vectors in shells[n].vectors.items():
            kept = shells[n].sectors[q].kept
            half = np.zeros_like(vectors)
            if (q, q) in density:
                half[:kept] = density[q, q][:, 0] @ vectors[:, :kept].T
            if q in weights[n]:
                half[kept:] = weights[n][q][:, None] * vectors[:, kept:].T
            if n == 0:
                folded[q, q] = (vectors @ half)[:, None]
            elif half.any():
                transport.fold(folded, half[:, None], trivial, (q, q), rows)
        density = comm.sum_blocks(folded)
    yield -1, density


def _with_density(shell: Shell, density: Blocks, discarded: dict[Irrep, Real]) -> Shell:
    sectors, owned = {}, {}
    for q, sector in shell.sectors.items():
        block = density[q, q][:, 0] if (q, q) in density else np.zeros((sector.kept,) * 2)
        weights = np.concatenate([np.diag(block), discarded.get(q, np.zeros(len(sector) - sector.kept))])
        sectors[q] = replace(sector, weights=weights)
        if q in shell.vectors:
            owned[q] = block.copy()
    return Shell(sectors, shell.vectors, owned)


def _weight_near_cut(impurity: Impurity, shell: Shell, density: Blocks, holes: int) -> float:
    """After Weichselbaum, Phys. Rev. B 84, 125130."""
    dimension = impurity.symmetry.dimension
    kept = {q: s.energies[: s.kept] for q, s in shell.sectors.items() if impurity.holes(q) == holes}
    levels = np.concatenate([np.repeat(energies, dimension(q)) for q, energies in kept.items()])
    if not len(levels):
        return 0.0
    edge = (1 - 1e-6) * np.quantile(levels, 0.9, method="lower")
    return float(sum(dimension(q) * np.diag(block[:, 0]) @ (kept[q] >= edge) for (q, _), block in density.items()))
