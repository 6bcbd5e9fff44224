"""The group checks/: numbers that say how far to trust a run."""

from itertools import permutations

import numpy as np

from hpcnrg.accuracy.matsubara import vertex_components
from hpcnrg.arrays import Complex
from hpcnrg.correlators.library import Library
from hpcnrg.correlators.matsubara import Matsubara
from hpcnrg.nrg.density import Summary
from hpcnrg.post.context import Context, scaled, spin_name
from hpcnrg.spectra.xray import scattering_operators
from hpcnrg.vertex.estimators import frequencies, vertex_parts

_PROBE_NU = np.arange(-5, 7, 2)


def of_chains(summaries: list[Summary], finite: bool) -> dict[str, float]:
    found = {"discarded_weight": max(summary.discarded_weight for summary in summaries)}
    return found | ({"finite_bath_truncated": float(summaries[0].truncated)} if finite else {})


def measure(context: Context) -> None:
    setup, library, checks = context.setup, context.library, context.checks
    d = setup.model.annihilators
    psfs = [library.few_point(order, fine=True) for x in d for order in ((x, x.T), (x.T, x))]
    checks["sum_rule_2p"] = float(np.abs(np.reshape(np.sum(psfs, axis=2), (len(d), 2, -1)).sum(axis=1) - 1).max())
    checks["off_grid_weight"] = max(library.scan[1], float(np.abs(psfs)[..., [0, -1]].sum(axis=2).max()))
    checks |= of_chains(context.summaries, not setup.bath.continuum)

    orders: list[tuple] = []
    for s, t in setup.spin_pairs:
        if setup.input.wants_vertex:
            orders += permutations((d[s], d[s].T, d[t], d[t].T))
        if setup.input.rixs:
            orders.append(scattering_operators(setup.model.emitters[s], setup.model.emitters[t]))
    if orders:
        misses = (library.marginal(o).sum(axis=1) - library.means(np.linalg.multi_dot(o)) for o in orders)
        checks["sum_rule_4p"] = max(float(np.abs(miss).max()) for miss in misses)

    singles = [library.only(z) for z in library.shifts]
    if setup.input.wants_vertex:
        pairs = [(s, t) for s, t in setup.spin_pairs if s != t] or setup.spin_pairs
        probes = np.array([_probe_vertex(context, single, pairs) for single in singles])
        for spins, vertex in zip(pairs, probes.mean(axis=0), strict=True):
            context.out.put(f"observables/lowest_vertex/{spin_name(*spins)}", vertex[1, 3, 2])
        checks["crossing"] = _crossing(probes.mean(axis=0))
    else:
        probes = np.array(
            [[context.propagator(s, library=one).matsubara(_PROBE_NU).g for s in setup.spins] for one in singles]
        )
    checks["z_spread"] = _relative(probes - probes.mean(axis=0), probes)
    if errors := context.errors:
        checks["sigma_error"] = errors.sigma.error
        if errors.vertex:
            checks["vertex_error"] = errors.vertex.error
            context.out.put("observables/lowest_vertex_error", errors.lowest_vertex)


def _relative(difference: Complex, values: Complex) -> float:
    return float(np.abs(difference).max() / (np.abs(values).max() or 1.0))


def _probe_vertex(context: Context, library: Library, pairs: list[tuple[int, int]]) -> Complex:
    """F at the lowest Matsubara frequencies, with axes (component, m = -1..1, nu, nu')."""
    planes = [frequencies("ph", omega, _PROBE_NU) for omega in (0, 2)]
    components = [vertex_components(context.setup)[context.setup.spin_pairs.index(pair)] for pair in pairs]
    share = 1 / len(context.library.shifts)
    found = vertex_parts(library, Matsubara(), components, planes, None, scaled(context.advance, share))
    vertex = np.array([[np.squeeze(sum(parts.values())) for parts in per_plane] for per_plane in found])
    return np.concatenate([vertex[:, 1:, ::-1, ::-1].conj(), vertex], axis=1)  # PSFs are real


def _crossing(vertex: Complex) -> float:
    """The violation of two exchanges of legs, relative to the largest value. The components are up_dn, or also dn_up.

    The symmetric and the direct estimator obey the exchange of the two particles by construction. That of incoming
    with outgoing legs relates different PSFs for every estimator.
    """
    swapped = vertex[::-1].swapaxes(2, 3)
    differences = [
        vertex[:, 1] - swapped[:, 1],
        vertex[:, 2, :-1, :-1] - swapped[:, 0, 1:, 1:],
        vertex[:, 2, :-1, :-1] - vertex[:, 0, 1:, 1:],
    ]
    return max(_relative(difference, vertex) for difference in differences)
