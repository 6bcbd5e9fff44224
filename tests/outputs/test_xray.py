"""XAS and RIXS against the Kramers-Heisenberg sum, and their limits."""

from itertools import product

import numpy as np
import pytest

import hpcnrg
from tests.harness.commands import call
from tests.truth import exact_orbitals
from tests.truth.exact import REFERENCE, Anderson, Exact, as_input, chain_hamiltonian, fermions
from tests.vertex.test_vertex import assert_close_to_largest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LOSS = {"min": -1.0, "max": 6.0, "points": 7001}


class KramersHeisenberg:
    def __init__(self, hamiltonian, local, U_p, T):
        self.before = Exact(hamiltonian, T)
        self.after = Exact(hamiltonian - U_p * sum(d.T @ d for d in local), T)
        self.threshold = self.after.ground - self.before.ground
        self.emit = [self.before.vectors.T @ d @ self.after.vectors for d in local]

    def _resolvent(self, omega, gamma):
        return 1 / (omega - self.after.energies[None, :] + self.before.energies[:, None] + 1j * gamma)

    def xas(self, spin, omega, gamma):
        return -(self.before.rho @ (self.emit[spin] ** 2 * self._resolvent(omega, gamma))).sum().imag / np.pi

    def rixs(self, s, t, omega, gamma, probe):
        """The integral of the spectrum times probe(omega_loss)."""
        amplitudes = (self.emit[s] * self._resolvent(omega, gamma)) @ self.emit[t].T
        losses = self.before.energies[None, :] - self.before.energies[:, None]
        return (self.before.rho @ (np.abs(amplitudes) ** 2 * probe(losses))).sum()


def spectra(omega_in, gamma):
    table = {"omega_in": omega_in, "Gamma_p": gamma, "b": 0}
    return {"xas": table, "rixs": {**table, "omega_loss": LOSS}, "psf": {"bins_per_decade": 24}}


def integral(result, spins, probe):
    loss = result["rixs/omega_loss"]
    inelastic = np.trapezoid(result[f"rixs/intensity/{spins}"] * probe(loss), loss)
    return inelastic + probe(np.zeros(1)) * result[f"rixs/elastic/{spins}"]


def test_a_short_chain_has_the_reference_values():
    case = REFERENCE["core_hole"]
    points = case["points"]
    result = hpcnrg.run(as_input(case["model"], **spectra([p["omega_in"] for p in points], case["Gamma_p"])))
    assert result["xas/threshold"] == pytest.approx(case["threshold_without_eps_p"], abs=1e-12)
    np.testing.assert_allclose(result["xas/intensity/up"], [p["xas_up"] for p in points], rtol=5e-3)
    for spins in ("up_up", "up_dn"):
        moments = [integral(result, spins, lambda loss, n=n: loss**n) for n in (0, 1)]
        np.testing.assert_allclose(np.transpose(moments), [p[f"rixs_{spins}"] for p in points], rtol=5e-3)


def mahan_chain():
    energies, hoppings, U_p, T = [0.1, -0.05, 0.2, 0.0, -0.1], [1.0, 0.5, 0.3, 0.2, 0.1], 0.5, 0.05
    modes = fermions(5)
    hamiltonian = energies[0] * modes[0].T @ modes[0] + chain_hamiltonian(modes, energies[1:], hoppings[1:])
    bath = {"kind": "chain", "energies": energies, "hoppings": hoppings}
    tables = {"model": {"kind": "mahan", "U_p": U_p, "T": T}, "bath": bath}
    return tables, KramersHeisenberg(hamiltonian, modes[:1], U_p, T)


def anderson_chain_in_a_field():
    model = {"U": 0.6, "eps_d": -0.2, "field": 0.1, "T": 0.1, "hoppings": [0.3], "energies": [0.1]}
    exact = Anderson(**model)
    return as_input({**model, "U_p": 0.5}), KramersHeisenberg(exact.hamiltonian, exact.d, 0.5, 0.1)


@pytest.mark.parametrize("system", [mahan_chain, anderson_chain_in_a_field])
def test_short_chains_agree_with_the_kramers_heisenberg_sum(system):
    (tables, exact), omega_in, gamma = system(), [-0.3, 0.0, 0.4], 0.25
    result = hpcnrg.run({**tables, **spectra(omega_in, gamma)})
    names = ("up", "dn")[: len(exact.emit)]
    assert set(result["rixs/intensity"]) == {f"{a}_{b}" for a in names for b in names}
    assert result["xas/threshold"] == pytest.approx(exact.threshold, abs=1e-12)
    for (s, first), (t, second) in product(enumerate(names), repeat=2):
        expected = [exact.xas(s, w, gamma) for w in omega_in]
        np.testing.assert_allclose(result[f"xas/intensity/{first}"], expected, rtol=5e-3)
        for probe in (np.ones_like, lambda loss: loss, lambda loss: np.exp(-loss)):
            expected = [exact.rixs(s, t, w, gamma, probe) for w in omega_in]
            np.testing.assert_allclose(integral(result, f"{first}_{second}", probe), expected, rtol=5e-3)
    assert result["rixs/normalized/up_up"].max() <= 1


