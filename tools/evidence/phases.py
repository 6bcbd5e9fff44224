"""Scans, Neel order, energies and dual fermions (docs/accuracy.md)."""

import shutil

import numpy as np

import hpcnrg
from tests.truth import second_order_lattice
from tools.evidence import report
from tools.evidence.runs import STORE, Changes, solved, solved_input, timed, usage

TARGET = {"accuracy.target": 0.01}
SQUARE = {"lattice.kind": "square"} | TARGET
THREE_MOMENTA = [[0.0, 0.0], [0.5, 0.0], [0.25, 0.25]]
MONTE_CARLO = {
    "model": {"U": 4.0, "T": 0.5},
    "dual_fermions": {"nk": 8, "k": THREE_MOMENTA},
    "matsubara.n": [0],
} | SQUARE
MONTE_CARLO_SIGMA = 2 + np.array([-0.173 - 0.533j, -0.659j, -0.613j])  # of a determinant code, good to 0.008
DOPED: Changes = {"model": {"U": 6.0, "T": 0.2}, "lattice.filling": 0.9} | SQUARE


def neel() -> None:
    """The half-filled square lattice at U = 4: T_N from both sides, and the moment at T = 0.1."""
    seconds = timed("neel_above", "17", TARGET) + timed("neel_below", "18", TARGET)
    above, below = (hpcnrg.load(STORE / name)["scan"] for name in ("neel_above", "neel_below"))
    for name, found in (("instability", above), ("transition", below)):
        report.value(name, f"{found[name]:.4f} +- {found[f'{name}_error']:.4f}")
    report.percent("the instability, against 0.232", above["instability"] / 0.232 - 1, 0.015)
    report.percent("the transition, against the instability", below["transition"] / above["instability"] - 1, 0.02)
    report.percent("the magnetization, against 0.567", below["lattice/magnetization"][0] / 0.567 - 1, 0.01)
    report.at_most("both scans", seconds / 60, 10, "minutes")


def hysteresis() -> None:
    """The Bethe lattice at T = 0.01 D."""
    seconds, found = timed("hysteresis", "19", {"accuracy.target": 0.02}), hpcnrg.load(STORE / "hysteresis")["scan"]
    up, down = (found["values"][found[f"{way}observables/Z/up"] > 0.02] for way in ("", "backward/"))
    report.value("the last metal on the way up, and the first on the way back", f"{up.max():g}, {down.max():g}")
    report.at_least("points at which both phases exist", len(up) - len(down), 1)
    report.value("time", f"{seconds:.0f} s")


def continuation() -> None:
    """The DMFT iterations of a scan, over those of fresh starts."""
    cases = {
        "T, half filled": ({"model.U": 4.0}, "model.T", {"min": 0.2, "max": 0.4, "points": 9}),
        "U, on the Bethe lattice": (
            {"model.T": 0.02, "lattice.kind": "bethe"},
            "model.U",
            {"min": 1.5, "max": 2.2, "points": 8},
        ),
        "the filling": ({"model": {"U": 6.0, "T": 0.2}}, "lattice.filling", {"min": 0.7, "max": 0.95, "points": 6}),
    }
    for number, (name, (keys, key, values)) in enumerate(cases.items()):
        counts = []
        for direction in ("forward", "independent"):
            scan = {"scan": {"key": key, "values": values, "direction": direction}, "nrg.keep": 300}
            found = solved_input(f"continuation_{number}_{direction}", {"lattice.kind": "square"} | keys | scan)
            counts.append(found["scan/dmft/iterations"].sum())
        report.at_most(f"{name}: {counts[0]:.0f} for {counts[1]:.0f}", counts[0] / counts[1], 0.6)


def scalars() -> None:
    """The stated errors of energies, occupations, T_K and the moment with a target of 0.03, against one of 0.004."""
    cases: list[Changes] = [
        {"model": {"U": 4.0, "T": 0.2}, "lattice.kind": "square"},
        {"model": {"U": 2.0, "T": 0.02}, "lattice": {"kind": "bethe", "filling": 0.8}},
        {"model": {"U": 4.0, "T": 0.2}, "lattice.order": "neel"},
        {
            "model": {"U": 0.2, "eps_d": -0.06, "T": 1e-4},
            "bath.Delta": 0.03,
            "matsubara.n": 1,
            "vertex.estimator": "none",
        },
        {"model": {"U": 0.5, "field": 0.02, "eps_d": -0.1, "T": 1e-2}, "bath.Delta": 0.1},
    ]
    paths = [f"lattice/energy/{name}" for name in ("kinetic", "potential", "grand_potential")] + [
        "lattice/magnetization"
    ]
    paths += [f"observables/{name}" for name in ("n_up", "double_occupancy", "T_K")]
    ratios: dict[str, list[float]] = {path: [] for path in paths}
    for number, keys in enumerate(cases):
        coarse, fine = (solved_input(f"scalars_{number}_{x}", keys | {"accuracy.target": x}) for x in (0.03, 0.004))
        for path in (x for x in paths if x in coarse and abs(coarse[x] - fine[x]) > 1e-9):
            ratios[path].append(coarse[f"{path}_error"] / abs(coarse[path] - fine[path]))
    for path, found in ratios.items():
        report.value(
            f"{path}: stated over true", ", ".join(f"{x:.2g}" for x in found), "each at least 1", min(found) >= 1
        )


