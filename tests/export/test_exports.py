"""Exports, read back with plain h5py or NumPy, against exact diagonalization in the target's own convention."""

from itertools import product

import h5py
import numpy as np
import pytest

import hpcnrg
from hpcnrg.cli.main import main
from tests.truth.exact import Anderson, as_input

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DOPED = {"U": 1.0, "eps_d": -0.3, "T": 0.2, "hoppings": [0.4], "energies": [0.15]}
ATOM = {"U": 1.0, "T": 0.5}
MODELS = {"doped": DOPED, "field": {**DOPED, "field": 0.25}}
N, M = range(-2, 2), range(-1, 2)
SPINS = ("up", "dn")
# Cubic binning at 16 points per decade leaves errors of order 1e-5. A wrong sign, order or factor gives order one.
BINNING = 2e-4


def solve(folder, model=DOPED, **tables):
    """The lists are out of order on purpose."""
    settings = {"psf": {"bins_per_decade": 16}, "vertex": {"estimator": "direct"}}
    settings["matsubara"] = {"n": [1, -2, 0, -1], "m": [1, -1, 0]}
    hpcnrg.run(as_input(model, **settings | tables), folder)
    return folder


def export(folder, target, *options):
    return main(["export", str(folder), "--format", target, *map(str, options)])


def assert_close(found, exact, tolerance=BINNING):
    assert np.abs(found - np.array(exact)).max() < tolerance * np.abs(exact).max()


@pytest.fixture(scope="module", params=MODELS)
def solved(request, tmp_path_factory):
    model = MODELS[request.param]
    return solve(tmp_path_factory.mktemp(request.param), model), Anderson(**model), model


def triqs_values(function):
    assert function.attrs["Format"] == "Gf"
    data = function["data"]
    assert data.dtype == np.float64 and data.attrs["__complex__"] == "1"
    legs = ["r0", "r1", "r2", "r3"] if data.ndim > 4 else ["left", "right"]
    assert function["indices"].attrs["Format"] == "GfIndices" and list(function["indices"]) == legs
    assert all(
        labels[()].astype(int).tolist() == list(range(data.shape[-2])) for labels in function["indices"].values()
    )
    return data[()] @ [1, 1j]


def triqs_mesh(mesh):
    assert mesh.attrs["Format"] == "MeshImFreq"
    assert {name: item[()] for name, item in mesh["domain"].items()} == {k: mesh[k][()] for k in ("beta", "statistic")}
    assert {name: item.dtype.str for name, item in mesh.items() if name != "domain"} == {
        "beta": "<f8",
        "positive_freq_only": "<i4",
        "size": "<i8",
        "statistic": "|O",
    }
    assert mesh["positive_freq_only"][()] == 0
    return mesh["statistic"][()].decode(), mesh["size"][()], mesh["beta"][()]


def triqs_list(group):
    assert group.attrs["Format"] == "List"
    return tuple(group[str(i)][()].decode() for i in range(len(group)))


def exact_sigma(exact, model, spin, n):
    z = 1j * np.pi * exact.T * (2 * n + 1)
    level = model["eps_d"] - model.get("field", 0) * (0.5 - spin)
    return z - level - model["hoppings"][0] ** 2 / (z - model["energies"][0]) - 1 / exact.g(spin, 2 * n + 1)


def test_triqs_one_particle_functions(solved):
    folder, exact, model = solved
    assert export(folder, "triqs") == 0
    with h5py.File(folder / "triqs/triqs.h5") as file:
        for name in ("G_iw", "Sigma_iw"):
            assert file[name].attrs["Format"] == "BlockGf" and triqs_list(file[name]["block_names"]) == SPINS
            assert triqs_mesh(file[name]["dn/mesh"]) == ("F", 512, 5.0)  # TPRF needs G at nu + omega
        for s, spin in enumerate(SPINS):
            g, sigma = triqs_values(file["G_iw"][spin]), triqs_values(file["Sigma_iw"][spin])
            assert g.shape == sigma.shape == (512, 1, 1)
            n = np.array([-256, -3, -1, 0, 2, 255])
            assert_close(g.ravel()[256 + n], [exact.g(s, 2 * x + 1) for x in n])
            assert_close(sigma.ravel()[256 + n], [exact_sigma(exact, model, s, x) for x in n])


