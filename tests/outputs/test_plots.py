"""The pictures show the right numbers at the right places, on any grid."""

import io

import numpy as np
import pytest
from matplotlib.image import imread

import hpcnrg
from hpcnrg.outputs import chains, real_vertex, xray
from hpcnrg.post import drawing
from hpcnrg.post.plots import vertex_picture
from hpcnrg.report.overview import drawers, plot

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.filterwarnings("ignore:.*checks/:UserWarning")]

SMALL = {"psf": {"bins_per_decade": 2}, "vertex": {"estimator": "direct"}}
ATOM = {**SMALL, "model": {"U": 1.0, "eps_d": -0.3, "T": 0.3}, "bath": {"kind": "none"}}
SIDE = np.geomspace(1e-6, 2, 12)
GRIDS = {
    "zero": [0.0],
    "one point": [-0.3],
    "unsorted, with a repeat": [0.3, -0.1, 0.0, 0.3, 0.25],
    "mirrored": [*-SIDE[::-1], *SIDE],
    "logarithmic, descending": SIDE[::-1],
    "negative logarithmic": -SIDE,
    "logarithmic with zero": [0, *SIDE],
}


def render(figure):
    figure.savefig(io.BytesIO(), format="raw", dpi=20)


def shown_at(panel, x, y):
    """The value of the cell that covers a point."""
    (mesh,) = panel.collections
    corners = mesh.get_coordinates()
    return mesh.get_array()[np.searchsorted(corners[:, 0, 1], y) - 1, np.searchsorted(corners[0, :, 0], x) - 1]


def panel_titled(figure, title):
    (panel,) = (axes for axes in figure.axes if axes.get_title() == title)
    return panel


@pytest.mark.parametrize("name", GRIDS)
def test_every_point_of_a_grid_is_in_its_own_cell_and_in_view(name):
    x, y = np.array(GRIDS[name]), np.array([2.0, -1.0, 0.5])
    figure, ((left, right),) = drawing.panels(1, 2, name)
    values = np.arcsinh(1e7 * x)[:, None] + 100 * y
    drawing.colour_map(left, x, y, values, drawing.signed_scale(values), ("x", "y"))
    drawing.curves(right, x, {"f": values[:, 0]}, ("x", "f"))
    render(figure)
    assert np.array_equal([[shown_at(left, a, b) for b in y] for a in x], values)
    assert (np.diff(right.lines[0].get_xdata()) >= 0).all()
    for panel in (left, right):
        low, high = panel.get_xlim()
        assert low < x.min() <= x.max() < high and any(low <= tick <= high for tick in panel.get_xticks())
        assert (panel.get_xscale() != "linear") == (len(x) > 10)


def test_vertex_maps_have_nu_across_and_the_transfer_frequency_nearest_zero():
    real = {"nu": [0.4, -0.2, 0.1], "omega": [0.5, -0.1, 0.3]}
    result = hpcnrg.run({**ATOM, "keldysh": real, "matsubara": {"n": [0], "m": [3]}})
    plane = result["keldysh/F/up_dn"][1]
    assert abs(plane[0, 2, 0, 1, 1, 1] - plane[2, 0, 0, 1, 1, 1]) > 1e-3
    panel = panel_titled(vertex_picture(result, "keldysh"), "Im F ↑↓, k = 1222")
    assert shown_at(panel, 0.4, 0.1) == plane[0, 2, 0, 1, 1, 1].imag
    assert (panel.get_xlabel(), panel.get_ylabel()) == (drawing.NU, drawing.NU_PRIME)
    assert panel.collections[0].norm(0.0) == 0.5  # white
    panel = panel_titled(real_vertex.keldysh_components(result, "up_dn"), "Re 1211")
    assert shown_at(panel, -0.2, 0.4) == plane[1, 0, 0, 1, 0, 0].real
    assert [name for name in drawers(result) if "components" in name] == [
        "keldysh_components_up_dn",
        "keldysh_components_up_up",
    ]
    render(chains.energy_flow(result))  # with no bath site


def test_a_folder_gets_the_pictures_of_its_present_result(tmp_path):
    """At U = 0 the vertex vanishes, which leaves no colour scale."""
    wilson = {**SMALL, "model": {"U": 0.0, "T": 0.1}, "bath": {"Delta": 0.1}, "nrg": {"sites": 2, "nz": 1}}
    hpcnrg.run({**wilson, "matsubara": {"n": 1}}, tmp_path)
    paths = plot(tmp_path)
    overview = {"psf_2p", "psf_4p", "energy_flow", "hybridization"}
    assert {path.stem for path in paths} == {"matsubara_vertex", "matsubara_functions", *overview}
    assert all(imread(path).std() > 0.05 for path in paths)
    hpcnrg.run({**wilson, "spectral": {"omega": [-0.1]}}, tmp_path)
    asked = {"spectral_functions", "susceptibilities"}
    assert {path.stem for path in plot(tmp_path, overview=False)} == asked
    assert {path.stem for path in (tmp_path / "plots").iterdir()} == asked | overview - {"psf_4p"}


@pytest.mark.parametrize("name", ["zero", "mirrored"])
def test_x_ray_spectra(name):
    grid = {"omega_in": GRIDS[name], "Gamma_p": 0.1}
    bath = {"kind": "chain", "energies": [0.0, 0.1], "hoppings": [1.0, 0.3]}
    tables = {"xas": grid, "rixs": {**grid, "omega_loss": [0.6, 0.1]}}
    result = hpcnrg.run({**SMALL, "model": {"kind": "mahan", "U_p": 0.5, "T": 0.05}, "bath": bath, **tables})
    absorption, scattering = xray.xas(result), xray.rixs(result)
    render(absorption)
    render(scattering)
    assert np.array_equal(absorption.axes[0].lines[0].get_ydata(), result["xas/intensity/up"])
    assert absorption.axes[0].get_xscale() == "linear"
    assert name == "zero" or absorption.axes[1].get_xscale() == absorption.axes[1].get_yscale() == "log"
    intensity = result["rixs/intensity/up_up"]
    assert shown_at(panel_titled(scattering, "I_RIXS ↑↑"), GRIDS[name][-1], 0.6) == intensity[-1, 0]
