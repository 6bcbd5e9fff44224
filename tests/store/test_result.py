"""Reading result.h5."""

import shutil

import h5py
import numpy as np
import pytest

import hpcnrg
from hpcnrg import InputError
from tests.harness.commands import call

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ATOM = {
    "model": {"U": 1.0, "eps_d": -0.3, "T": 0.5},
    "bath": {"kind": "none"},
    "psf": {"bins_per_decade": 3},
    "vertex": {"estimator": "direct"},
    "matsubara": {"n": 2, "m": [-1, 0, 1]},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("atom")
    real = {"nu": [-0.2, 0.0, 0.1, 0.3, 0.4], "omega": [0.0, 0.1]}
    hpcnrg.run({**ATOM, "keldysh": real, "zero_temperature": real, "spectral": {"omega": [0.1]}}, path)
    return path


@pytest.fixture
def copy(folder, tmp_path):
    return shutil.copy(folder / "result.h5", tmp_path / "result.h5")


def test_arrays_are_those_of_plain_h5py_and_name_their_axes(folder):
    result = hpcnrg.load(folder)
    with h5py.File(folder / "result.h5") as file:
        for path, values in result.items():
            assert np.array_equal(values, file[path][()], equal_nan=True)
            assert len(result.axes(path)) == np.ndim(values), path
    assert result.axes("matsubara/F/dn_up") == ("m", "n", "n'") and result["matsubara/F/dn_up"].shape == (3, 4, 4)
    assert result.axes("keldysh/G_con/up_up") == ("omega", "nu", "nu'", "k1", "k2", "k3", "k4")
    assert result["keldysh/G_con/up_up"].shape == (2, 5, 5, 2, 2, 2, 2)
    assert result["zero_temperature/F/up_dn"].shape == (2, 5, 5) and result.axes("observables/n_up") == ()


def test_groups_are_results_too(folder):
    result = hpcnrg.load(folder)
    assert result["matsubara"]["F"]["up_dn"] is result["/matsubara/F/up_dn"]
    assert set(result["matsubara/G"]) == {"up", "dn"} and result["matsubara"].axes("G/up") == ("n",)
    assert "keldysh" in result and "xas" not in result and "matsubara/G/charge" not in result and 3 not in result


def test_the_stored_input_has_its_defaults_and_runs_again(folder):
    result = hpcnrg.load(folder / "result.h5")
    assert result.input["nrg"]["keep"] == 900 and result.input["keldysh"]["gamma"] == 0.25
    assert (result.version, result.format_version) == (hpcnrg.__version__, 1)
    again = hpcnrg.run({name: table for name, table in result.input.items() if name in (*ATOM, "nrg")})
    assert np.array_equal(again["matsubara/F/up_dn"], result["matsubara/F/up_dn"])


def test_only_the_groups_asked_for_are_read(folder):
    assert set(hpcnrg.load(folder, ["matsubara/G", "spectral/omega"])) == {
        "matsubara/G/up",
        "matsubara/G/dn",
        "spectral/omega",
    }
    assert all(path.startswith("checks/") for path in hpcnrg.load(folder, "checks"))


def test_spin_copies_share_no_memory(folder):
    vertex = hpcnrg.load(folder)["matsubara/F"]
    assert np.array_equal(vertex["up_dn"], vertex["dn_up"]) and not np.shares_memory(vertex["up_dn"], vertex["dn_up"])


def test_charge_and_spin_combinations(folder):
    result = hpcnrg.load(folder)
    for group in ("matsubara/F", "keldysh/G_con"):
        same, opposite = result[f"{group}/up_up"], result[f"{group}/up_dn"]
        assert np.array_equal(result[f"{group}/charge"], same + opposite)
        assert np.array_equal(result[group]["spin"], same - opposite)
        assert result.axes(f"{group}/spin") == result[group].axes("charge") == result.axes(f"{group}/up_up")


def test_in_a_field_the_combinations_average_over_the_first_spin():
    vertex = hpcnrg.run({**ATOM, "model": {**ATOM["model"], "field": 0.3}})["matsubara/F"]
    assert np.abs(vertex["up_up"] - vertex["dn_dn"]).max() > 0.01
    assert vertex["spin"] == pytest.approx((vertex["up_up"] - vertex["up_dn"] + vertex["dn_dn"] - vertex["dn_up"]) / 2)


def flip_a_bit_of_the_vertex(path):
    with h5py.File(path) as file:
        places = [file[f"matsubara/{name}/up_dn"].id.get_chunk_info(1).byte_offset for name in ("F", "G4")]
    data = bytearray(path.read_bytes())
    for place in places:
        data[place] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
        lambda path: h5py.File(path, "w").close(),
        flip_a_bit_of_the_vertex,
    ],
    ids=["empty", "cut short", "another program's", "one bit"],
)
def test_a_damaged_file_is_refused(copy, damage):
    damage(copy)
    with pytest.raises(InputError, match="is damaged"):
        hpcnrg.load(copy.parent)
    for command in (["plot"], ["export", "--format", "triqs"], ["export", "--format", "text"]):
        outcome = call(*command, copy.parent)
        assert outcome.code == 2 and "is damaged" in outcome.err, outcome


def test_a_newer_format_is_refused(copy):
    with h5py.File(copy, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match=r"format_version 2.*Upgrade"):
        hpcnrg.load(copy)


def test_a_missing_result_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"result\.h5 does not exist"):
        hpcnrg.load(tmp_path)
