"""The thresholds, power laws and Raman peak of the paper's x-ray spectra."""

import numpy as np

import hpcnrg
from hpcnrg.arrays import Real
from tools.evidence import report
from tools.evidence.runs import solved

KONDO = 1 / 200


def slope(x: Real, y: Real, low: float, high: float) -> float:
    inside = (x > 0.999 * low) & (x < 1.001 * high)
    return float(np.polyfit(np.log(x[inside]), np.log(y[inside]), 1)[0])


def _nearest(grid: Real, value: float) -> int:
    return int(np.argmin(np.abs(grid - value)))


def mahan_scaling() -> hpcnrg.Result:
    grid = {"min": 1e-10, "max": 1.0, "points": 101, "scale": "log"}
    changes = {"model.T": 1e-11, "nrg.keep": 100, "psf.bins_per_decade": 16, "xas.Gamma_p": 0.0, "rixs.Gamma_p": 0.0}
    return solved(
        "mahan_cold", "06", changes | dict.fromkeys(("xas.omega_in", "rixs.omega_in", "rixs.omega_loss"), grid)
    )


def mahan() -> None:
    """U_p = D/2, T = 1e-11, Gamma_p = 0, 100 states and 16 bins per decade. Each fit covers at least two decades."""
    result = mahan_scaling()
    shift = np.arctan(np.pi / 4) / np.pi
    alpha = 2 * shift - shift**2
    report.near("threshold", result["xas/threshold"], -0.328, 0.005)
    report.near(
        "XAS exponent, 1e-8 to 1e-3",
        -slope(result["xas/omega_in"], result["xas/intensity/up"], 1e-8, 1e-3),
        alpha,
        0.01,
    )
    loss = result["rixs/omega_loss"]
    for sign, side in ((1, "above"), (-1, "below")):
        incident, spectrum = sign * result["rixs/omega_in"], result["rixs/intensity/up_up"]
        diagonal = spectrum[np.arange(len(incident)), [_nearest(loss, abs(x)) for x in incident]]
        fits = {
            "loss << |in|, in loss": (slope(loss, spectrum[_nearest(incident, 1e-3)], 1e-8, 1e-6), 1.0),
            "loss << |in|, in |in|": (slope(incident, spectrum[:, _nearest(loss, 1e-8)], 1e-5, 1e-3), -2 - 2 * alpha),
            "loss = |in|": (slope(incident, diagonal, 1e-8, 1e-3), -1 - 2 * alpha),
            "loss >> |in|, in loss": (slope(loss, spectrum[_nearest(incident, 1e-8)], 1e-5, 1e-3), -alpha),
            "loss >> |in|, in |in|": (slope(incident, spectrum[:, _nearest(loss, 1e-3)], 1e-8, 1e-6), -1 - alpha),
        }
        for name, (found, expected) in fits.items():
            report.near(f"RIXS exponent {side} threshold, {name}", found, expected, 0.05)


def core_hole_with_lifetime(gamma: float) -> hpcnrg.Result:
    return solved("core_hole", "07", {"xas.Gamma_p": gamma, "rixs.Gamma_p": gamma, "rixs.b": np.log(2).item()})


def core_hole() -> None:
    """The augmented Anderson model with the paper's parameters."""
    result = solved("core_hole", "07")
    report.near("one-hole occupancy per spin", result["observables/one_hole/n_up"], 0.949, 0.001)
    report.near("threshold", result["xas/threshold"], -0.47, 0.005)
    found = -slope(result["xas/omega_in"], result["xas/intensity/up"], 3e-6, 3e-4)
    report.near("XAS exponent, 3e-6 to 3e-4", found, 0.495, 0.02)
    for gamma in (1e-4, 0.1):
        spectra = core_hole_with_lifetime(gamma)["rixs"]
        for incident in (-0.3, 0.3):
            peak = spectra["omega_loss"][np.argmax(spectra["intensity/up_dn"][_nearest(spectra["omega_in"], incident)])]
            name = f"Raman peak over T_K, Gamma_p = {gamma:g}, omega_in = {incident:g}"
            report.value(name, f"{peak / KONDO:.2f}", "0.5 to 2", 0.5 <= peak / KONDO <= 2)
