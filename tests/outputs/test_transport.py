"""Transport against closed forms, and against the Kubo formula on a plain grid of momenta."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import hpcnrg
from hpcnrg.config.lattice import LatticeTable
from hpcnrg.lattice.currents import currents_of
from hpcnrg.lattice.lattice import Lattice
from hpcnrg.report.overview import drawers
from tests.dmft.test_lattice import iron, write_hr
from tests.harness.commands import call, execute, on_ranks, write_input
from tests.truth.bethe import kondo_temperature
from tests.truth.continuum import FalicovKimballLattice, Free

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SQUARE = {R: [[t]] for t, R in [(-1, (1, 0, 0)), (-1, (0, 1, 0)), (0.3, (1, 1, 0)), (0.3, (1, -1, 0))]}
SQUARE |= {tuple(-x for x in R): matrix for R, matrix in SQUARE.items()}
METAL = """
[model]
U = 4.0
T = 0.3

[lattice]
t2 = -0.3
filling = 0.7

[nrg]
nz = 3
keep = 150

[spectral]
omega = { min = -14, max = 14, points = 561 }

[transport]
omega = [0.0, -0.5, 2.0]
"""


def bands(hoppings, points):
    """H(k) and dH/dk_x."""
    k = 2 * np.pi * (np.indices((points, points)).reshape(2, -1).T + 0.5) / points
    terms = {R: np.multiply.outer(np.exp(1j * k @ R[:2]), matrix) for R, matrix in hoppings.items()}
    return sum(terms.values()), sum(1j * R[0] * term for R, term in terms.items())


def bubble(hamiltonian, velocity, first, second):
    """mean_k Tr (v A v A')"""
    g, h = (np.linalg.inv(np.diag(zeta) - hamiltonian) for zeta in (first, second))
    a, b = (1j * (x - x.conj().swapaxes(1, 2)) / (2 * np.pi) for x in (g, h))
    return np.einsum("kab,kbc,kcd,kda", velocity, a, velocity, b, optimize=True).real / len(g)


@pytest.fixture(scope="module", params=["one band", "two bands", "bands that mix", "mixing across x only"])
def lattice(request, tmp_path_factory):
    across = {(s, 0, 0): -np.eye(2) for s in (1, -1)} | {(0, s, 0): [[-1, 0.3j * s], [0.3j * s, -1]] for s in (1, -1)}
    kinds = {"one band": SQUARE, "two bands": iron(0.0), "bands that mix": iron(), "mixing across x only": across}
    hoppings = kinds[request.param]
    folder, orbitals = tmp_path_factory.mktemp("bands"), len(next(iter(hoppings.values())))
    table = LatticeTable(**write_hr(folder / "model_hr.dat", hoppings)).completed(orbitals)
    return bands(hoppings, 150), currents_of(Lattice.of(table, folder, orbitals, 0.01, 1e-3), 1.0), orbitals


@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.floats(-3, 3), st.floats(0.15, 1.0), st.sampled_from([0.0, 1e-5, 0.4, 3.0]))
def test_the_bubble_is_that_of_a_plain_sum_over_momenta(lattice, energy, width, omega):
    (hamiltonian, velocity), currents, orbitals = lattice
    first = (energy + 1j * width + np.array([0.0, 0.3 + 0.1j]))[:orbitals]
    expected = bubble(hamiltonian, velocity, first, first + omega)
    assert currents.bubble(first[None], first[None] + omega)[0] == pytest.approx(expected, rel=2e-3)  # tabulated bands
    g = np.linalg.inv(np.diag(first + 1j) - hamiltonian)
    diamagnetic = -np.einsum("kab,kbc,kcd,kda", velocity, g, velocity, g, optimize=True) / len(g)
    assert currents.diamagnetic(first[None] + 1j)[0] == pytest.approx(diamagnetic, rel=2e-3)


def test_a_peak_far_narrower_than_any_grid_gives_the_boltzmann_limit(lattice):
    """The bubble of a long lifetime is 1 / (2 pi width) times mean_k v^2 delta(energy - eps_k), band by band."""
    (hamiltonian, velocity), currents, orbitals = lattice
    energies, states = np.linalg.eigh(hamiltonian)
    speeds = np.einsum("kan,kab,kbn->kn", states.conj(), velocity, states).real
    smeared = np.mean(speeds**2 * np.exp(-(((energies + 1.3) / 0.08) ** 2)), axis=0).sum() / (0.08 * np.sqrt(np.pi))
    zeta = np.full((1, orbitals), -1.3 + 1e-6j)
    assert 2e-6 * np.pi * currents.bubble(zeta, zeta)[0] == pytest.approx(smeared, rel=0.02)  # 48 lines of momenta


@pytest.fixture(scope="module")
def metal(tmp_path_factory):
    folder = tmp_path_factory.mktemp("metal")
    outcome = call("run", write_input(folder, METAL), "--out", folder / "out", "--no-plot")
    assert outcome.code == 0, outcome
    return hpcnrg.load(folder / "out"), outcome.out, folder


