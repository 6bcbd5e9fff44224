"""Two orbitals on a continuous bath, at U/Delta = 4, T = 1e-3 D and half filling."""

from itertools import permutations

import numpy as np

from hpcnrg.arrays import Complex, Integers
from hpcnrg.correlators.matsubara import Matsubara
from hpcnrg.correlators.points import Frequencies
from hpcnrg.correlators.quadrature import SumRule
from hpcnrg.post.context import Context
from hpcnrg.vertex.parts import vertex_parts
from tools.evidence import report
from tools.evidence.runs import context_of, solved, solved_input, timed, usage

MODEL = {"model.kind": "kanamori", "model.U": 0.2, "model.T": 1e-3, "bath.Delta": 0.05}


def _vertices(context: Context, planes: list[Frequencies]) -> dict[tuple[int, ...], tuple[float, list[Complex]]]:
    """For each component whose first leg is spin up of orbital 0: its bare value, and F on each plane."""
    chosen = [one for one in context.components if one.subsets[0] == (0,)]
    found = vertex_parts(context.library, Matsubara(), chosen, planes)
    return {
        sum(one.subsets, ()): (
            one.bare(context.library, 1).item(),
            [sum(parts.values())[..., 0, 0, 0, 0] for parts in own],
        )
        for one, own in zip(chosen, found, strict=True)
    }


def _identities(name: str) -> dict[str, float]:
    """Relative deviations. All flavours must have the same propagator."""
    with context_of(name) as context:
        T, propagator = context.input.temperature, context.propagator()

        def g(multiples: Integers) -> Complex:
            return propagator.matsubara(multiples).g[..., 0, 0]

        def sigma(multiples: Integers) -> Complex:
            return 1j * propagator.matsubara(multiples).sigma[..., 0, 0].imag  # the real part is the Hartree term

        low, band = np.arange(-7, 7, 2), 1 / (np.pi * T)
        rules = SumRule.of(2, band, 12, low), SumRule.of(0, band, 6, low)
        (far, shares), (x, weights) = ((rule.nodes, rule.weights) for rule in rules)
        planes: list[Frequencies] = [(low[:, None], -low[:, None] - 2, far[None] + 2, -far[None])]
        # A product grid resolves the propagators of two legs. Each pair of legs takes where the third is largest.
        pairs = [(nu, i, j, k) for nu in (1, 7) for i, j, k in permutations((1, 2, 3)) if i < j]
        for nu, i, j, k in pairs:
            legs = {0: np.array([[nu]]), i: x[:, None], j: x[None], k: -nu - x[:, None] - x[None]}
            planes.append([legs[leg] for leg in range(4)])
        vertices, found = _vertices(context, planes), {}
        source = shares * (g(far) - g(far + 2) + g(far) * g(far + 2) * (sigma(far + 2) - sigma(far)))
        for channel, sign in (("charge", 1), ("spin", -1)):
            total = sum(sign ** (c % 2) * f[0] for (_, b, c, d), (_, f) in vertices.items() if b == 0 and c == d)
            change = sigma(low + 2) - sigma(low)
            found[f"Ward identity, {channel}"] = np.abs(-T * total @ source - change).max() / np.abs(change).max()
        sums = dict.fromkeys((1, 7), 0j)
        for place, (nu, _, _, k) in enumerate(pairs, 1):
            w = planes[place]
            share = np.abs(1.0 * w[k]) ** 4 / sum(np.abs(1.0 * w[leg]) ** 4 for leg in (1, 2, 3))
            total = sum(bare * f[place] / (2 - legs[2] % 2) for legs, (bare, f) in vertices.items())
            sums[nu] -= T**2 * weights @ (share * total * g(-w[1]) * g(w[2]) * g(-w[3])) @ weights
        found["Schwinger-Dyson equation"] = max(abs(value / sigma(np.array([nu]))[0] - 1) for nu, value in sums.items())
    return found


def hund_vertex() -> None:
    """The Matsubara vertex of two orbitals with J = U/6 on two ranks, and its exact identities."""
    report.at_most("time", timed("hund", "12") / 60, 10, "minutes")
    report.at_most("memory per rank", usage("hund")["peak_bytes_per_rank"] / 1e9, 8, "GB")
    hund_identities()


def hund_identities() -> None:
    """The same without the timing, from stored PSFs if there are any."""
    checks = solved("hund", "12")["checks"]
    report.percent("stated error of F", checks["vertex_error"])
    report.percent("stated error of Sigma", checks["sigma_error"])
    for name, deviation in _identities("hund").items():
        report.percent(name, deviation, min(0.03, checks["vertex_error"] + checks["sigma_error"]))


def decoupled() -> None:
    """Two orbitals with U' = J = 0 against one, relative to the largest F."""
    keys = MODEL | {"model.U_prime": 0.0, "matsubara.n": 10}
    pair = solved_input("decoupled", keys | {"model.orbitals": 2, "accuracy.target": 0.08})["matsubara"]
    one = solved_input("decoupled_reference", keys | {"model.orbitals": 1, "accuracy.target": 0.005})["matsubara"]
    largest, own = np.abs(one["F/up_dn"]).max(), np.einsum("ab,bc,cd->abcd", *[np.eye(2)] * 3)
    for spins in ("up_up", "up_dn"):
        errors = np.abs(pair[f"F/{spins}"] - np.multiply.outer(one[f"F/{spins}"], own))
        report.percent(f"{spins}, within an orbital", (errors * own).max() / largest, 0.03)
        report.percent(f"{spins}, between them", (errors * (1 - own)).max() / largest, 0.03)
        stated = pair[f"F_error/{spins}"]
        covered = (errors <= stated + np.multiply.outer(one[f"F_error/{spins}"], own))[stated > 0]
        report.at_least(f"{spins}: share of {covered.size} points that the errors cover", covered.mean(), 0.9)
