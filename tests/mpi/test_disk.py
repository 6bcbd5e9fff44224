"""A disk that is really full, and one that is really read-only. Needs 2 ranks, in a mount namespace of their own."""

import shutil
import subprocess

import pytest

from hpcnrg import hdf5
from hpcnrg.store.folder import record_paths
from hpcnrg.store.records import Record
from tests.harness.commands import call, deviation, settings, sweeps, tokens, without_4p_psfs, write_input
from tests.mpi.test_checkpoints import KINDS


@pytest.fixture
def disk(world, shared):
    path = shared / "disk"
    world.from_root(path.mkdir)
    mount(world, "-t", "tmpfs", "-o", "size=4m", "tmpfs", path)
    yield path
    if world.rank == 0:
        subprocess.run(["umount", "--lazy", path], check=True)


def mount(world, *arguments):
    world.barrier()
    world.from_root(lambda: subprocess.run(["mount", *arguments], check=True))


@pytest.mark.parametrize("kind", KINDS)
def test_a_failed_write_is_explained_and_loses_nothing(world, shared, disk, unbroken, monkeypatch, kind):
    source, out = world.from_root(lambda: (write_input(shared), without_4p_psfs(unbroken, disk / "out", 1)))
    filler = disk / "filler"
    layout = settings(parallel__ranks_per_psf=2, parallel__block_groups=1, checkpoint__io=kind)

    def run(*options):
        return call("run", source, "--out", out, "--no-plot", *layout, *options)

    def state():
        for path in record_paths(out):
            Record.open(path).verify()
        return tokens(out), sweeps(out)

    def leave_free(size):
        filler.unlink(missing_ok=True)
        filler.write_bytes(bytes(shutil.disk_usage(disk).free - size))

    def fails_cleanly(*causes):
        before = world.from_root(state)
        outcome = run()
        assert outcome.code == 1
        if world.rank == 0:
            (message,) = outcome.err.splitlines()
            assert "cannot write" in message and any(cause in message for cause in causes), message
            assert state() == before
        else:
            assert not outcome.err
        world.barrier()

    assert run("--walltime", "0:00:00").code == 75
    assert world.from_root(lambda: sweeps(out))
    for free in (0, 2**15):
        world.from_root(lambda free=free: leave_free(free))
        fails_cleanly("No space left")
    with monkeypatch.context() as patch:  # as when another job takes the room just after it was checked
        patch.setattr(hdf5, "check_room", lambda path, size: None)
        world.from_root(lambda: leave_free(2**14))
        fails_cleanly("No space left", "full disk")
    world.from_root(filler.unlink)
    mount(world, "-o", "remount,ro", disk)
    fails_cleanly("Read-only file system")
    mount(world, "-o", "remount,rw", disk)
    assert run().code == 0
    assert deviation(out, unbroken) < 1e-10
    world.barrier()
