"""Exact relations between the vertex and the 2p functions, at U/Delta = 5 and T = 0.01 D.

At this temperature a box of frequencies reaches beyond the band, so that its sums can be extrapolated.
"""

from collections.abc import Callable

import numpy as np

from hpcnrg.arrays import Complex, Integers
from hpcnrg.correlators.matsubara import Matsubara
from hpcnrg.post.context import Context
from hpcnrg.vertex.parts import vertex_parts
from tools.evidence import report
from tools.evidence.runs import Changes, context_of, solved, solved_input

U, T, HALF_WIDTH = 0.2, 0.01, 128


def extrapolated(terms: Complex, *frequencies: Integers) -> Complex:
    """The sum over the last axes, from boxes of three sizes. Frequencies count from the centre, in pi T."""
    radius = np.max(np.abs(np.meshgrid(*frequencies, indexing="ij")), axis=0)
    sizes = np.array([1.0, 1.4, 1.9]) * HALF_WIDTH
    sizes = 2 * np.round(sizes / 2)
    sums = [np.tensordot(terms, np.clip((size + 1 - radius) / 2, 0, 1), len(frequencies)) for size in sizes]
    return np.tensordot(np.linalg.inv(np.vander(1 / sizes))[-1], sums, 1)


def _relative(found: Complex, expected: Complex) -> float:
    return float(np.abs(found - expected).max() / np.abs(expected).max())


def _schwinger_dyson(context: Context, g: Callable[[Integers], Complex], nu: Integers) -> Complex:
    """Sigma - U n = -U T^2 sum F_up_dn G(nu + omega) G(nu') G(nu' + omega), over nu + omega and nu'."""
    inner = np.arange(1 - 2 * HALF_WIDTH, 2 * HALF_WIDTH, 2)
    shifted, prime = inner[:, None], inner[None, :]
    planes = [(np.array([[x]]), -shifted, prime + shifted - x, -prime) for x in nu]
    (found,) = vertex_parts(context.library, Matsubara(), context.components[1:], planes)
    terms = [
        np.squeeze(sum(parts.values())) * g(shifted) * g(prime) * g(plane[2])
        for parts, plane in zip(found, planes, strict=True)
    ]
    return -U * T**2 * extrapolated(np.array(terms), inner, inner)


def identities() -> None:
    """The Ward identity, the Schwinger-Dyson equation, and susceptibilities summed from G4."""
    result = solved(
        "identities", "02", {"model.T": T, "nrg.nz": 4, "matsubara.n": HALF_WIDTH, "matsubara.m": [0, 1, 2]}
    )
    with context_of("identities") as context:
        propagator, nu = context.propagator(), 2 * result["matsubara/n"] + 1

        def g(multiples: Integers) -> Complex:
            return propagator.matsubara(multiples).g[..., 0, 0]

        def sigma(multiples: Integers) -> Complex:
            return propagator.matsubara(multiples).sigma[..., 0, 0]

        lowest = np.array([1, 3, 5, 11, 21])
        expected = sigma(lowest) - U * result["observables/n_dn"]
        report.percent("Schwinger-Dyson equation", _relative(_schwinger_dyson(context, g, lowest), expected), 0.02)

    low, chi = np.abs(nu) < 20, []
    for index, m in enumerate(result["matsubara/m"]):
        here, there, change = g(nu), g(nu + 2 * m), sigma(nu + 2 * m) - sigma(nu)
        means = (m == 0) * np.outer(here, here) / T
        sums = [extrapolated(result[f"matsubara/G4/up_{s}"][index] + means, nu + m, nu + m) for s in ("up", "dn")]
        chi.append(-(T**2) * np.array([2 * (sums[0] + sums[1]), (sums[0] - sums[1]) / 2]))
        if m:
            source = here - there + here * there * change
            for name in ("charge", "spin"):
                found = -T * extrapolated(result[f"matsubara/F/{name}"][index, low] * source, nu + m)
                report.percent(f"Ward identity, {name}, m = {m}", _relative(found, change[low]), 0.02)
    for name, values in zip(("charge", "spin"), np.transpose(chi), strict=True):
        report.percent(f"{name} susceptibility from G4", _relative(values, result[f"matsubara/chi/{name}"]), 0.02)


def ladder_cases() -> list[tuple[Changes, str]]:
    """Inputs without their target, each with the group that is judged."""
    impurities = [{"model": {"U": U, "T": T}, "bath.Delta": 0.04} for U, T in ((0.15, 0.01), (0.2, 0.02), (0.32, 0.01))]
    lattices = [{"model": {"U": 4.0, "T": 0.27}, "lattice.t": 1.0}, {"model": {"U": 8.0, "T": 0.6}, "lattice.t2": -0.2}]
    cases = [(keys | {"vertex.irreducible": True, "matsubara.n": 3}, "matsubara/Gamma") for keys in impurities]
    cases += [(keys | {"susceptibility.points": 7}, "lattice/chi") for keys in lattices]
    return cases


def irreducible() -> None:
    """The stated errors of Gamma and of the static chi(q) with a target of 0.03, against one of 0.003."""
    for number, (keys, path) in enumerate(ladder_cases()):
        coarse, fine = (solved_input(f"irreducible_{number}_{x}", keys | {"accuracy.target": x}) for x in (0.03, 0.003))
        misses = np.array([np.abs(coarse[path][name] - values) for name, values in fine[path].items()])
        ratios = np.array([coarse[f"{path}_error"][name] for name in fine[path]]) / (misses + 1e-12)
        report.at_least(f"{path} of {keys['model']}: share covered", np.mean(ratios >= 1), 0.9)
        worst = misses.max() / max(np.abs(values).max() for values in fine[path].values())
        report.value("  median of stated over true, and the largest error", f"{np.median(ratios):.1f}, {worst:.1%}")
