"""The checks of every run: sum rules, symmetries, and the errors at Matsubara frequencies."""

from collections.abc import Iterator
from itertools import permutations
from typing import ClassVar

import numpy as np

from hpcnrg.accuracy import Verdict, checks_of_chains, orbital_asymmetry
from hpcnrg.arrays import Complex
from hpcnrg.constants import TimeFit
from hpcnrg.correlators import Library, Matsubara, scaled
from hpcnrg.model import Flavours, Legs
from hpcnrg.post import Automatic, Context, Cost, Covered, Limit, Setup, advice, vertex_cost
from hpcnrg.vertex import frequencies, total, vertex_parts, with_spins

_PROBE_NU = np.arange(-5, 7, 2)
_STATES_LEFT_OUT = 1e5  # by the default psf.tolerance, at most
_IN_SINGLE_PRECISION = 1e-4  # round-off may take this much from a sum rule
_SUM_RULES = {
    "sum_rule_2p": Limit(1e-6, "the 2p PSFs miss their sum rule", "Lower psf.tolerance"),
    "sum_rule_4p": Limit(1e-5, "the 4p PSFs miss their sum rules", "Lower psf.tolerance"),
}


class Checks(Automatic):
    name = "checks"
    limits: ClassVar = {
        "off_grid_weight": Limit(1e-6, "spectral weight falls off the grid", "Raise psf.bins_per_decade or {keep}"),
        "finite_bath_truncated": Limit(
            0.0, "this finite bath was truncated, so its solution is not exact", "Raise {keep}"
        ),
        "discarded_weight": Covered(1e-5, "the truncation discards states that matter", "Raise {keep}, or nrg.Lambda"),
        "crossing": Covered(
            2e-2, "the vertex breaks crossing symmetry", 'Raise {keep}, and use vertex.estimator = "symmetric"'
        ),
        "z_spread": Covered(1e-1, "the values of z disagree", "Raise nrg.nz, or lower nrg.Lambda"),
        "orbital_asymmetry": Covered(
            2e-2, "interleaving makes equal orbitals differ", "Raise {keep} and nrg.nz, or set nrg.interleave = false"
        ),
    }

    def costs(self, setup: Setup) -> Iterator[Cost]:
        operations, readings = vertex_cost.work(setup, 2, len(_PROBE_NU), real=False)
        probes = len(setup.calculation.chains) / 2  # one for each z, with half of the spins
        yield Cost(operations=probes * operations + TimeFit.second, readings=probes * readings + 2)

    def write(self, context: Context) -> None:
        model, library, checks = context.model, context.library, context.checks
        _sum_rules(context)
        singles = [library.only(z) for z in library.shifts]
        if context.components:
            by_z = [_probe_vertex(context, single) for single in singles]
            probes = np.array([list(vertices.values()) for vertices in by_z])
            mean = dict(zip(by_z[0], probes.mean(axis=0), strict=True))
            for legs, vertex in mean.items():
                context.out.put_component("observables/lowest_vertex", legs, np.asarray(vertex[1, 3, 2]))
            checks["crossing"] = _crossing(model.flavours, mean)
        else:
            probes = np.array([context.propagator(library=one).matsubara(_PROBE_NU).g for one in singles])
        checks["z_spread"] = _relative(probes - probes.mean(axis=0), probes)
        if context.calculation.nrg.interleave and len(model.flavours.exchanges) > 1:
            checks["orbital_asymmetry"] = orbital_asymmetry(context.calculation, library)
        if errors := context.errors:
            checks["sigma_error"] = errors.sigma.error
            if errors.vertex:
                checks["vertex_error"] = errors.vertex.error
                context.out.put("observables/lowest_vertex_error", max(errors.lowest_vertex.values()))

    def warnings(self, context: Context) -> Iterator[str]:
        settings, errors, tolerance = context.input, context.errors, context.input.psf.tolerance
        harmless = _STATES_LEFT_OUT * tolerance if tolerance == context.calculation.loose_tolerance else 0.0
        if settings.psf.precision == "single":
            harmless = max(harmless, _IN_SINGLE_PRECISION)
        if advice.meets_target(context):
            harmless = max(harmless, (settings.target or 0.0) / 30)
        sum_rules = {check: x for check, x in _SUM_RULES.items() if not context.checks.get(check, 0.0) < harmless}
        yield from advice.beyond(sum_rules, context.checks, settings.nrg)
        if settings.psf.precision == "single" and context.components and settings.vertex.estimator != "symmetric":
            yield (
                f'vertex.estimator = "{settings.vertex.estimator}" magnifies the round-off of single precision at high '
                'frequencies, beyond its stated error. Use psf.precision = "double", with a new --out.'
            )
        if errors:
            yield from _of_error(context, "sigma_error", "Sigma", errors.sigma, aimed_at=not errors.vertex)
        if errors and errors.vertex:
            yield from _of_error(context, "vertex_error", "the vertex", errors.vertex, aimed_at=True)
            if errors.is_huge and context.model.continuous:
                yield (
                    "model.U is so far above all other scales that the vertex is lost in round-off. A U of 100 times "
                    "the band is as good as infinite."
                )


