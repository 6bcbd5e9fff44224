"""Archives with the layouts that TRIQS and w2dynamics write. All hold one bath, in different forms."""

import h5py
import numpy as np
import pytest

import hpcnrg
from hpcnrg import InputError
from hpcnrg.bath.hybridization import Tabulated
from hpcnrg.config.bath import BathTable
from hpcnrg.config.matsubara_data import read_matsubara
from tests.harness.commands import call, write_input

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BETA, LEVEL = 40.0, -0.7
BATH = Tabulated([-1.2, -0.4, 0.1, 0.9], [0.0, 0.3, 0.45, 0.0])
N = np.arange(-200, 200)
SPARSE = np.array([-900, -140, -33, -12, -7, -4, -3, -2, -1, 0, 1, 2, 4, 5, 8, 10, 15, 21, 52, 88, 310])


def frequencies(n):
    return 1j * np.pi * (2 * n + 1) / BETA


def weiss_field(level=LEVEL):
    return 1 / (frequencies(N) - level - BATH.transform(frequencies(N)))


def in_time(count):
    """-int de Delta(e) exp(-e tau) / (1 + exp(-beta e)) / pi"""
    e, tau = np.linspace(-1.2, 0.9, 4201), np.linspace(0, BETA, count)[:, None]
    return -np.trapezoid(BATH(e) * np.exp(-e * tau - np.logaddexp(0, -BETA * e)), e) / np.pi


def pairs(values):
    return np.stack([np.real(values), np.imag(values)], axis=-1)


def put(path, name, blocks, mesh="MeshImFreq", **more):
    """A BlockGf. A block is a matrix for each point of the mesh, or a number."""
    with h5py.File(path, "a") as file:
        group = file.create_group(name)
        group.create_group("block_names").update({str(i): block for i, block in enumerate(blocks)})
        for block, values in blocks.items():
            matrices = values if values.ndim == 3 else values[:, None, None]
            group[f"{block}/data"] = pairs(matrices) if np.iscomplexobj(values) else matrices
            group.create_group(f"{block}/mesh").update({"beta": BETA, "statistic": "F", **more})
            group[f"{block}/mesh"].attrs["Format"] = mesh
    return path


def spins(values):
    return {"up": values, "down": values}


def read(path, **keys):
    return read_matsubara(BathTable(kind="matsubara", file=path.name, **keys), path.parent, 1 / BETA)


def solve(bath, out=None, **model):
    tables = {"nrg": {"keep": 200, "Lambda": 6.0}, "vertex": {"estimator": "none"}, "matsubara": {"n": [0, 5]}}
    bath = bath if isinstance(bath, dict) else {"kind": "matsubara", "file": bath}
    return hpcnrg.run({"model": {"U": 2.0, "beta": BETA, **model}, "bath": bath, **tables}, out)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "archive.h5"


def test_every_form_of_one_bath_gives_one_sigma(tmp_path):
    dense, sparse = (spins(BATH.transform(frequencies(n))) for n in (N, SPARSE))
    first = solve(put(tmp_path / "a.h5", "Delta_iw", dense), eps_d=LEVEL)["matsubara/Sigma/up"]
    others = [
        solve(put(tmp_path / "b.h5", "Delta_tau", spins(in_time(1201)), "MeshImTime"), eps_d=LEVEL),
        solve(put(tmp_path / "c.h5", "Delta_iw", sparse, "MeshDLRImFreq", **{"dlr_if/if": SPARSE}), eps_d=LEVEL),
        solve(put(tmp_path / "d.h5", "solver/G0_iw", spins(weiss_field()))),
    ]
    for other in others:  # their fits end at different energies, and so are discretized differently
        np.testing.assert_allclose(other["matsubara/Sigma/up"], first, rtol=3e-3)
    assert others[2].input["model"]["eps_d"] == pytest.approx(LEVEL, abs=1e-5)
    assert "taken from solver/G0_iw" in others[2].notes[0] and "level is -0.7" in others[2].notes[0]


def test_times_are_transformed_to_many_digits(path):
    ((nu, values),) = read(put(path, "Delta_tau", spins(in_time(801) + 0j), "MeshImTime")).spins
    np.testing.assert_allclose(values, BATH.transform(1j * nu), rtol=1e-5)


def test_the_hybridization_comes_first_then_its_times_and_then_g0(path):
    put(put(path, "G_iw", spins(weiss_field())), "Delta_w", spins(weiss_field()), "MeshReFreq")
    for name, values, mesh in (
        ("G0_iw", weiss_field(), "MeshImFreq"),
        ("Delta_tau", in_time(201), "MeshImTime"),
        ("Delta_iw", BATH.transform(frequencies(N)), "MeshImFreq"),
    ):
        assert read(put(path, name, spins(values), mesh)).archived.name == name
    assert read(path, dataset="G0_iw/up").has_level


