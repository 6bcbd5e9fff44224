"""Baths from Matsubara data: the fit against the bath that the data stand for, other programs' files, refusals."""

import h5py
import numpy as np
import pytest

import hpcnrg
from hpcnrg import InputError
from hpcnrg.bath.fit import Fit
from hpcnrg.bath.hybridization import Box, Semicircle, Tabulated
from hpcnrg.config.bath import BathTable
from hpcnrg.config.matsubara_data import read_matsubara

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

T = 0.02
NU = (2 * np.arange(200) + 1) * np.pi * T
BOTH = np.append(-NU[::-1], NU)
DOPED = Tabulated([-1.6, -0.9, -0.2, 0.0, 0.3, 1.0], [0.0, 0.3, 0.1, 0.45, 0.15, 0.0])
BATHS = {
    "semicircle": Semicircle(0.5, 1.0),
    "box": Box(0.05, 3.0),
    "doped": DOPED,
    "gapped": Tabulated([-2.4, -1.4, -0.4, 0.4, 1.4, 2.4], [0, 0.25, 0, 0, 0.25, 0]),
}


def solve(bath, **tables):
    model, nrg = {"U": 2.0, "eps_d": -0.8, "T": T}, {"keep": 300, "nz": 4}
    return hpcnrg.run({"model": model, "bath": bath, "nrg": nrg, "vertex": {"estimator": "none"}, **tables})


def columns(values, nu=NU):
    return np.column_stack([nu, values.real, values.imag])


@pytest.mark.parametrize("noise", [0.0, 3e-3])
@pytest.mark.parametrize("name", BATHS)
def test_the_fit_recovers_the_hybridization_through_noise(name, noise):
    exact = BATHS[name].transform(1j * NU)
    scatter = noise * np.abs(exact).max() * (np.random.default_rng(1).normal(size=(len(NU), 2)) @ [1, 1j])
    fit = Fit.of(NU, exact + scatter)
    error = np.abs(Tabulated(fit.omega, fit.bath).transform(1j * NU) - exact).max() / np.abs(exact).max()
    assert fit.bath.min() >= 0 and error < 2e-4 + 3 * noise and fit.misfit < 2e-4 + 3 * noise


def test_sigma_is_that_of_the_bath_that_the_data_stand_for():
    exact = solve({"kind": "table", "nu": DOPED.nu, "values": DOPED.values}, matsubara={})
    found = solve({"kind": "matsubara", "nu": NU, "values": DOPED.transform(1j * NU)}, matsubara={}, spectral={})
    # The two baths are discretized and truncated differently.
    np.testing.assert_allclose(found["matsubara/Sigma/up"], exact["matsubara/Sigma/up"], atol=5e-3)
    assert found["checks/bath_misfit"] < 1e-4 and any("ambiguity" in text for text in found.warnings)


def measured(noise, seed):
    """The semicircle from a G with this noise at each of 10000 times: the noise of 1/G grows as nu^2."""
    nu = (2 * np.arange(600) + 1) * np.pi * T
    g = 1 / (1j * nu - BATHS["semicircle"].transform(1j * nu))
    scatter = noise / T / np.sqrt(20000) * (np.random.default_rng(seed).normal(size=(len(nu), 2)) @ [1, 1j])
    return nu, 1j * nu - 1 / (g + scatter)


@pytest.mark.parametrize(("noise", "seed"), [(1e-4, 0), (1e-3, 1), (1e-3, 2), (3e-3, 3)])
def test_noise_that_grows_with_the_frequency_puts_no_weight_far_outside_the_band(noise, seed):
    fit = Fit.of(*measured(noise, seed))
    masses, exact = fit.bath * np.gradient(fit.omega), BATHS["semicircle"].transform(1j * NU)
    assert masses[np.abs(fit.omega) > 2].sum() < 5e-3 * masses.sum() and fit.omega[-1] < 5 and fit.misfit < 1e-3
    np.testing.assert_allclose(Tabulated(fit.omega, fit.bath).transform(1j * NU), exact, atol=2 * noise)


def test_sigma_from_noisy_data_is_that_of_the_clean_bath():
    clean = solve({"kind": "semicircle", "Delta": 0.5}, matsubara={"n": [0, 5]})
    nu, values = measured(1e-3, 1)
    noisy = solve({"kind": "matsubara", "nu": nu, "values": values}, matsubara={"n": [0, 5]})
    np.testing.assert_allclose(noisy["matsubara/Sigma/up"].imag, clean["matsubara/Sigma/up"].imag, rtol=0.01)
    assert "the data are noisy" in noisy.notes[0]


