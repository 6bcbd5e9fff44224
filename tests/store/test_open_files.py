"""Reading and replacing files that are open in h5py, as in a notebook."""

import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest

import hpcnrg
from hpcnrg.config.bath import BathTable
from hpcnrg.config.matsubara_data import read_matsubara
from hpcnrg.store.folder import record_paths
from hpcnrg.store.records import Record
from tests.bath.test_matsubara_bath import BOTH, DOPED, T, write_w2dynamics
from tests.harness.commands import call, tokens

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ATOM = {
    "model": {"U": 1.0, "eps_d": -0.3, "T": 0.5},
    "bath": {"kind": "none"},
    "psf": {"bins_per_decade": 2},
    "vertex": {"estimator": "none"},
    "matsubara": {"n": 2},
}
WAYS = {
    "read": {"mode": "r"},
    "write": {"mode": "r+"},
    "append unlocked": {"mode": "a", "locking": False},
    "read unlocked": {"mode": "r", "locking": False},
    "best effort": {"mode": "r", "locking": "best-effort"},
    "swmr": {"mode": "r", "swmr": True, "locking": False},
    "core": {"mode": "r+", "driver": "core"},
    "stdio": {"mode": "r+", "driver": "stdio"},
}
in_every_way = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("atom")
    return path, hpcnrg.run(ATOM, path)["matsubara/G/up"]


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "out")


@in_every_way
def test_an_open_result_is_read_and_stays_open(folder, finished, way):
    status = call("status", folder).out
    with h5py.File(folder / "result.h5", **way) as file:
        held = file["matsubara/G/up"]
        assert np.array_equal(hpcnrg.load(folder)["matsubara/G/up"], finished[1])
        assert call("status", folder).out == status
        assert call("export", folder, "--format", "triqs").code == 0
        assert np.array_equal(held[()], finished[1])


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_run_replaces_an_open_result_and_reuses_open_records(folder, finished, mode):
    before = tokens(folder)
    with h5py.File(folder / "result.h5", mode) as file, h5py.File(record_paths(folder)[-1], mode):
        assert hpcnrg.run(ATOM | {"matsubara": {"n": 3}}, folder)["matsubara/G/up"].shape == (6,)
        assert np.array_equal(file["matsubara/G/up"][()], finished[1])
    assert tokens(folder) == before and hpcnrg.load(folder)["matsubara/G/up"].shape == (6,)


def test_an_open_result_still_guards_its_folder(folder):
    for name in ("psf", "checkpoints"):
        shutil.rmtree(folder / name)
    with h5py.File(folder / "result.h5"), pytest.raises(hpcnrg.InputError, match=r"other settings.*model\.U"):
        hpcnrg.run(ATOM | {"model": ATOM["model"] | {"U": 2.0}}, folder)


@in_every_way
def test_open_records_and_bath_files_are_read(folder, way):
    path = next((folder / "psf").glob("*.h5"))
    token = Record.open(path).token
    write_w2dynamics(folder / "bath.h5", *[DOPED.transform(1j * BOTH)] * 2)
    table = BathTable(kind="matsubara", file="bath.h5")
    expected = read_matsubara(table, folder, T).spins
    with h5py.File(path, **way), h5py.File(folder / "bath.h5", **way | {"swmr": False}):
        Record.open(path).verify()
        assert Record.open(path).token == token
        assert np.array_equal(read_matsubara(table, folder, T).spins, expected)


def test_edits_that_are_not_yet_on_disk_are_seen(folder):
    with h5py.File(folder / "result.h5", "r+") as file:
        del file["matsubara/G/dn"]
        file.create_dataset("notes/mine", data=[1.0, 2.0]).attrs["axes"] = "x"
        result = hpcnrg.load(folder)
    assert result["notes/mine"].tolist() == [1, 2] and "matsubara/G/dn" not in result


def test_a_result_that_another_process_has_open_for_writing_is_read(folder, finished):
    hold = "import sys, h5py; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); sys.stdin.read(); file.close()"
    command = sys.executable, "-c", hold, folder / "result.h5"
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as notebook:
        assert notebook.stdout.readline()
        assert np.array_equal(hpcnrg.load(folder)["matsubara/G/up"], finished[1])