def grand_potential() -> None:
    """Its derivatives on the square lattice, against the energies."""
    for number, lattice in enumerate(({"mu": 1.0}, {"mu": 2.0, "order": "neel"})):
        found = {}
        for U, t in ((4.0, 1.0), (3.8, 1.0), (4.2, 1.0), (4.0, 0.95), (4.0, 1.05)):
            keys = {
                "model": {"U": U, "T": 0.15},
                "lattice": lattice | {"t": t},
                "nrg": {"Lambda": 6.0, "nz": 2, "keep": 1500},
            }
            found[U, t] = solved_input(f"grand_{number}_{U}_{t}", keys)["lattice/energy"]
        for name, above, below in (("potential", (4.2, 1.0), (3.8, 1.0)), ("kinetic", (4.0, 1.05), (4.0, 0.95))):
            slope = (found[above]["grand_potential"] - found[below]["grand_potential"]) / 0.1
            report.percent(f"{lattice}: {name}", slope / found[4.0, 1.0][name] - 1, 0.01)


def dual_fermions() -> None:
    """At Matsubara frequencies: Monte Carlo, second order, and the leading gap function of a doped lattice."""
    found = solved_input("dual_monte_carlo", MONTE_CARLO)["dual_fermions"]
    sigma, misses = found["Sigma"][0], np.abs(found["Sigma"][0] - MONTE_CARLO_SIGMA)
    report.at_most(f"Monte Carlo, with a stated error of {found['Sigma_error'].max():.2g}", misses.max(), 0.05)
    report.percent("  (pi/2, pi/2) - (pi, 0)", (sigma[2] - sigma[1]).imag / 0.046 - 1, 0.25)
    for U, filling, mu in ((0.25, 1.0, 0.0), (0.5, 1.0, 0.0), (0.1, None, -1.0)):
        k = [[x / 8, y / 8] for x in range(8) for y in range(8)]
        keys = {"model": {"U": U, "T": 0.5}, "dual_fermions": {"nk": 8, "k": k}, "matsubara.n": [0, 1, 2]} | SQUARE
        result = solved_input(f"dual_weak_{U}", keys | ({} if filling else {"lattice.mu": mu}))
        z, shifted = 1j * result["matsubara/nu"], result["lattice/mu"] - U * result["dual_fermions/filling"] / 2
        exact = np.transpose([second_order_lattice.self_energy(z, x, 8, 0.5, U, shifted) for x in k])
        ours, theirs = (x - x.mean(axis=1, keepdims=True) for x in (result["dual_fermions/Sigma"], exact))
        report.percent(
            f"second order at U = {U}, mu = {shifted:.2f}", np.abs(ours - theirs).max() / np.abs(theirs).max(), 0.03
        )
    found = solved_input("dual_doped", DOPED | {"dual_fermions.nk": 32})["dual_fermions/pairing"]
    is_d = found["d"] > max(found["s"], found["singlet"] - 1e-6)
    report.value(
        "doped: d, s and the leading singlet",
        f"{found['d']:.3f}, {found['s']:.3f}, {found['singlet']:.3f}",
        "d leads",
        is_d,
    )


def _real_axis(name: str, result: hpcnrg.Result) -> None:
    report.percent(f"{name}: the spectral integral", result["checks/dual_spectral_integral"], 0.05)
    report.at_most("  Im Sigma beyond its error", result["checks/dual_causality"], 0.0)
    report.value("  the largest Im Sigma", f"{result['dual_fermions/mesh/Sigma_retarded'].imag.max():+.3f}")


def pseudogap() -> None:
    """run/20_pseudogap.toml: the checks of the real axis, and A at the Fermi level over its peak."""
    for T in solved("pseudogap", "20", TARGET)["scan/values"]:
        result = hpcnrg.load(STORE / "pseudogap" / "points" / f"model.T={T:g}")
        _real_axis(f"T = {T:g}", result)
        found = result["dual_fermions"]
        a = found["A_k"][:, [np.abs(found["k"] - k).sum(axis=1).argmin() for k in THREE_MOMENTA[1:]]]
        report.value("  A(0) over its peak at (pi, 0), (pi/2, pi/2)", str((a[len(a) // 2] / a.max(axis=0)).round(2)))
        report.value("  time", f"{usage(f'pseudogap/points/model.T={T:g}')['seconds']['total']:.0f} s")


def doped_real_axis() -> None:
    """The same checks away from half filling."""
    keys = DOPED | {"model": {"U": 6.0, "T": 0.3}, "dual_fermions": {"nk": 8, "nu": [0.0]}, "accuracy.target": 0.03}
    _real_axis("U = 6, T = 0.3, filling 0.9", solved_input("dual_doped_real", keys))


def dual_lattice() -> None:
    """32 x 32 momenta at U = 4 and T = 0.2, where DMFT is past its instability."""
    shutil.rmtree(STORE / "dual_lattice", ignore_errors=True)
    solved_input("dual_lattice", {"model": {"U": 4.0, "T": 0.2}, "dual_fermions.nk": 32} | SQUARE)
    report.at_most("time", usage("dual_lattice")["seconds"]["total"], 300, "s")
    report.at_most("memory", usage("dual_lattice")["peak_bytes_per_rank"] / 1e9, 2, "GB")
