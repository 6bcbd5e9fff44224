"""The files of an output folder: checksums, atomic writes, format versions and the lock."""

import errno
import fcntl
import gc
import os
import resource
import shutil
import threading

import h5py
import numpy as np
import pytest

import hpcnrg
from hpcnrg import hdf5
from hpcnrg.errors import HpcnrgError, InputError
from hpcnrg.store import lock, records
from hpcnrg.store.records import Damaged, Record
from tests.harness.commands import ROOT, call, deviation, settings, sweeps, tokens

ARRAYS = {"matrix": np.arange(1.0, 7).reshape(2, 3).T, "empty": np.zeros((0, 4)), "vector": np.array([np.pi, -0.0])}
FORMAT_1 = ROOT / "tests" / "format_1"


@pytest.fixture
def path(tmp_path):
    records.write(tmp_path / "z0_shells.h5", {"answer": 42}, ARRAYS)
    return tmp_path / "z0_shells.h5"


def is_intact(path):
    """False for reported damage. Damage that goes unreported fails the test."""
    try:
        record = Record.open(path)
        arrays = record.read(record.pieces)
    except Damaged:
        return False
    assert record.meta == {"answer": 42} and list(arrays) == list(ARRAYS)
    assert all(a.shape == ARRAYS[key].shape and a.tobytes() == ARRAYS[key].tobytes() for key, a in arrays.items())
    return True


def test_a_flipped_bit_in_any_byte_is_detected_or_hits_padding(path):
    whole, detected = path.read_bytes(), set()
    assert is_intact(path)
    with path.open("r+b") as file:
        for place, bit in enumerate(np.random.default_rng(0).integers(8, size=len(whole)).tolist()):
            os.pwrite(file.fileno(), bytes([whole[place] ^ 1 << bit]), place)
            if not is_intact(path):
                detected.add(place)
            os.pwrite(file.fileno(), whole[place : place + 1], place)
    assert detected >= {place for place, byte in enumerate(whole) if byte}


def test_truncation_anywhere_is_detected(path):
    for length in [*range(path.stat().st_size - 1, 0, -7), 0]:
        os.truncate(path, length)
        assert not is_intact(path)


def test_the_old_record_stays_until_the_new_one_is_on_disk(path, monkeypatch):
    def fail(descriptor):
        assert is_intact(path)
        raise OSError(errno.EDQUOT, "")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(HpcnrgError, match=r"cannot write .*quota"):
        records.write(path, {"answer": 0}, {"other": np.ones(3)})
    assert is_intact(path) and list(path.parent.iterdir()) == [path]


def test_a_write_that_fails_halfway_leaves_the_old_record_and_a_working_hdf5(path, monkeypatch):
    monkeypatch.setattr(hdf5, "check_room", lambda path, size: None)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (0, 1000, 3000, 50_000):
        with pytest.raises(HpcnrgError, match=r"cannot write .*too large"):
            try:
                resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
                records.write(path, {"answer": 0}, {str(n): np.ones(100) for n in range(100)})
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        gc.collect()
        assert is_intact(path) and list(path.parent.iterdir()) == [path]


def test_where_room_cannot_be_reserved_it_is_counted(path, monkeypatch):
    monkeypatch.setattr(hdf5.ctypes, "CDLL", lambda *_, **__: None)
    with pytest.raises(OSError, match="No space left"):
        hdf5.check_room(path.with_name("huge"), 2**60)
    token = Record.open(path).token
    records.write(path, {"answer": 42}, ARRAYS)
    assert is_intact(path) and Record.open(path).token != token


def test_a_record_that_the_system_refuses_to_read_is_not_called_damaged(path):
    path.unlink()
    path.symlink_to(path.name)  # a loop, since root may read a file of any mode
    with pytest.raises(HpcnrgError, match="cannot read") as caught:
        Record.open(path)
    assert not isinstance(caught.value, Damaged)


def test_a_later_format_is_refused_whatever_its_layout(path):
    with h5py.File(path, "w") as file:
        file.attrs["format_version"] = records.FORMAT_VERSION + 1
    with pytest.raises(InputError, match="Upgrade"):
        Record.open(path)


def test_a_stopped_run_in_format_1_resumes_to_the_result_of_a_fresh_one(tmp_path):
    """The files are those of a release. Change the code to read them, and do not write them anew."""
    out = shutil.copytree(FORMAT_1 / "stopped", tmp_path / "out")
    done, (name, shell) = tokens(out), min(sweeps(out).items())
    assert any("_4p_" in record for record in done) and any(out.rglob("*.part"))
    assert "incomplete" in call("status", out).out
    outcome = call("run", FORMAT_1 / "input.toml", "--out", out, "--no-plot")
    assert outcome.code == 0 and f"Resuming {name} at shell {shell}" in outcome.out, outcome
    assert done.items() < tokens(out).items()
    as_stored = ("--set", "nrg.charge_symmetry=u1")  # checks/off_grid_weight is a share of the stored invariants
    assert call("run", FORMAT_1 / "input.toml", "--out", tmp_path / "fresh", "--no-plot", *as_stored).code == 0
    assert deviation(out, tmp_path / "fresh") < 1e-10
    old, new = hpcnrg.load(FORMAT_1 / "result.h5"), hpcnrg.load(out)
    assert old.format_version == 1 and old.input["model"]["U"] == 0.5
    assert old["matsubara/F/up_dn"].shape == new["matsubara/F/up_dn"].shape
    assert old["observables/double_occupancy"] == pytest.approx(new["observables/double_occupancy"], abs=1e-10)