def test_the_coefficients_are_the_moments_of_the_kubo_formula(metal):
    result, T, (hamiltonian, velocity) = metal[0], 0.3, bands(SQUARE, 60)
    nu, found = result["spectral/omega"], result["transport"]
    zeta = (nu + result["lattice/mu"] - result["spectral/Sigma/up"])[:, None]
    a, squares = (1 / (zeta - hamiltonian.real.ravel())).imag / np.pi, velocity.real.ravel() ** 2 / len(velocity)
    terms = 2 * np.pi * 0.05 * (a**2 @ squares) / (4 * T * np.cosh(nu / (2 * T)) ** 2)
    l0, l1, l2 = (terms @ nu**n for n in range(3))
    # The plain sums are good to 1e-3.
    assert found["resistivity"] == pytest.approx(1 / l0, rel=3e-3)
    assert found["thermopower"] == pytest.approx(-l1 / (T * l0), rel=3e-3)
    assert found["thermal_conductivity"] == pytest.approx((l2 - l1**2 / l0) / T, rel=3e-3)
    optical = [
        2 * np.pi * 0.05 * (expit(-nu[:-n] / T) - expit(-nu[n:] / T)) / (0.05 * n) @ (a[:-n] * a[n:] @ squares)
        for n in (10, 40)
    ]
    np.testing.assert_allclose(found["optical"], [l0, *optical], rtol=3e-3)
    assert 0 < found["resistivity_error"] < 0.15 * found["resistivity"]


def test_the_optical_conductivity_obeys_its_sum_rule(metal):
    result, (hamiltonian, _) = metal[0], bands(SQUARE, 60)
    nu, curvature = result["spectral/omega"], bands({R: -(R[0] ** 2) * np.array(h) for R, h in SQUARE.items()}, 60)[0]
    g = 1 / ((nu + result["lattice/mu"] - result["spectral/Sigma/up"])[:, None] - hamiltonian.real.ravel())
    occupations = -0.05 / np.pi * expit(-nu / 0.3) @ g.imag
    expected = np.pi * np.mean(occupations * curvature.real.ravel())
    assert result["transport/optical_weight"] == pytest.approx(expected, rel=0.01)
    assert result["checks/optical_sum_rule"] < 0.01


def test_each_coefficient_has_a_line_a_picture_and_a_text_file(metal):
    result, out, folder = metal
    for name in ("resistivity", "thermopower", "thermal_conductivity"):
        assert f"{name} = {result[f'transport/{name}']:.5g} +- {result[f'transport/{name}_error']:.2g}" in out
    assert "Optical conductivity: at most" in out
    for name, banded in (("transport", slice(2)), ("lattice_spectrum", slice(1, 3))):
        figure = drawers(result)[name](result)
        figure.savefig(io.BytesIO(), format="raw", dpi=20)
        assert all(panel.collections and panel.lines for panel in figure.axes[banded])
    assert call("export", folder / "out", "--format", "text").code == 0
    rows = np.loadtxt(folder / "out" / "text" / "transport_optical.dat")
    np.testing.assert_array_equal(rows.T, [result["transport/omega"], result["transport/optical"]])


@pytest.mark.slow
def test_two_ranks_give_the_same_coefficients(metal):
    result, _, folder = metal
    assert execute(*on_ranks(2), "post", folder / "input.toml", "--out", folder / "out", "--no-plot").code == 0
    for path, values in hpcnrg.load(folder / "out")["transport"].items():
        np.testing.assert_allclose(values, result[f"transport/{path}"], rtol=1e-10)


def test_an_insulator_says_that_its_resistivity_is_not_known():
    tables = {"lattice": {"kind": "bethe"}, "nrg": {"nz": 2, "keep": 60}, "dmft": {"tolerance": 0.02}, "transport": {}}
    result = hpcnrg.run({"model": {"U": 6.0, "T": 0.05}, **tables})
    assert 1e4 < result["transport/resistivity"] < 3 * result["transport/resistivity_error"] < np.inf
    assert any("checks/transport_error" in text for text in result.warnings)


@pytest.mark.slow
def test_orbitals_that_mix_conduct_as_the_kubo_formula_says(tmp_path):
    lattice, T = write_hr(tmp_path / "iron_hr.dat", iron()) | {"filling": 1.5, "nk": 24}, 0.5
    model, nu = {"kind": "kanamori", "orbitals": 2, "U": 3.0, "J": 0.4, "T": T}, np.linspace(-7, 7, 71)
    tables = {"nrg": {"Lambda": 6.0, "nz": 2, "keep": 400}, "dmft": {"tolerance": 0.01}, "spectral": {"omega": nu}}
    result = hpcnrg.run({"model": model, "lattice": lattice, "transport": {"omega": [1.0]}, **tables})
    zeta = nu[:, None] + result["lattice/mu"] - np.einsum("naa->na", result["spectral/Sigma/up"])
    window, (hamiltonian, velocity) = 0.2 / (4 * T * np.cosh(nu / (2 * T)) ** 2), bands(iron(), 100)
    conductivity = 2 * np.pi * window @ [bubble(hamiltonian, velocity, x, x) for x in zeta]
    assert result["transport/resistivity"] == pytest.approx(1 / conductivity, rel=0.01)  # the plain sums
    assert result["checks/optical_sum_rule"] < 0.02  # few states


