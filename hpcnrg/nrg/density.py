"""The full density matrix (Weichselbaum and von Delft, Phys. Rev. Lett. 99, 076402), by a backward sweep."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.model.impurity import Impurity
from hpcnrg.nrg.diagonalize import Eigenstates, Growth
from hpcnrg.nrg.shell import Sectors, Shell, Shells
from hpcnrg.parallel.comm import SERIAL, Comm
from hpcnrg.symmetry import Blocks, Irrep

Vectors = Callable[[int], dict[Irrep, Real]]  # this rank's eigenvectors of a shell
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


@dataclass
class Cooling:
    """The backward sweep, which has passed the last `done` shells.

    `densities` has this rank's terms of the kept blocks in the shell before these, of the thermal state and of the
    ground state for each number of core holes. Once all shells are done, they are the impurity's.
    """

    done: int = 0
    densities: list[Blocks] = field(default_factory=list)
    discarded_weight: float = 0.0


def thermalize(impurity: Impurity, eigenstates: Eigenstates, temperature: float) -> tuple[Shells, Summary]:
    """A whole chain in the memory of one rank."""
    cooling, growth = Cooling(), eigenstates.growth
    shells = list(cool(cooling, impurity, growth, lambda n: eigenstates.shells[n].vectors, temperature, SERIAL))
    return Shells.of(shells[::-1]), summarize(impurity, growth, cooling, SERIAL)


def cool(
    cooling: Cooling, impurity: Impurity, growth: Growth, my_vectors: Vectors, temperature: float, comm: Comm
) -> Iterator[Shell]:
    """Yields the remaining shells, last one first, with the density matrix of the space without a core hole."""
    levels, spaces = growth.levels, impurity.hole_counts
    ensembles = [_boltzmann(impurity, growth, temperature, holes) for holes in spaces]
    ensembles += [_ground_state(impurity, levels, holes) for holes in spaces]
    for n in reversed(range(len(levels) - cooling.done)):
        shell = Shell(levels[n], my_vectors(n))
        densities = [comm.collect(x, [(q, q) for q in shell.vectors]) for x in cooling.densities]
        densities = densities or [{} for _ in ensembles]
        if shell.discards:
            near_cut = [_weight_near_cut(impurity, shell, densities[len(spaces) + holes], holes) for holes in spaces]
            cooling.discarded_weight = max(cooling.discarded_weight, *comm.sum(np.array(near_cut)).tolist())
        cooling.densities = [_traced(impurity, shell, x, w[n]) for x, w in zip(densities, ensembles, strict=True)]
        cooling.done += 1
        yield _with_density(shell, densities[0], ensembles[0][n], comm)
        del shell, densities


def summarize(impurity: Impurity, growth: Growth, cooling: Cooling, comm: Comm) -> Summary:
    symmetry, shifts = impurity.symmetry, np.array(growth.shifts)
    thermal = map(comm.sum_blocks, cooling.densities[: len(impurity.hole_counts)])
    local = [impurity.space.expand(symmetry.trivial, density).matrices[0, 0] for density in thermal]
    states = ([symmetry.dimension(q) * s.kept for q, s in x.items() if not impurity.holes(q)] for x in growth.levels)
    truncated = any(s.kept < len(s) for sectors in growth.levels[:-1] for s in sectors.values())
    threshold = float(np.sum(shifts[:, -1] - shifts[:, 0]))
    return Summary(np.array(local), threshold, cooling.discarded_weight, max(map(sum, states)), truncated)


def local_density(impurity: Impurity, first: Shell) -> Real:
    """The thermal state of the impurity, from the whole of shell 0."""
    density = {(q, q): block[:, None] for q, block in first.density.items()}
    weights = {q: s.weights[s.kept :] for q, s in first.sectors.items() if s.weights is not None}
    return impurity.space.expand(impurity.symmetry.trivial, _traced(impurity, first, density, weights)).matrices[0, 0]


def _boltzmann(impurity: Impurity, growth: Growth, temperature: float, holes: int) -> Weights:
    """d^(N-n) exp(-E/T) / Z, in logarithms. Offsets are summed from the end, where they are small."""
    shifts = np.array(growth.shifts)[:, holes]
    offsets = -np.append(np.cumsum(shifts[:0:-1])[::-1], 0.0)
    entropies = np.cumsum([np.log(_site_states(impurity, sectors)) for sectors in growth.levels])
    logarithms = []
    for sectors, offset, entropy in zip(growth.levels, offsets, entropies, strict=True):
        discarded = {q: s.energies[s.kept :] for q, s in sectors.items() if impurity.holes(q) == holes}
        logarithms.append({q: -(energies + offset) / temperature - entropy for q, energies in discarded.items()})
    return _normalized(impurity, logarithms)


def _site_states(impurity: Impurity, sectors: Sectors) -> int:
    multiplets = {(segment.site, segment.multiplet) for sector in sectors.values() for segment in sector.segments}
    return sum(impurity.symmetry.dimension(site) for site, _ in multiplets) or 1


def _ground_state(impurity: Impurity, levels: list[Sectors], holes: int) -> Weights:
    last = {q: sector.energies for q, sector in levels[-1].items() if impurity.holes(q) == holes}
    degenerate = 1e-9 * max(energies[-1] for energies in last.values())
    logarithms = {q: np.where(energies <= degenerate, 0.0, -np.inf) for q, energies in last.items()}
    return _normalized(impurity, [{} for _ in levels[:-1]] + [logarithms])


def _normalized(impurity: Impurity, logarithms: Weights) -> Weights:
    terms = [x + np.log(impurity.symmetry.dimension(q)) for shell in logarithms for q, x in shell.items()]
    every = np.concatenate(terms)
    total = every.max() + np.log(np.exp(every - every.max()).sum())
    return [{q: np.exp(x - total) for q, x in shell.items()} for shell in logarithms]


def _traced(impurity: Impurity, shell: Shell, density: Blocks, weights: dict[Irrep, Real]) -> Blocks:
    """This rank's part of tr_site U rho U^T, where rho is `density` on the kept states and `weights` on the others."""
    dimension = impurity.symmetry.dimension
    traced: Blocks = {}
    for q, vectors in shell.vectors.items():
        sector, precision = shell.sectors[q], vectors.dtype
        # Products of smaller weights would be subnormal, and slow.
        heavy = np.count_nonzero(weights.get(q, np.zeros(0)) > np.finfo(precision).tiny ** 0.6)
        kept, hot = vectors[:, : sector.kept], vectors[:, sector.kept : sector.kept + heavy]
        if (q, q) not in density and not heavy:
            continue
        hot = hot * np.sqrt(weights[q][:heavy]).astype(precision) if heavy else hot
        weighted = kept @ density[q, q][:, 0].astype(precision, copy=False) if (q, q) in density else kept[:, :0]
        for old, rows in [(s.old, slice(s.start, s.stop)) for s in sector.segments] or [(q, slice(None))]:
            block = weighted[rows] @ kept[rows, : weighted.shape[1]].T + hot[rows] @ hot[rows].T
            traced[old, old] = traced.get((old, old), 0.0) + np.float64(dimension(q) / dimension(old)) * block[:, None]
    return traced


def _with_density(shell: Shell, density: Blocks, discarded: dict[Irrep, Real], comm: Comm) -> Shell:
    counts = {q: shell.sectors[q].kept for q in shell.vectors}
    owned = {q: density[q, q][:, 0].copy() if (q, q) in density else np.zeros((n, n)) for q, n in counts.items()}
    diagonals, sectors = comm.sum_blocks({q: np.diag(block) for q, block in owned.items()}), {}
    for q, sector in shell.sectors.items():
        weights = np.concatenate([diagonals[q], discarded.get(q, np.zeros(len(sector) - sector.kept))])
        sectors[q] = replace(sector, weights=weights)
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
