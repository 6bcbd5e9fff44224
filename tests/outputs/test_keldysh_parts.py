"""The errors of the Keldysh vertex, its G and Sigma, and its parts: in the result, on their own axes, and on demand."""

import io
from itertools import product

import numpy as np
import pytest

import hpcnrg
from hpcnrg.report.overview import drawers
from tests.harness.commands import call
from tests.truth import kms
from tests.truth.continuum import Free
from tests.truth.exact import as_input
from tests.truth.perturbation import SecondOrder

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BARE = np.indices((2,) * 4).sum(axis=0) % 2 / 2
NU, OMEGA = [-0.2, -0.03, 0.0, 0.01, 0.05, 0.2], [0.0, 0.04]
FREE, U = Free({"Delta": 0.1}, 0.01), 1e-4
WEAK = {
    "model": {"U": U, "T": FREE.T},
    "bath": FREE.bath,
    "nrg": {"Lambda": 5.0, "nz": 3, "keep": 120},
    "psf": {"bins_per_decade": 7, "tolerance": 1e-9},
}


def test_the_two_perturbation_theories_agree():
    same, opposite = SecondOrder(1.0, 0.1, FREE.T).keldysh(0.04, np.array(NU))
    for spins, expected in (("up_up", same), ("up_dn", opposite)):
        found = FREE.second_order_vertex(spins, [0.04], NU)[0]
        np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())  # the coarser quadrature


@pytest.fixture(scope="module")
def weak(tmp_path_factory):
    folder, grids = tmp_path_factory.mktemp("weak"), {"nu": NU, "omega": OMEGA}
    tables = {"keldysh": grids, "asymptotics": grids, "spectral": {"omega": NU}}
    return hpcnrg.run(WEAK | tables, folder), folder


@pytest.mark.parametrize("spins", ["up_up", "up_dn"])
def test_the_stated_error_covers_the_distance_from_second_order(weak, spins):
    found, true = weak[0]["keldysh"], U**2 * FREE.second_order_vertex(spins, OMEGA, NU)
    distance, stated = np.abs(found[f"F/{spins}"] - U * BARE * (spins == "up_dn") - true), found[f"F_error/{spins}"]
    assert distance.max() < 0.05 * np.abs(true).max()  # few states and bins
    assert np.mean(stated >= distance) > 0.9 and stated.max() < 8 * distance.max()
    for omega, vertex in zip(OMEGA, found[f"F/{spins}"], strict=True):
        assert np.abs(kms.violation(vertex, omega, np.array(NU), FREE.T)).max() < 5e-3 * np.abs(true).max()


@pytest.mark.slow
def test_a_target_of_one_percent_gives_second_order_in_all_components():
    free, side = Free({"Delta": 0.1}, 1e-3), np.geomspace(1e-3, 0.3, 6)
    nu = [*-side[::-1], 0.0, *side]
    tables = {"accuracy": {"target": 0.01}, "keldysh": {"nu": nu, "omega": OMEGA}}
    found = hpcnrg.run({"model": {"U": U, "T": free.T}, "bath": free.bath, **tables})["keldysh/F"]
    for spins in ("up_up", "up_dn"):
        true = U**2 * free.second_order_vertex(spins, OMEGA, nu)
        np.testing.assert_allclose(found[spins] - U * BARE * (spins == "up_dn"), true, atol=0.015 * np.abs(true).max())


def test_g_and_sigma_on_the_grid_of_the_vertex_have_its_broadening(weak):
    for name in ("G", "Sigma", "Sigma_error"):
        np.testing.assert_array_equal(weak[0][f"keldysh/{name}/up"], weak[0][f"spectral/{name}/up"])
    assert (
        0 < np.abs(weak[0]["keldysh/kernel/G/up"] / weak[0]["keldysh/G/up"] - 1).max() < 1e-6
    )  # Sigma is of order U^2
    dimer, z = {"U": 0.0, "eps_d": 0.2, "T": 0.3, "hoppings": [0.3], "energies": [0.1]}, np.array(NU) + 0.25j
    table = {"nu": NU, "broadening": "lorentzian", "b": 0.0, "gamma": 0.25}
    result = hpcnrg.run(as_input(dimer, psf={"bins_per_decade": 2}, vertex={"estimator": "direct"}, keldysh=table))
    np.testing.assert_allclose(result["keldysh/G/up"], 1 / (z - 0.2 - 0.09 / (z - 0.1)), rtol=1e-5)  # binning