@pytest.mark.slow
def test_a_solvable_lattice_has_its_coefficients_within_their_errors():
    exact = FalicovKimballLattice({}, 0.05, 0.6, -0.1, -0.4)
    model = {"kind": "custom", "hamiltonian": exact.hamiltonian(hpcnrg.LocalSystem(["d", "f"])), "orbitals": ["d"]}
    tables = {"lattice": {"kind": "bethe", "mu": 0.0}, "nrg": {"nz": 4, "keep": 600}, "transport": {}}
    found = hpcnrg.run({"model": model | {"T": exact.T}, **tables})["transport"]
    for name, true in zip(("resistivity", "thermopower", "thermal_conductivity"), exact.transport(), strict=True):
        assert abs(found[name] - true) < found[f"{name}_error"] < 0.1 * max(abs(true), name == "thermopower")


@pytest.mark.slow
def test_the_doped_square_lattice_has_its_resistivity():
    """A rational continuation and an extrapolated kernel, both outside hpcnrg, gave -0.0187 and 0.0568 to 2 %."""
    tables = {"accuracy": {"target": 0.01}, "spectral": {"omega": [0.0]}, "transport": {"omega": [0.0]}}
    result = hpcnrg.run({"model": {"U": 10.0, "T": 0.02}, "lattice": {"filling": 0.85}, **tables})
    in_loop = result["lattice/Sigma/up"][result["lattice/nu"] == 0]
    np.testing.assert_allclose([result["spectral/Sigma/up"].imag, in_loop.imag], -0.0187, rtol=0.02)
    assert result["transport/resistivity"] == pytest.approx(0.0568, rel=0.02)
    assert result["checks/optical_sum_rule"] < 0.01


@pytest.mark.parametrize(
    "free",
    [
        Free({"Delta": 0.1}, 0.02, (0.15, 0.15)),
        Free({"Delta": 0.001}, 0.05, (-0.08, 0.02)),
        Free({"kind": "semicircle", "Delta": 0.3}, 0.2, (-0.3, -0.3)),
    ],
    ids=["off resonance", "a resonance far narrower than T, in a field", "warm"],
)
def test_a_free_dot_has_its_conductance_and_thermopower(free):
    up, down = free.levels
    model = {"U": 0.0, "T": free.T, "eps_d": (up + down) / 2, "field": down - up}
    found = hpcnrg.run({"model": model, "bath": free.bath, "nrg": {"keep": 30}, "transport": {}})["transport"]
    np.testing.assert_allclose([found["conductance"], found["thermopower"]], free.conductance(), rtol=1e-3)
    assert found["conductance_error"] < 1e-3 * found["conductance"]
    assert np.sign(found["thermopower"]) == -np.sign(up + down)  # a level above the Fermi level passes electrons


@pytest.mark.parametrize("level", [0.0, 0.013])
def test_a_resonance_far_narrower_than_t_passes_its_whole_weight(level):
    model, T = {"U": 0.0, "eps_d": level, "T": 0.05}, 0.05
    found = hpcnrg.run({"model": model, "bath": {"Delta": 1e-7}, "nrg": {"keep": 30}, "transport": {}})["transport"]
    assert found["conductance"] == pytest.approx(np.pi * 1e-7 / (2 * T * np.cosh(level / (2 * T)) ** 2), rel=1e-4)


def test_a_kondo_dot_reaches_the_unitary_limit():
    model = {"U": 0.06 * np.pi, "T": 0.005 * kondo_temperature(2.0, 0.03)}
    result = hpcnrg.run({"model": model, "bath": {"Delta": 0.03}, "nrg": {"nz": 4, "keep": 200}, "transport": {}})
    assert result["transport/conductance"] == pytest.approx(2.0, rel=1e-3)  # (T / T_K)^2
    assert abs(result["transport/thermopower"]) < 1e-10


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"bath": {"kind": "none"}}, "a finite bath carries no current"),
        ({"bath": {"Delta": 0.1}, "transport": {"omega": [0.1]}}, "an impurity has no optical conductivity"),
        ({"bath": {}, "model": {"kind": "mahan", "U_p": 0.5, "T": 0.1}}, "needs an impurity"),
        ({"lattice": {"kind": "dos", "file": "dos"}}, "needs velocities"),
        ({"lattice": {}, "model": {"U": 0.0, "T": 0.1}}, "the conductivity is infinite"),
        ({"lattice": {(0, 1, 0): [[-1.0]], (0, -1, 0): [[-1.0]]}}, "no hopping along it"),
    ],
)
def test_what_has_no_transport_is_refused_with_the_cause(tables, cause, tmp_path):
    if (0, 1, 0) in tables.get("lattice", {}):
        tables = {"lattice": write_hr(tmp_path / "chain_hr.dat", tables["lattice"])}
    with pytest.raises(hpcnrg.InputError, match=cause):
        hpcnrg.run({"model": {"U": 1.0, "T": 0.1}, "transport": {}} | tables, tmp_path / "out")
    assert not list(tmp_path.rglob("*.h5"))