@pytest.mark.parametrize(
    ("levels", "has_bath", "field"),
    [
        pytest.param([-0.5, -0.2], [True, True], 0.0, marks=pytest.mark.slow),
        ([-0.4, -0.4], [False, False], 0.1),
        pytest.param([-0.7, -0.4, -0.7], [False, True, False], 0.0, marks=pytest.mark.slow),
    ],
)
def test_several_orbitals_agree_with_the_kramers_heisenberg_sum(levels, has_bath, field, tmp_path):
    count, omega_in, gamma, stars = len(levels), [0.0, 0.5], 0.3, [(0.1, 0.3) if x else None for x in has_bath]
    energies = np.diag(np.add.outer(levels, [-field / 2, field / 2]).ravel())
    system = exact_orbitals.Orbitals(energies, lambda d: exact_orbitals.kanamori(d, 0.6, 0.4, 0.1), stars, 0.15)
    exact = KramersHeisenberg(system.vectors * system.energies @ system.vectors.T, system.d, 0.5, 0.15)
    model = {"kind": "kanamori-core-hole", "orbitals": count, "U": 0.6, "J": 0.1, "U_p": 0.5, "T": 0.15}
    baths = [{"kind": "levels", "energies": [0.1], "couplings": [0.3]} if x else {"kind": "none"} for x in has_bath]
    tables = {"model": model | {"eps_d": levels, "field": field}, "bath": baths, **spectra(omega_in, gamma)}
    tables["rixs"]["omega_loss"] = {"min": -2.0, "max": 8.0, "points": 2001}
    result = hpcnrg.run(tables | {"psf": {"bins_per_decade": 16}}, tmp_path)
    assert result["xas/threshold"] == pytest.approx(exact.threshold, abs=1e-10)
    for (s, first), (t, second) in product(enumerate(("up", "dn")), repeat=2):
        expected = [[exact.xas(2 * a + s, w, gamma) for a in range(count)] for w in omega_in]
        np.testing.assert_allclose(result[f"xas/intensity/{first}"], expected, rtol=5e-3)
        loss, name = result["rixs/omega_loss"], f"{first}_{second}"
        for probe in (np.ones_like, np.cos):
            inelastic = np.trapezoid(result[f"rixs/intensity/{name}"] * probe(loss)[:, None, None], loss, axis=1)
            pairs = product(omega_in, range(count), range(count))
            expected = [exact.rixs(2 * a + s, 2 * b + t, w, gamma, probe) for w, a, b in pairs]
            found = inelastic + result[f"rixs/elastic/{name}"]
            np.testing.assert_allclose(found.ravel(), expected, rtol=5e-3, atol=1e-9)
    if field:
        assert call("plot", tmp_path).code == 0 and (tmp_path / "plots" / "rixs.png").is_file()


def continuum(**tables):
    model = {"kind": "anderson-core-hole", "U": 0.2, "U_p": 0.3, "T": 1e-3}
    return {"model": model, "bath": {"Delta": 0.04}, "nrg": {"keep": 200, "nz": 1}, **tables}


@pytest.mark.parametrize(("omega_in", "gamma"), [(-1e4, 0.0), (0.0, 1e4)])
def test_far_from_resonance_rixs_measures_susceptibilities(omega_in, gamma, tmp_path_factory):
    loss, b, dense = np.geomspace(0.02, 0.5, 12), 1.0, np.geomspace(1e-4, 20, 600)
    tables = {
        "psf": {"bins_per_decade": 8},
        "rixs": {"omega_in": [omega_in], "Gamma_p": gamma, "omega_loss": loss, "b": b},
        "spectral": {"omega": dense, "sigma": 0.1, "gamma": 2e-4},
    }
    result = hpcnrg.run(continuum(**tables), tmp_path_factory.getbasetemp() / "core_hole")
    exponent = (np.log(loss[:, None] / dense) / b) ** 2 + b**2 / 4  # the centered log-Gaussian, as for the loss
    kernel = np.exp(-exponent) / (np.sqrt(np.pi) * b) * np.log(dense[1] / dense[0])
    charge, spin = (kernel @ result[f"spectral/chi/{name}"].imag / np.pi for name in ("charge", "spin"))
    # The 4p and the 2p PSF measure the loss in different shells for a small part of the weight.
    assert_close_to_largest(1e8 * result["rixs/intensity/up_dn"][0], 2 * spin, 0.02)
    assert_close_to_largest(1e8 * result["rixs/intensity/up_up"][0], spin + charge / 4, 0.02)


@pytest.mark.parametrize("gamma", [0.0, 5e-4, 0.01])
def test_absorption_integrates_to_the_empty_part_of_the_level(gamma):
    omega = np.sinh(np.linspace(-14, 14, 401)) * 1e-4
    result = hpcnrg.run(continuum(xas={"omega_in": omega, "Gamma_p": gamma}))
    intensity = result["xas/intensity/up"]
    assert np.trapezoid(intensity, omega) == pytest.approx(1 - result["observables/n_up"], rel=1e-3)
    below = np.trapezoid(intensity * (omega < -0.1), omega)
    assert (below > 0.01) if gamma > 1e-3 else (abs(below) < 1e-4)  # only a Lorentzian has tails