def test_triqs_two_particle_function(solved):
    """G2_ph(omega; nu, nu') = -G[c_a^+, c_b, c_c^+, c_d](-nu, nu + omega, -nu' - omega, nu')"""
    folder, exact, _ = solved
    assert export(folder, "triqs") == 0
    with h5py.File(folder / "triqs/triqs.h5") as file:
        blocks = file["G2_iw_ph"]
        assert blocks.attrs["Format"] == "Block2Gf"
        assert triqs_list(blocks["block_names1"]) == triqs_list(blocks["block_names2"]) == SPINS
        assert len(blocks) == 6  # TRIQS refuses any other member
        for s, t in product((0, 1), repeat=2):
            function = blocks[f"{SPINS[s]}_{SPINS[t]}"]
            assert function["mesh"].attrs["Format"] == "MeshProduct"
            meshes = [triqs_mesh(function[f"mesh/MeshComponent{i}"]) for i in range(3)]
            assert meshes == [("B", 3, 5.0), ("F", 4, 5.0), ("F", 4, 5.0)]
            found = triqs_values(function)
            assert found.shape == (3, 4, 4, 1, 1, 1, 1)
            operators = exact.d[s].T, exact.d[s], exact.d[t].T, exact.d[t]
            points = [(2 * m, 2 * n + 1, 2 * k + 1) for m, n, k in product(M, N, N)][::5]
            assert_close(found.ravel()[::5], [-exact.matsubara(operators, [-v, v + w, -u - w]) for w, v, u in points])


def test_adga_one_particle_file(solved):
    folder, exact, model = solved
    assert export(folder, "adga") == 0
    with h5py.File(folder / "adga/1p-data.hdf5") as file:
        assert file[".config"].attrs["general.beta"] == 5.0 and file["dmft-last/mu/value"][()] == 0.3
        assert file[".axes/iw"][()] == pytest.approx([(2 * n + 1) * np.pi / 5 for n in range(-256, 256)])
        atom = file["dmft-last/ineq-001"]
        assert atom["dc/value"][()].tolist() == [[0, 0]]
        assert atom["giw/value"].shape == atom["siw/value"].shape == (1, 2, 512)
        for n in (-256, -3, -1, 0, 2, 255):
            assert_close(atom["giw/value"][0, :, 256 + n], [exact.g(s, 2 * n + 1) for s in (0, 1)])
            assert_close(atom["siw/value"][0, :, 256 + n], [exact_sigma(exact, model, s, n) for s in (0, 1)])


def test_dgamore_finds_its_configuration_and_occupations(solved):
    folder, exact, _ = solved
    assert export(folder, "adga") == 0
    occupations = [exact.mean(d.T @ d) for d in exact.d]
    expected = {
        "general.totdens": sum(occupations),
        "atoms.1.nd": 1,
        "atoms.1.udd": 1,
        "atoms.1.jdd": 0,
        "atoms.1.vdd": 0,
    }
    for name in ("2p", "1p"):
        with h5py.File(folder / f"adga/{name}-data.hdf5") as file:
            assert {key: file[".config"].attrs[key] for key in expected} == pytest.approx(expected)
            density = file.get("dmft-last/ineq-001/rho1/value", np.zeros(0))[()]
    np.testing.assert_allclose(density, np.diag(occupations).reshape(1, 2, 1, 2), atol=1e-12)


