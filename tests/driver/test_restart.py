"""Stopped, killed and damaged runs resume to the result of an unbroken one, and repeat no finished work."""

import shutil
import signal
import sys

import numpy as np
import pytest

import hpcnrg
from hpcnrg import hdf5
from hpcnrg.store.folder import Folder
from hpcnrg.store.records import Record
from tests.harness import commands
from tests.harness.commands import (
    call,
    contents,
    deviation,
    execute,
    settings,
    sweeps,
    tokens,
    without_4p_psfs,
    write_input,
)
from tests.harness.kills import kill_and_resume

TOLERANCE = 1e-10


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def run(tmp_path, out):
    return lambda *options, command="run": call(command, write_input(tmp_path), "--out", out, "--no-plot", *options)


@pytest.fixture
def finished(unbroken, out):
    return shutil.copytree(unbroken, out)


@pytest.fixture(scope="module")
def stopped_in_a_sweep(tmp_path_factory):
    folder, write = tmp_path_factory.mktemp("stopped"), Folder.write

    def write_and_signal(self, path, meta, *others):
        write(self, path, meta, *others)
        if "_4p_" in path.name:
            signal.raise_signal(signal.SIGUSR1)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Folder, "write", write_and_signal)
        patch.setattr("hpcnrg.parallel.stop._SIGNALS", [signal.SIGUSR1])
        assert call("run", write_input(folder), "--out", folder / "out", "--no-plot").code == 75
    return folder / "out"


@pytest.fixture
def stopped(stopped_in_a_sweep, out):
    return shutil.copytree(stopped_in_a_sweep, out)


@pytest.fixture
def writes(monkeypatch):
    """The name of every record that is written, and the shell of a sweep's checkpoint."""
    log, write = [], Folder.write

    def logged(self, path, meta, *others):
        log.append((path.stem, meta.get("next_shell")))
        write(self, path, meta, *others)

    monkeypatch.setattr(Folder, "write", logged)
    return log


def truncate(path):
    path.write_bytes(path.read_bytes()[:-9])


def flip_a_bit(path):
    """The lowest bit of the largest number, which changes it by round-off only."""
    record, data = Record.open(path), bytearray(path.read_bytes())
    largest = max(np.concatenate([array.ravel() for array in record.read(record.pieces).values()]), key=abs)
    data[data.rindex(largest.tobytes())] ^= 1
    path.write_bytes(data)


def test_sigkill_then_other_ranks(tmp_path, unbroken, out):
    tally = kill_and_resume(write_input(tmp_path), unbroken, out, kills=3, seed=5, most_ranks=2)
    assert tally.kills == 3 and tally.during_a_write and tally.results
    assert tally.deviation < TOLERANCE


def test_checkpoints_of_several_ranks():
    commands.pytest_on_ranks(3, "test_checkpoints.py")


def test_full_and_read_only_disks():
    commands.pytest_on_ranks(2, "test_disk.py", prefix=commands.private_mounts())


def test_a_stopped_sweep_goes_on_at_its_next_shell(run, stopped, unbroken, writes):
    ((name, shell),), done = sweeps(stopped).items(), tokens(stopped)
    report = call("status", stopped).out
    assert "incomplete" in report and "4p PSFs: 0 of" in report and f"{name} resumes at shell {shell}" in report
    assert run().code == 0
    assert [n for written, n in writes if written == name] == [*range(shell + 1, 6), None]
    assert not {f"{written}.h5" for written, _ in writes} & set(done)
    assert deviation(stopped, unbroken) < TOLERANCE
    assert "finished" in call("status", stopped).out and not sweeps(stopped)


def test_no_checkpoint_is_written_inside_a_sweep_before_its_interval_is_up(run, stopped, writes):
    assert run(*settings(checkpoint__interval=1e6), "--walltime", "1-00:00:00").code == 0
    assert writes and all(shell is None for _, shell in writes)


@pytest.mark.parametrize("damage", [truncate, flip_a_bit])
def test_only_damaged_psfs_and_chains_are_computed_again(run, finished, unbroken, writes, damage):
    victims = [next(finished.glob(pattern)) for pattern in ("psf/*_4p_*", "psf/*_2p_*", "checkpoints/*_shells.h5")]
    for path in victims:
        damage(path)
    report = call("status", finished).out
    assert "incomplete" in report and report.count("is damaged") == 3
    assert run(command="post").code == 2
    outcome = run()
    assert outcome.code == 0 and all(f"{path} is damaged" in outcome.out for path in victims)
    assert sorted(name for name, shell in writes if shell is None) == sorted(path.stem for path in victims)
    assert deviation(finished, unbroken) < TOLERANCE


@pytest.mark.parametrize("victim, damage", [("*_4p_*", truncate), ("*_4p_*", flip_a_bit), ("*_shells.h5", truncate)])
def test_a_sweep_starts_anew_if_it_or_its_basis_is_damaged(run, stopped, unbroken, victim, damage):
    psfs = {name: token for name, token in tokens(stopped).items() if "shells" not in name}
    damage(next((stopped / "checkpoints").glob(victim)))
    outcome = run()
    assert outcome.code == 0 and "is damaged" in outcome.out and "Resuming" not in outcome.out
    assert psfs.items() < tokens(stopped).items()
    assert deviation(stopped, unbroken) < TOLERANCE


