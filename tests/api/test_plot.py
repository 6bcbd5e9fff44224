"""Pictures made to order show the right numbers, where they were asked for."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import hpcnrg
from hpcnrg import InputError
from tests.harness.commands import call

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Free electrons, with a crystal field that mu makes up for."""
    tables = {
        "model": {"U": 0.0, "T": 0.3, "eps_d": 0.2},
        "lattice": {"t2": -0.2, "mu": -0.3},
        "matsubara": {"n": 3, "m": 1},
    }
    tables |= {
        "nrg": {"nz": 1, "keep": 20, "sites": 2},
        "psf": {"bins_per_decade": 2},
        "vertex": {"estimator": "direct"},
    }
    hpcnrg.run(tables, out := tmp_path_factory.mktemp("free"))
    return out


def band(x, y):
    x, y = np.cos(2 * np.pi * x), np.cos(2 * np.pi * y)
    return -2 * (x + y) + 0.8 * x * y + 0.5


def centres(mesh):
    corners = np.asarray(mesh.get_coordinates())
    return (corners[0, 1:, 0] + corners[0, :-1, 0]) / 2, (corners[1:, 0, 1] + corners[:-1, 0, 1]) / 2


def test_a_k_follows_the_band_on_the_users_own_axes_path_and_window(folder):
    ax = Figure().subplots()
    assert (
        hpcnrg.plot(folder, "A_k", ax, path=[[0, 0], [0.5, 0.5]], window=(-3, 6), bands=True, log="c", cmap="Greys")
        is ax
    )
    (mesh,), (line,) = ax.collections, ax.lines
    x, nu = centres(mesh)
    assert nu[mesh.get_array().argmax(axis=0)] == pytest.approx(band(x / 2**0.5, x / 2**0.5), abs=0.03)
    assert line.get_ydata() == pytest.approx(band(x / 2**0.5, x / 2**0.5), abs=2e-3)
    assert ax.get_ylim() == (-3, 6) and mesh.cmap.name == "Greys" and type(mesh.norm).__name__ == "LogNorm"
    assert [label.get_text() for label in ax.get_xticklabels()] == ["Γ", "M"]


def test_the_fermi_surface_is_where_the_band_crosses_zero(folder):
    mesh = hpcnrg.plot(hpcnrg.load(folder), "fermi_surface", bands=True).collections[0]
    energies = band(*np.meshgrid(*centres(mesh)))
    assert np.abs(energies[mesh.get_array() > mesh.get_array().max() / 2]).max() < 0.1


def test_any_array_is_a_curve_with_its_error_or_a_map(folder):
    result = hpcnrg.load(folder)
    ax = hpcnrg.plot(result, "matsubara/G/up", part="real", log="x", color="k", label="mine")
    assert ax.lines[0].get_xydata() == pytest.approx(
        np.column_stack([result["matsubara/nu"], result["matsubara/G/up"].real])
    )
    assert (ax.get_xscale(), ax.lines[0].get_label(), len(ax.collections)) == ("symlog", "mine", 1)
    (mesh,) = hpcnrg.plot(result, "matsubara/G4/up_up", part="abs").collections
    assert np.asarray(mesh.get_array()) == pytest.approx(np.abs(result["matsubara/G4/up_up"][1]).T)
    (line,) = hpcnrg.plot(result, "matsubara/G4/up_up", at={"m": 2, "n'": 1}, part="imag").lines
    assert line.get_ydata() == pytest.approx(result["matsubara/G4/up_up"][2, :, 1].imag)


@pytest.mark.parametrize(("format", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_the_command_writes_vector_formats(folder, tmp_path, format, start):
    options = "--format", format, "--out", tmp_path, "--window", "-2e0", "2", "--path", "G,X,M", "--bands"
    assert call("plot", folder, "A_k", *options).code == 0
    assert (tmp_path / f"A_k.{format}").read_bytes().startswith(start)
    assert "needs a quantity" in call("plot", folder, "--bands").err


@pytest.mark.parametrize(
    ("what", "options", "words"),
    [
        ("lattice/A/upp", {}, "Did you mean lattice/A/up"),
        ("lattice/A", {}, "is a group"),
        ("lattice/mu", {}, "A picture needs"),
        ("dual_fermions/A_k", {}, "has no A_k"),
        ("A_k", {"window": (2, 1)}, "window must be"),
        ("A_k", {"window": (100, 200)}, "the window has none"),
        ("A_k", {"path": "G Q"}, "path must be a path"),
        ("A_k", {"path": [[0, 0]]}, "two corners"),
        ("A_k", {"window": (0, np.inf)}, "window must be"),
        ("A_k", {"at": "a"}, "at must map"),
        ("fermi_surface", {"path": "GX"}, "takes no path"),
        ("A_k", {"log": "z"}, "log must have"),
        ("lattice/A/up", {"bands": True}, "are for A_k"),
        ("matsubara/F/up_dn", {"at": {"x": 0}}, "has no axis"),
        ("matsubara/F/up_dn", {"at": {"m": 3}}, "counts from 0 to 2"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(folder, what, options, words):
    with pytest.raises(InputError, match=words):
        hpcnrg.plot(folder, what, **options)