@pytest.mark.parametrize(("name", "resumed", "charge"), [("stopped", "z0_4p", "u1"), ("growing", "z0_shells", "su2")])
def test_stopped_runs_in_format_2_resume_to_their_result(tmp_path, name, resumed, charge):
    """These files too stay as they are."""
    sample = ROOT / "tests" / "format_2"
    out = shutil.copytree(sample / name, tmp_path / "out")
    outcome = call("run", sample / "input.toml", "--out", out, "--no-plot", "--set", f"nrg.charge_symmetry={charge}")
    assert outcome.code == 0 and f"Resuming {resumed}" in outcome.out and "damaged" not in outcome.out, outcome
    for path, expected in hpcnrg.load(sample / "result.h5")["matsubara"].items():
        np.testing.assert_allclose(hpcnrg.load(out)["matsubara"][path], expected, rtol=1e-9, atol=1e-9, err_msg=path)


@pytest.mark.parametrize(
    ("folder", "record", "keys", "tolerance"),
    [
        ("format_2_pairs", "z0_2p_*", {"vertex__estimator": "none"}, 1e-9),
        ("format_3/stopped", "z0_4p_*", {}, 1e-9),
        ("format_3/growing", "z0_shells", {"vertex__estimator": "none", "psf__precision": "single"}, 1e-5),
        ("format_3/pairs", "z0_2p_*", {"vertex__estimator": "none", "psf__precision": "single"}, 1e-5),
    ],
)
def test_stopped_chains_and_sweeps_resume_to_their_result(tmp_path, folder, record, keys, tolerance):
    """So do these."""
    sample, out = ROOT / "tests" / "format_3", shutil.copytree(ROOT / "tests" / folder, tmp_path / "out")
    assert Record.open(min(out.glob(f"checkpoints/{record}.h5"))).meta["next_shell"]
    outcome = call("run", sample / "input.toml", "--out", out, "--no-plot", *settings(**keys))
    assert outcome.code == 0 and f"Resuming {record.strip('*')}" in outcome.out and "damaged" not in outcome.out, (
        outcome
    )
    found, expected = hpcnrg.load(out)["matsubara"], hpcnrg.load(sample / "result.h5")["matsubara"]
    for path in (x for x in found if "error" not in x):
        np.testing.assert_allclose(found[path], expected[path], rtol=tolerance, atol=tolerance, err_msg=path)


@pytest.mark.parametrize(("name", "reused"), [("orbitals", "Reusing"), ("lattice", "reusing 2 stored iterations")])
def test_stopped_runs_with_orbitals_or_a_lattice_resume_to_the_result_of_a_fresh_one(tmp_path, name, reused):
    sample = ROOT / "tests" / f"format_1_{name}"
    run = ["run", sample / "input.toml", "--no-plot", "--out"]
    assert reused in call(*run, shutil.copytree(sample / "stopped", tmp_path / "out")).out
    assert call(*run, tmp_path / "fresh").code == 0
    resumed, fresh = (hpcnrg.load(tmp_path / folder)["matsubara"] for folder in ("out", "fresh"))
    for path, expected in fresh.items():  # both have a fit, which another machine may end at other last digits
        np.testing.assert_allclose(resumed[path], expected, rtol=1e-6, atol=1e-6)


def test_a_folder_of_the_second_release_keeps_its_fit_of_noisy_data(tmp_path):
    sample = ROOT / "tests" / "format_1_noise"
    run = ["post", sample / "input.toml", "--no-plot", "--out", shutil.copytree(sample / "finished", tmp_path / "out")]
    assert call(*run).code == 0
    found, stored = (hpcnrg.load(folder)["matsubara/G/up"] for folder in (tmp_path / "out", sample / "finished"))
    np.testing.assert_allclose(found, stored, rtol=1e-6)


@pytest.fixture
def quick_lock(monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.05)
    monkeypatch.setattr(lock, "_GRACE_SECONDS", 0.05)


@pytest.fixture(params=["flock", "no flock"])
def file_system(request, monkeypatch, quick_lock):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "")

    if request.param == "no flock":
        monkeypatch.setattr(fcntl, "flock", unsupported)


def test_a_live_lock_is_respected_and_a_released_one_is_free(tmp_path, file_system, monkeypatch):
    monkeypatch.setattr(lock, "_MISSED_BEATS", 10**4)
    with lock.locked(tmp_path):
        assert f"process {os.getpid()}" in lock.holder(tmp_path)
        with pytest.raises(InputError, match="in use by another job"), lock.locked(tmp_path):
            pass
    assert lock.holder(tmp_path) is None
    with lock.locked(tmp_path):
        assert lock.holder(tmp_path)


@pytest.mark.parametrize("text", ["another-node 1234 17.0", "   ", "\0\0\0"])
def test_a_dead_lock_never_blocks(tmp_path, file_system, text):
    (tmp_path / ".lock").write_text(text)
    with lock.locked(tmp_path):
        assert f"process {os.getpid()}" in lock.holder(tmp_path)


def test_a_heartbeat_from_another_node_blocks_where_flock_is_local(tmp_path, quick_lock, monkeypatch):
    monkeypatch.setattr(lock, "_MISSED_BEATS", 10**4)
    path, done = tmp_path / ".lock", threading.Event()
    path.write_text("another-node 1234 0")

    def beat():
        with path.open("ab", buffering=0) as file:
            while not done.wait(0.01):
                file.write(b"0")

    thread = threading.Thread(target=beat)
    thread.start()
    try:
        with pytest.raises(InputError, match="process 1234 on another-node"), lock.locked(tmp_path):
            pass
    finally:
        done.set()
        thread.join()