def test_k1_and_k2_on_their_own_axes_are_those_of_the_vertex(weak):
    result, folder = weak
    stored, omega, nu = hpcnrg.StoredVertex(folder), np.array(OMEGA)[:, None], np.array(NU)
    # The (omega, nu, nu') of "ph" for each channel's own omega, and its nu = nu'
    arguments = {"t": (omega, nu, nu), "a": (0 * omega, nu, nu + omega), "p": (omega - 2 * nu, nu, nu)}
    for channel, kind in product("apt", ("K1", "K2", "K2prime")):
        own, name = result[f"asymptotics/{kind}_{channel}/up_dn"], f"{kind}_{channel}"
        expected = stored.keldysh(*arguments[channel], part=name)["up_dn"]
        own = np.broadcast_to(own[:, None], expected.shape) if kind == "K1" else own
        np.testing.assert_allclose(own, expected, atol=1e-7 * np.abs(own).max())
    assert result.axes("asymptotics/K2prime_p_error/up_dn") == ("omega", "nu", "k1", "k2", "k3", "k4")


@pytest.mark.slow
def test_k1_needs_no_4p_psf_and_has_second_order_away_from_half_filling(tmp_path):
    free, omega = Free({"Delta": 0.1}, 0.03, (0.08, 0.08)), np.array([-0.2, 0.0, 0.03, 0.1, 0.3])
    model = {"U": U, "T": free.T, "eps_d": 0.08 - U * free.occupation(0)}
    result = hpcnrg.run(WEAK | {"model": model, "asymptotics": {"omega": omega, "nu": [0.0]}}, tmp_path)
    assert not list(tmp_path.glob("psf/*_4p_*"))
    for channel, spins, sign in (("t", "up_up", -1), ("a", "up_dn", -1), ("p", "up_dn", 1)):
        found, stated = (result[f"asymptotics/K1_{channel}{x}/{spins}"] for x in ("", "_error"))
        true = U**2 * free.channel(channel, spins, sign * omega)
        assert (np.abs(found - true) <= stated).all() and stated.max() < 0.15 * np.abs(true).max()


def test_a_stored_vertex_gives_each_part_and_the_error(weak):
    result, stored = weak[0]["keldysh"], hpcnrg.StoredVertex(weak[1])
    grids = np.array(OMEGA)[:, None, None], np.array(NU)[:, None], NU
    for part in ("F_error", "core", "bare", "K2prime_a"):
        expected = result[f"{part if part == 'F_error' else f'parts/{part}'}/up_dn"]
        found = stored.keldysh(*grids, part=part)["up_dn"]
        np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), atol=1e-7 * np.abs(expected).max())
    ordered = stored.zero_temperature(*grids, part="K1_p")["up_dn"]
    np.testing.assert_allclose(ordered, result["parts/K1_p/up_dn"].sum(axis=(3, 4, 5, 6)) / 4, rtol=1e-9)
    names = {path.partition("/")[0] for path in result["parts"]}
    terms = [stored.matsubara(0, 1, -2, part=name)["up_dn"] for name in names]
    assert len(terms) == 11 and sum(terms) == pytest.approx(stored.matsubara(0, 1, -2)["up_dn"], rel=1e-12)
    with pytest.raises(hpcnrg.InputError, match="part must be one of F, F_error, bare, core, K1_t"):
        stored.keldysh(0.0, 0.0, 0.0, part="K3")


def test_the_text_export_has_each_part(weak):
    result, folder = weak
    assert call("export", folder, "--format", "text").code == 0
    for path in ("keldysh/parts/K2_a/up_dn", "keldysh/F_error/up_dn", "keldysh/Sigma/up", "asymptotics/K1_p/up_dn"):
        values, rows = result[path], np.loadtxt(folder / "text" / f"{path.replace('/', '_')}.dat")
        frequencies = sum(axis[0] != "k" for axis in result.axes(path))
        np.testing.assert_array_equal(rows[:, frequencies:].ravel(), values.ravel().view(float))


@pytest.mark.parametrize("name", ["spectral_functions", "susceptibilities", "keldysh_cuts", "asymptotics"])
def test_pictures_show_the_errors_as_bands(weak, name):
    figure = drawers(weak[0])[name](weak[0])
    figure.savefig(io.BytesIO(), format="raw", dpi=20)
    assert all(len(panel.collections) == len(panel.lines) > 0 for panel in figure.axes)
    if name == "spectral_functions":
        edges = figure.axes[2].collections[0].get_paths()[0].vertices
        found = weak[0]["spectral"]
        assert np.ptp(edges[edges[:, 0] == NU[1], 1]) == pytest.approx(2 * found["Sigma_error/up"][1])


def test_asymptotics_need_the_symmetric_estimator():
    with pytest.raises(hpcnrg.InputError, match=r'\[asymptotics\] has the terms of vertex.estimator = "symmetric"'):
        hpcnrg.run(WEAK | {"vertex": {"estimator": "direct"}, "asymptotics": {}})