def test_adga_gets_every_leg_of_a_large_vertex(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("hpcnrg.outputs.matsubara._WIDE_BOX", 1)
    solve(tmp_path, ATOM, psf={"bins_per_decade": 2})
    assert export(tmp_path, "adga") == 0 and not capsys.readouterr().err
    with h5py.File(tmp_path / "adga/1p-data.hdf5") as file:
        assert len(file[".axes/iw"]) == len(N) + len(M) - 1

    with h5py.File(tmp_path / "result.h5", "r+") as file:
        del file["wide_box"]  # as in an older result
    assert export(tmp_path, "adga") == 0 and "G at 3 positive frequencies" in capsys.readouterr().err
    assert export(tmp_path, "triqs") == 0 and "TPRF needs G at 3 positive" in capsys.readouterr().err
    with h5py.File(tmp_path / "adga/1p-data.hdf5") as file:
        assert file[".axes/iw"][()] == pytest.approx([(2 * n + 1) * np.pi / 2 for n in N])


def test_adga_sums_the_vertex_to_the_susceptibilities(tmp_path):
    """Its own steps, from the two files. This fixes the normalization, the sign of omega and the disconnected part."""
    solve(tmp_path, ATOM | {"eps_d": -0.2}, psf={"bins_per_decade": 4}, matsubara={"n": 30, "m": 1})
    result, beta = hpcnrg.load(tmp_path), 1 / ATOM["T"]
    assert export(tmp_path, "adga") == 0
    with h5py.File(tmp_path / "adga/1p-data.hdf5") as one, h5py.File(tmp_path / "adga/2p-data.hdf5") as two:
        g = one["dmft-last/ineq-001/giw/value"][0, 0]
        same, opposite, flip = (beta * two[f"worm-001/ineq-001/g4iw-worm/{k:05}/value"][()] for k in (1, 4, 7))
    box = np.arange(-30, 30) + len(g) // 2
    for place, m in enumerate(M):
        charge = (same + opposite)[..., place] - 2 * beta * np.outer(g[box], g[box]) * (m == 0)
        tail = beta / (2 * np.pi**2 * 30)  # of the bubble, outside the box
        for name, chi, factor in (("charge", charge, 2), ("spin", flip[..., place], 1 / 2)):
            # The vertex outside the box is left out. A wrong factor or leg gives an error of order one.
            error = factor * (chi.sum() / beta**2 + tail) - result[f"matsubara/chi/{name}"][place]
            assert abs(error) < 1e-2 * abs(result[f"matsubara/chi/{name}"][1])


def test_adga_two_particle_file(solved, capsys):
    """<T c c^+ c c^+> / beta at (nu, omega - nu, nu' - omega, -nu'), with axes (nu, nu', omega)."""
    folder, exact, model = solved
    assert export(folder, "adga") == 0
    spins = {"00001": "uuuu", "00004": "uudd", "00013": "dduu", "00016": "dddd"}
    spins |= {} if "field" in model else {"00007": "uddu", "00010": "duud"}
    assert ("lacks the spin-flip components" in capsys.readouterr().err) == ("field" in model)
    with h5py.File(folder / "adga/2p-data.hdf5") as file:
        assert file[".axes/iwf-g4"][()] == pytest.approx([(2 * n + 1) * np.pi / 5 for n in N])
        assert file[".axes/iwb-g4"][()] == pytest.approx([2 * m * np.pi / 5 for m in M])
        components = file["worm-001/ineq-001/g4iw-worm"]
        assert set(components) == set(spins)
        for name, letters in spins.items():
            value, error = components[name]["value"][()], components[name]["error"][()]
            assert value.shape == error.shape == (4, 4, 3) and not error.any()
            assert value.dtype == complex and error.dtype == float
            a, b, c, d = (exact.d["ud".index(letter)] for letter in letters)
            points = [(2 * n + 1, 2 * k + 1, 2 * m) for n, k, m in product(N, N, M)][::5]
            expected = [-exact.T * exact.matsubara([a, b.T, c, d.T], [v, w - v, u - w]) for v, u, w in points]
            assert_close(value.ravel()[::5], expected)


def test_text_rows_carry_their_own_frequencies(solved, tmp_path):
    folder, exact, _ = solved
    assert export(folder, "text", "--out", tmp_path / "new/place") == 0
    path = tmp_path / "new/place/matsubara_G4_dn_up.dat"
    assert path.read_text().splitlines()[1] == "# omega nu nu' Re Im"
    rows = np.loadtxt(path)
    assert rows.shape == (48, 5)
    points = np.rint(rows[::5, :3] / (np.pi * exact.T))
    assert_close(rows[::5, 3:] @ [1, 1j], [exact.g4(1, 0, [v, -v - w, u + w]) for w, v, u in points])
    scalars = dict(line.split() for line in path.with_name("scalars.dat").read_text().splitlines()[2:])
    assert float(scalars["observables/n_dn"]) == pytest.approx(exact.mean(exact.d[1].T @ exact.d[1]), abs=1e-12)


def test_text_keeps_every_digit_and_names_keldysh_components(tmp_path):
    tables = {"keldysh": {"nu": [0.3, -0.1], "omega": [0.2]}, "spectral": {"omega": [0.1, 0.2, 0.5]}}
    result = hpcnrg.load(solve(tmp_path, psf={"bins_per_decade": 3}, **tables))
    assert export(tmp_path, "text") == 0
    path = tmp_path / "text/keldysh_F_up_dn.dat"
    table = dict(zip(path.read_text().splitlines()[1].split()[1:], np.loadtxt(path).T, strict=True))
    assert table["nu"].tolist() == [0.3, 0.3, -0.1, -0.1] and table["nu'"].tolist() == [0.3, -0.1] * 2
    assert (table["Re_1211"] + 1j * table["Im_1211"] == result["keldysh/F/up_dn"][..., 0, 1, 0, 0].ravel()).all()
    assert np.array_equal(np.loadtxt(tmp_path / "text/spectral_A_up.dat").T, [[0.1, 0.2, 0.5], result["spectral/A/up"]])


@pytest.mark.parametrize(
    ("tables", "named"),
    [
        ({"matsubara": {"n": [0, 1]}}, "matsubara.n"),
        ({"matsubara": {"n": [-3, -1, 0, 2]}}, "matsubara.n"),
        ({"matsubara": {"n": 1, "m": [0, 1]}}, "matsubara.m"),
        ({"matsubara": {"n": 1, "m": [-2, 0, 2]}}, "matsubara.m"),
        ({"vertex": {"estimator": "direct", "convention": "pp"}}, "vertex.convention"),
        ({"vertex": {"estimator": "direct", "convention": "ph-crossed"}}, "vertex.convention"),
        ({"matsubara": None}, "[matsubara]"),
    ],
)
def test_a_result_that_does_not_fit_is_refused(tables, named, tmp_path, capsys):
    solve(tmp_path, ATOM, psf={"bins_per_decade": 2}, **tables)
    for target in ("triqs", "adga"):
        assert export(tmp_path, target) == 2
        (line,) = capsys.readouterr().err.splitlines()
        assert named in line and not (tmp_path / target).exists()


def test_without_a_vertex_only_one_particle_functions_are_written(tmp_path):
    solve(tmp_path, vertex={"estimator": "none", "convention": "pp"}, matsubara={"n": 3, "m": [5]})
    assert export(tmp_path, "triqs") == export(tmp_path, "adga") == 0
    with h5py.File(tmp_path / "triqs/triqs.h5") as file:
        assert set(file) == {"G_iw", "Sigma_iw"}
    assert [path.name for path in (tmp_path / "adga").iterdir()] == ["1p-data.hdf5"]


def test_a_spinless_model_has_one_block_and_no_adga_file(tmp_path, capsys):
    bath = {"kind": "chain", "energies": [0.1, 0.0], "hoppings": [1.0, 0.5]}
    model = {"kind": "mahan", "U_p": 0.5, "T": 0.2}
    hpcnrg.run({"model": model, "bath": bath, "psf": {"bins_per_decade": 3}, "matsubara": {"n": 1}}, tmp_path)
    assert export(tmp_path, "triqs") == 0
    with h5py.File(tmp_path / "triqs/triqs.h5") as file:
        assert triqs_list(file["G_iw/block_names"]) == ("up",) and "up_up" in file["G2_iw_ph"]
    assert export(tmp_path, "adga") == 2 and "mahan" in capsys.readouterr().err