def test_the_input_overrides_the_level_of_g0_and_its_spins_give_a_field(path, tmp_path):
    put(path, "G0_iw", {"up": weiss_field(-0.75), "dn": weiss_field(-0.65)})
    model = solve(path, tmp_path / "out").input["model"]
    assert [model["eps_d"], model["field"]] == pytest.approx([-0.7, 0.1], abs=1e-5)
    assert solve(path, tmp_path / "out").input["model"] == model
    model = solve(path, eps_d=-0.2).input["model"]
    assert [model["eps_d"], model["field"]] == pytest.approx([-0.2, 0.1], abs=1e-5)
    assert solve(path, field=0.0).input["model"]["field"] == 0


def test_a_folder_whose_g0_was_taken_as_a_hybridization_is_not_reused(path, tmp_path):
    put(put(path, "input", spins(weiss_field())), "G0_iw", spins(weiss_field()))
    solve({"kind": "matsubara", "file": path, "dataset": "input"}, tmp_path / "out", eps_d=LEVEL)
    with pytest.raises(InputError, match="other settings"):
        solve(path, tmp_path / "out", eps_d=LEVEL)


def test_the_command_says_what_it_has_taken(path):
    put(path, "G0_iw", spins(weiss_field()))
    text = '[model]\nU = 1.0\nbeta = 40.0\n[bath]\nkind = "matsubara"\nfile = "archive.h5"\n[nrg]\nkeep = 30'
    outcome = call("run", write_input(path.parent, text), "--out", path.parent / "out", "--no-plot")
    assert "taken from G0_iw" in outcome.out and "the model has eps_d = -0.7" in outcome.out


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("G_iw", "a Green's function"),
        ("results/Gimp_freq_0", "a Green's function"),
        ("G_loc-3", "a Green's function"),
        ("Sigma_iw", "a self-energy"),
        ("G0_iw", "no G0 of a level|must be G0"),
    ],
)
def test_other_functions_are_refused(path, name, cause):
    put(path, name, spins(BATH.transform(frequencies(N))))
    for dataset in (name, f"{name}/up"):
        with pytest.raises(InputError, match=cause):
            solve({"kind": "matsubara", "file": path, "dataset": dataset})


def test_a_propagator_without_a_telling_name_gives_a_warning(path):
    put(path, "input", spins(weiss_field()))
    result = solve({"kind": "matsubara", "file": path, "dataset": "input"})
    assert any("as a G or G0 would" in text for text in result.warnings)


@pytest.mark.parametrize("pattern", ["{spin}_{a}", "dot_{spin}{a}", "{a}-{spin}", "spin{spin}{a}"])
def test_blocks_come_in_the_order_of_their_list(path, pattern):
    values, order = BATH.transform(frequencies(N)), [3, *range(4, 12), 0, 1, 2]
    factors = {"down": 0.5, "up": 1.0}
    put(
        path, "Delta_iw", {pattern.format(spin=s, a=a): f * (1 + a) * values for s, f in factors.items() for a in order}
    )
    (_, up), (_, down) = read(path, orbital=7).spins
    np.testing.assert_allclose([up, down], np.outer([11, 5.5], values[200:]))


def put_w2dynamics(path, mixing, *iterations):
    """Two bands. The last iteration lacks the hybridization."""
    diagonal = np.eye(4).reshape(2, 2, 2, 2)
    with h5py.File(path, "w") as file:
        file[".axes/iw"] = frequencies(N).imag
        for factor, iteration in enumerate(iterations, 1):
            atom = file.create_group(f"{iteration}/ineq-001")
            atom["fiw/value"] = np.tile(factor * BATH.transform(-frequencies(N)), (2, 2, 1))
            atom["ftau-full/value"] = np.multiply.outer(diagonal + mixing * diagonal[::-1], -in_time(50))
        file[f"{iteration[:4]}-009/ineq-001/giw/value"] = np.tile(weiss_field(), (2, 2, 1))
        file[f"{iteration[:4]}-last"] = file[f"{iteration[:4]}-009"]
    return path


@pytest.mark.parametrize("iterations", [["stat-001"], ["worm-001"], ["dmft-001", "dmft-002", "worm-001"]])
def test_w2dynamics_has_the_hybridization_in_the_first_iteration_of_a_measurement(path, iterations):
    ((nu, values),) = read(put_w2dynamics(path, 0.0, *iterations), orbital=1).spins
    np.testing.assert_allclose(values, len(iterations) * BATH.transform(1j * nu))


def test_off_diagonal_data_are_refused_or_named(tmp_path):
    def both(mixing):
        matrices = np.multiply.outer(BATH.transform(frequencies(N)), [[1, mixing], [mixing, 1]])
        triqs = put(tmp_path / f"triqs_{mixing}.h5", "Delta_iw", spins(matrices))
        return triqs, put_w2dynamics(tmp_path / f"w2dynamics_{mixing}.h5", mixing, "stat-001")

    for path in both(0.05):
        with pytest.raises(InputError, match="off-diagonal elements of 5 %"):
            read(path, orbital=0)
    for path in both(0.002):
        result = solve({"kind": "matsubara", "file": path, "orbital": 0})
        assert any("off-diagonal elements of up to 0.2 %" in text for text in result.warnings)


def test_a_mesh_of_real_frequencies_is_named(path):
    with pytest.raises(InputError, match="is on a MeshReFreq"):
        read(put(path, "Delta_w", spins(weiss_field()), "MeshReFreq"), dataset="Delta_w")
