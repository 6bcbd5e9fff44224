"""Real-frequency DMFT for the half-filled Hubbard model on the Bethe lattice, then the vertex at its bath.

Run it as `python 11_dmft.py [U]`, or under `mpiexec -n 2`. Energies are in units of the half bandwidth D.
Cost: a few minutes on two cores at U = 2. The result is in results/11_dmft_U*. The loop's settings are chosen for
speed, and `discarded_weight` is just above its limit: raise `keep` for numbers that you will publish.
"""

import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

import hpcnrg

T = 1e-3
NRG = {"Lambda": 3.0, "nz": 2, "keep": 400}
BROADENING = {"sigma": 0.6, "gamma": T / 2}
TOLERANCE = 5e-3  # of the change in the hybridization, over its value at U = 0
MAX_ITERATIONS = 40

POSITIVE = np.concatenate([np.geomspace(T / 10, 0.2, 80, endpoint=False), np.linspace(0.2, 6, 291)])
OMEGA = np.concatenate([-POSITIVE[::-1], [0.0], POSITIVE])


class Iteration(NamedTuple):
    """`delta` is the next hybridization, `spectrum` the local spectral function; both are on the grid OMEGA."""

    delta: np.ndarray
    spectrum: np.ndarray
    double_occupancy: float
    change: float


def bath(U: float, delta: np.ndarray) -> dict:
    """Broadening adds tails beyond the Hubbard bands, which would make the first truncations poor. They are cut."""
    inside = np.abs(OMEGA) < U / 2 + 1.9
    nu, values = OMEGA[inside], delta[inside]
    return {"kind": "table", "nu": nu, "values": values * np.pi / 4 / np.trapezoid(values, nu)}


def local_spectrum(sigma: np.ndarray) -> np.ndarray:
    """-Im/pi of the semicircle's Hilbert transform. Particle-hole symmetry is imposed against round-off."""
    z = OMEGA - sigma.real + 1j * np.abs(sigma.imag)
    spectrum = -(2 / (z + np.sqrt(z - 1) * np.sqrt(z + 1))).imag / np.pi
    return (spectrum + spectrum[::-1]) / 2


def solve_impurity(U: float, delta: np.ndarray) -> tuple[np.ndarray, float]:
    """The retarded Sigma - U/2 by the symmetric estimator, I - F^2/G, and the double occupancy."""
    site = hpcnrg.LocalSystem(["d"])
    d, up, down = site.c("d", "up"), site.n("d", "up"), site.n("d", "dn")
    interaction = U * (up - 0.5) * (down - 0.5)
    solver = hpcnrg.ImpuritySolver(interaction, "d", T, bath(U, delta), nrg=NRG)
    q = d * interaction - interaction * d
    g, f, i = (solver.keldysh([a, b.dag], OMEGA, **BROADENING)[:, 1, 0] for a, b in ((d, d), (q, d), (q, q)))
    return i - f**2 / g, solver.expectation(up * down)


def iterate(U: float) -> Iterator[Iteration]:
    """From the metal at U = 0 until the bath has converged. On the Bethe lattice, Delta = pi (D/2)^2 A."""
    delta = np.pi / 4 * local_spectrum(np.zeros(len(OMEGA), complex))
    for _ in range(MAX_ITERATIONS):
        sigma, double_occupancy = solve_impurity(U, delta)
        spectrum = local_spectrum(sigma)
        previous, delta = delta, np.pi / 4 * spectrum
        change = 2 * np.abs(delta - previous).max()
        yield Iteration(delta, spectrum, double_occupancy, change)
        if change < TOLERANCE:
            return
    raise SystemExit(f"DMFT at U = {U:g} has not converged after {MAX_ITERATIONS} iterations.")


def say(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def main() -> None:
    U = float(sys.argv[1]) if len(sys.argv) > 1 else 2.0
    for number, step in enumerate(iterate(U), 1):
        at_zero = step.spectrum[len(POSITIVE)]
        say(f"{number:3}  A(0) = {at_zero:.4f}  <n_up n_dn> = {step.double_occupancy:.4f}  change = {step.change:.1e}")

    folder = f"results/11_dmft_U{U:g}"
    settings = {
        "model": {"U": U, "T": T},
        "bath": bath(U, step.delta),
        "accuracy": {"target": 0.02},
        "matsubara": {"n": 20, "m": [0]},
    }
    result = hpcnrg.run(settings, out=folder, progress=True)
    say(f"F_up_dn / U at omega = 0, nu = nu' = pi T: {result['matsubara/F/up_dn'][0, 20, 20].real / U:.3f}")
    say(f"`hpcnrg plot {folder}` draws it.")


if __name__ == "__main__":
    main()