def test_a_psf_under_another_name_is_not_used(run, finished, unbroken):
    first, second, *_ = sorted(finished.glob("psf/*_4p_*"))
    shutil.copyfile(first, second)
    assert "renamed" in run().out
    assert deviation(finished, unbroken) < TOLERANCE


OTHER_PHYSICS = {
    "model.U": 0.5000000001,
    "model.eps_d": -0.2,
    "model.T": 0.021,
    "model.field": 0.01,
    "bath.Delta": 0.11,
    "bath.kind": "semicircle",
    "bath.D": 2.0,
    "nrg.Lambda": 3.0,
    "nrg.nz": 2,
    "nrg.keep": 21,
    "nrg.sites": 6,
    "nrg.symmetry": "abelian",
    "psf.bins_per_decade": 2.1,
    "psf.binning": "nearest",
    "psf.tolerance": 1e-6,
}


@pytest.mark.parametrize("key", OTHER_PHYSICS)
def test_other_physics_is_refused_and_nothing_changes(run, stopped, key):
    before = contents(stopped)
    outcome = run("--set", f"{key}={OTHER_PHYSICS[key]}")
    (message,) = outcome.err.splitlines()
    assert outcome.code == 2 and f"{key} (" in message
    assert contents(stopped) == before


def test_a_lone_result_of_other_physics_is_not_overwritten(run, finished):
    shutil.rmtree(finished / "psf")
    shutil.rmtree(finished / "checkpoints")
    before = contents(finished)
    assert run(*settings(model__U=0.6)).code == 2
    assert contents(finished) == before


def test_a_new_frequency_grid_needs_no_new_psf(run, finished, writes):
    assert run(*settings(matsubara__n=3)).code == 0
    assert not writes and len(hpcnrg.load(finished)["matsubara/n"]) == 6


def test_an_old_result_does_not_make_a_stopped_run_finished(run, finished, monkeypatch):
    monkeypatch.setattr("hpcnrg.parallel.stop.StopRequest.pending", lambda self, comm: True)
    assert run(*settings(matsubara__n=3)).code == 75
    report = call("status", finished).out
    assert "incomplete" in report and "earlier run" in report


def test_leftovers_are_deleted_but_no_file_of_the_user(run, finished):
    psf = next(finished.glob("psf/*_4p_*"))
    leftovers = [psf.with_name(psf.stem + end) for end in (".h5.0badcafe.tmp", ".0badcafe.1.part")]
    leftovers += [psf.with_name(f"{psf.stem}.0badcafe.1.part.0badf00d.tmp"), finished / "result.h5.0badcafe.tmp"]
    own = [finished / name for name in ("checkpoints/zeta_model.h5", "psf/z1_notes.h5", "psf/zip.part", "z.tmp")]
    for path in leftovers + own:
        path.write_text("not HDF5")
    assert run().code == 0
    assert [path for path in leftovers + own if path.exists()] == own


def test_files_that_vanish_are_an_error_and_not_a_stop(run, monkeypatch):
    """As when nodes do not share the folder. Exit code 75 would have the job requeued for ever."""
    monkeypatch.setattr(Folder, "write", lambda *_: None)
    outcome = run()
    assert outcome.code == 1 and "all nodes share" in outcome.err


def test_asking_for_mpio_without_it_is_bad_input(run, monkeypatch):
    monkeypatch.setattr(hdf5, "HAS_MPIO", False)
    outcome = run(*settings(checkpoint__io="mpio"))
    assert outcome.code == 2 and "checkpoint.io" in outcome.err


@pytest.mark.mpio
def test_serial_and_parallel_h5py_resume_each_other(tmp_path, out, unbroken):
    assert hdf5.HAS_MPIO, f"the h5py of {sys.executable} was built without MPI"
    serial = commands.ROOT / ".venv" / "bin"
    assert execute(serial / "python", "-c", "import h5py; print(h5py.get_config().mpi)").out == "False\n"
    launchers = {"per-rank": [serial / "mpiexec", "-n", 2, serial / "hpcnrg"], "mpio": commands.on_ranks(2)}
    layout = settings(parallel__ranks_per_psf=2, parallel__block_groups=1)
    arguments = ["run", write_input(tmp_path), "--out", without_4p_psfs(unbroken, out, 1), "--no-plot", *layout]
    for kind, options in [("mpio", ["--walltime", "0:00:00"]), ("per-rank", ["--walltime", "0:00:00"]), ("mpio", [])]:
        unfinished = sweeps(out)
        outcome = execute(*launchers[kind], *arguments, *options)
        assert outcome.code == (75 if options else 0) and "damaged" not in outcome.out, outcome
        assert all(f"Resuming {name} at shell {n}" in outcome.out for name, n in unfinished.items())
        assert bool(sweeps(out)) == bool(options)
        assert any(out.glob("checkpoints/*.part")) == (kind == "per-rank")
    assert deviation(out, unbroken) < TOLERANCE


@pytest.mark.mpio
def test_the_launcher_of_another_mpi_is_explained(tmp_path, out):
    launcher = [commands.ROOT / ".venv" / "bin" / "mpiexec", "-n", 2]
    outcome = execute(*launcher, *commands.HPCNRG, "run", write_input(tmp_path), "--out", out)
    (message,) = outcome.messages
    assert outcome.code == 2 and "separate copies" in message and not out.exists()
