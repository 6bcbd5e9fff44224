"""The group checks/: numbers that say how far to trust a run, and what to change when one is poor."""

from collections.abc import Mapping
from itertools import permutations

import numpy as np

from hpcnrg.arrays import Complex
from hpcnrg.config.schema import NrgTable
from hpcnrg.correlators.library import Library
from hpcnrg.correlators.matsubara import Matsubara
from hpcnrg.nrg.density import Summary
from hpcnrg.post.context import Context, scaled, spin_name, vertex_components
from hpcnrg.spectra.xray import scattering_operators
from hpcnrg.vertex.estimators import frequencies, vertex_parts

_FINER = "Raise psf.bins_per_decade, or widen the broadening"
# name -> the largest good value, what a larger one means, and the remedy
LIMITS = {
    "sum_rule_2p": (1e-6, "the 2p PSFs miss their sum rule", "Lower psf.tolerance"),
    "sum_rule_4p": (1e-5, "the 4p PSFs miss their sum rules", "Lower psf.tolerance"),
    "off_grid_weight": (1e-6, "spectral weight falls off the grid", "Raise psf.bins_per_decade or {keep}"),
    "discarded_weight": (1e-5, "the truncation discards states that matter", "Raise {keep}, or nrg.Lambda"),
    "crossing": (
        2e-2,
        "the vertex breaks crossing symmetry",
        'Raise {keep}, and use vertex.estimator = "symmetric"',
    ),
    "z_spread": (1e-1, "the values of z disagree", "Raise nrg.nz, or lower nrg.Lambda"),
    "hybridization": (
        5e-2,
        "the chains misrepresent the bath",
        "Raise nrg.nz, lower nrg.Lambda, and leave nrg.sites at its default",
    ),
    "finite_bath_truncated": (
        0.0,
        "this finite bath was truncated, so its solution is not exact",
        "Raise {keep}",
    ),
    "spectral_weight_error": (
        2e-2,
        "the spectral function does not integrate to 1",
        "Raise spectral.gamma, or {keep}",
    ),
    "positive_im_sigma": (1e-3, "Im Sigma is positive somewhere", "Raise {keep}, or spectral.sigma"),
    "spectral_spacing_over_width": (
        0.7,
        "[spectral] is sharper than the grid",
        "Raise spectral.sigma or spectral.gamma",
    ),
    "xas_spacing_over_width": (0.7, "[xas] is sharper than the grid", "Raise xas.b or xas.Gamma_p"),
    "keldysh_spacing_over_width": (0.7, "[keldysh] is sharper than the grid", _FINER),
    "zero_temperature_spacing_over_width": (0.7, "[zero_temperature] is sharper than the grid", _FINER),
    "negative_rixs": (
        1e-3,
        "the RIXS intensity is negative somewhere",
        "Raise psf.bins_per_decade or {keep}, or keep rixs.omega_loss above 100 T",
    ),
    "rixs_spacing_over_width": (0.8, "[rixs] is sharper in omega_in than the grid", _FINER),
    "rixs_loss_spacing_over_width": (0.8, "[rixs] is sharper in omega_loss than the grid", _FINER),
}
_PROBE_NU = np.arange(-5, 7, 2)


def warnings(nrg: NrgTable, checks: Mapping[str, float]) -> list[str]:
    keep = "nrg.keep_multiplets" if nrg.keep_multiplets else "nrg.keep"
    return [
        f"{meaning} (checks/{name} = {checks[name]:.2g}, above {limit:g}). {remedy.format(keep=keep)}."
        for name, (limit, meaning, remedy) in LIMITS.items()
        if not checks.get(name, 0.0) <= limit
    ]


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