@pytest.mark.parametrize(
    ("printed", "given"), [("%.3g", 1 / 60), ("%.3f", 1 / 60), ("%.17g", 0.0167), ("%.4e", 0.01667)]
)
def test_frequencies_and_temperatures_may_be_rounded(tmp_path, printed, given):
    nu = (2 * np.arange(-3000, 3000) + 1) * np.pi / 60
    np.savetxt(tmp_path / "data", columns(DOPED.transform(1j * nu), nu)[::-1], [printed, "%.17g", "%.17g"])
    ((found, values),) = read_matsubara(BathTable(kind="matsubara", file="data"), tmp_path, given).spins
    np.testing.assert_allclose([found, values], [nu[3000:], DOPED.transform(1j * nu[3000:])], rtol=3e-4)


def triqs_function(group, values, old):
    mesh = group.create_group("mesh")
    mesh.attrs["Format"] = "MeshImFreq"
    (mesh.create_group("domain") if old else mesh).update({"beta": 1 / T, "statistic": "F"})
    group["data"] = np.stack([values.real, values.imag], axis=-1)


def write_triqs(path, up, down, old=False):
    with h5py.File(path, "w") as file:
        for name, values in (("up", up), ("down", down)):
            triqs_function(file.create_group(f"dmft/Delta_iw/{name}"), np.multiply.outer(values, np.diag([3, 1])), old)
    return {"orbital": 1}


def write_w2dynamics(path, up, down):
    with h5py.File(path, "w") as file:
        file[".axes/iw"], file["dmft-007/ineq-001/fiw/value"] = BOTH, [[up[::-1], down[::-1]]]
        file["dmft-last"] = h5py.SoftLink("/dmft-007")
    return {}


def write_text(path, up, down):
    rows = np.column_stack([columns(up, BOTH), down.real, down.imag])[::-1]
    text = "iw;Re;Im;Re;Im\r\n" + "\r\n".join(";".join(f"{x:.8e}".replace(".", ",") for x in row) for row in rows)
    path.write_text(text, "utf-16")
    return {"column": 2, "column_dn": 4}


@pytest.mark.parametrize("write", [write_triqs, lambda *x: write_triqs(*x, True), write_w2dynamics, write_text])
def test_files_of_other_programs_give_both_spins(tmp_path, write):
    spins = [bath.transform(1j * BOTH) for bath in (DOPED, BATHS["box"])]
    table = BathTable(kind="matsubara", file="data", **write(tmp_path / "data", *spins))
    for (nu, values), expected in zip(read_matsubara(table, tmp_path, T).spins, spins, strict=True):
        np.testing.assert_allclose([nu, values], [NU, expected[len(NU) :]], rtol=1e-7)


def test_an_archive_opens_no_other_file(tmp_path):
    write_w2dynamics(tmp_path / "other.h5", *[DOPED.transform(1j * BOTH)] * 2)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file[".axes/iw"], file["dmft-last"] = BOTH, h5py.ExternalLink(tmp_path / "other.h5", "/dmft-007")
    with pytest.raises(InputError, match="has 0 groups"):
        read_matsubara(BathTable(kind="matsubara", file="data.h5"), tmp_path, T)


GOOD = DOPED.transform(1j * NU)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (columns(GOOD, NU * 1.25), "frequencies of T = 0.025"),
        (columns(GOOD, NU * 3), "frequencies of T = 0.06"),
        (columns(GOOD, np.arange(200.0)), r"not \(2n \+ 1\) pi T"),
        (columns(GOOD.conj()), "Im is not negative"),
        (columns(GOOD + 0.4), "no positive bath fits"),
        (columns(GOOD * np.cos(NU)), "no positive bath fits"),
        (columns(GOOD)[:, :2], "Re in column 2 and Im after it"),
        (np.vstack([columns(GOOD)] * 2), "line 201 repeats a frequency"),
    ],
)
def test_data_that_are_no_hybridization_at_this_temperature_are_refused(tmp_path, rows, cause):
    np.savetxt(tmp_path / "data", rows)
    with pytest.raises(InputError, match=cause):
        solve({"kind": "matsubara", "file": tmp_path / "data"})


def test_data_that_end_inside_the_band_give_a_warning():
    result = solve({"kind": "matsubara", "nu": NU[:8], "values": BATHS["box"].transform(1j * NU[:8])})
    assert any("bath_beyond_data" in text for text in result.warnings)


@pytest.mark.parametrize("scale", [1.0, 0.37])
def test_matsubara_data_are_refused_as_a_table_of_real_frequencies(tmp_path, scale):
    np.savetxt(tmp_path / "data", columns(BATHS["semicircle"].transform(1j * scale * NU), scale * NU))
    with pytest.raises(InputError, match=r'Use bath\.kind = "matsubara"'):
        solve({"kind": "table", "file": tmp_path / "data", "column": 3, "convention": "Im"})


def test_a_real_grid_of_odd_multiples_is_still_a_table():
    nu = np.arange(1, 100, 2) / 100
    assert solve({"kind": "table", "nu": nu, "values": 0.1 + 0 * nu})["observables/n_up"] > 0