def _of_error(context: Context, check: str, subject: str, verdict: Verdict, aimed_at: bool) -> Iterator[str]:
    target = context.input.target
    if verdict.discretization > verdict.rest:
        remedy = "Most of it is discretization: raise nrg.nz, lower nrg.Lambda, and leave nrg.sites at its default"
    elif context.components:
        remedy = "Most of it is truncation or binning: raise {keep} and psf.bins_per_decade"
    else:
        remedy = "Most of it is truncation: raise {keep}"
    remedy += ", with a new --out." if target else ", or let accuracy.target choose them, with a new --out."
    if target and aimed_at:
        return advice.too_large(context, check, subject, target, f"{context.obstacle} {remedy}")
    return advice.too_large(context, check, subject, max(target or 0.0, advice.ERROR_LIMIT), remedy)


def _sum_rules(context: Context) -> None:
    library, checks, d = context.library, context.checks, context.model.local.annihilators
    psfs = [library.few_point(order, fine=True) for x in d for order in ((x, x.T), (x.T, x))]
    checks["sum_rule_2p"] = float(np.abs(np.reshape(np.sum(psfs, axis=2), (len(d), 2, -1)).sum(axis=1) - 1).max())
    checks["off_grid_weight"] = max(library.scan[1], float(np.abs(psfs)[..., [0, -1]].sum(axis=2).max()))
    checks |= checks_of_chains(context.model, context.summaries)
    computed = {legs for component in context.components for legs in component.entries.values()}
    context.check_sum_rules(order for legs in computed for order in permutations(context.model.local.legs(legs)))


def _relative(difference: Complex, values: Complex) -> float:
    return float(np.abs(difference).max() / (np.abs(values).max() or 1.0))


def _probe_vertex(context: Context, library: Library) -> dict[Legs, Complex]:
    """F for opposite spins at the lowest Matsubara frequencies, with axes (m = -1..1, nu, nu')."""
    planes = [frequencies("ph", omega, _PROBE_NU) for omega in (0, 2)]
    chosen = with_spins(context.model, context.components, ("up_dn", "dn_up"))
    advance = scaled(context.advance, 1 / len(context.library.shifts))
    vertices = {}
    for one, found in zip(chosen, vertex_parts(library, Matsubara(), chosen, planes, None, advance), strict=True):
        for legs in one.entries:
            zero, first = (np.squeeze(one.entry(total(parts), legs)) for parts in found)
            vertices[legs] = np.array([first[::-1, ::-1].conj(), zero, first])  # PSFs are real
    return vertices


def _crossing(flavours: Flavours, vertices: dict[Legs, Complex]) -> float:
    """The violation of two exchanges of legs, relative to the largest value.

    The symmetric and the direct estimator obey the exchange of the two particles by construction. That of incoming
    with outgoing legs relates different PSFs for every estimator.
    """
    known = vertices | ({flavours.flipped(legs): v for legs, v in vertices.items()} if flavours.spin_flip else {})
    differences = [0.0]
    for (a, b, c, d), vertex in vertices.items():
        if (swapped := known.get((c, d, a, b))) is not None:
            differences.append(np.abs(vertex[1] - swapped[1].T).max())
            differences.append(np.abs(vertex[2, :-1, :-1] - swapped[0, 1:, 1:].T).max())
        if (reverse := known.get((b, a, d, c))) is not None:
            differences.append(np.abs(vertex[2, :-1, :-1] - reverse[0, 1:, 1:]).max())
    return _relative(np.array(differences), np.array(list(vertices.values())))
