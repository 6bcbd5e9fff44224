"""What NFS and SMB do and no mount here can show. test_hosts.py has the mounts that remember."""

import errno
import fcntl
import os
from pathlib import Path

import numpy as np
import pytest

from hpcnrg import hdf5
from hpcnrg.errors import InputError
from hpcnrg.store import lock, records, views
from hpcnrg.store.records import Damaged


@pytest.fixture
def pauses(monkeypatch):
    """Time passes only in the pauses of these modules, and at once."""
    taken = []
    clock = type("Clock", (), {"sleep": taken.append, "monotonic": lambda: sum(taken), "time": lambda: sum(taken)})
    for module in (views, lock):
        monkeypatch.setattr(module, "time", clock)
    return taken


@pytest.fixture
def on_nfs(monkeypatch):
    monkeypatch.setattr(views, "_remote_kind", lambda path: "nfs4")


@pytest.fixture
def record(tmp_path):
    return records.write(tmp_path / "z0_shells.h5", {}, {"a": np.arange(3.0)})


@pytest.mark.parametrize("number", [errno.ENOENT, errno.ESTALE])
def test_a_reader_outwaits_the_longest_memory_of_an_nfs_client(record, on_nfs, pauses, monkeypatch, number):
    def open_late(path, open_to_read=hdf5.open_to_read):
        if sum(pauses) < 60:
            raise OSError(number, os.strerror(number))
        return open_to_read(path)

    monkeypatch.setattr(hdf5, "open_to_read", open_late)
    assert record.read(["a"])["a"].tolist() == [0, 1, 2]


def test_the_wait_for_a_file_ends_and_a_survey_does_not_wait(record, on_nfs, pauses):
    record.path.unlink()
    with pytest.raises(Damaged):
        record.verify()
    assert not pauses
    with pytest.raises(Damaged):
        record.read(["a"])
    assert 60 < sum(pauses) < 70


def test_nothing_is_awaited_on_a_local_disk(pauses):
    path = Path("/dev/shm/no such folder/file")
    with pytest.raises(FileNotFoundError):
        views.patiently(path, path.stat, OSError)
    assert not pauses


@pytest.fixture
def on_smb(monkeypatch):
    """While a descriptor holds a flock, no other can read the file."""
    owners, flock, pread, open_path = [], fcntl.flock, os.pread, Path.open

    def noting_flock(descriptor, mode):
        flock(descriptor, mode)
        owners.append(descriptor)

    def guarded_pread(descriptor, *others):
        if owners and descriptor != owners[-1]:
            raise PermissionError(errno.EACCES, "")
        return pread(descriptor, *others)

    def guarded_open(path, *others, **options):
        file = open_path(path, *others, **options)
        file.read = lambda: guarded_pread(file.fileno(), 4096, 0).decode()
        return file

    monkeypatch.setattr(fcntl, "flock", noting_flock)
    monkeypatch.setattr(os, "pread", guarded_pread)
    monkeypatch.setattr(Path, "open", guarded_open)


def test_the_lock_works_where_only_its_holder_can_read_it(tmp_path, on_smb, pauses):
    (tmp_path / ".lock").write_text("a-dead-node 1234 17.0")
    with lock.locked(tmp_path):
        assert lock.holder(tmp_path)
        with pytest.raises(InputError, match="in use by another job"), lock.locked(tmp_path):
            pass


@pytest.mark.parametrize("lease", [90, np.inf])
def test_the_flock_of_a_lost_host_is_waited_for_but_never_broken(tmp_path, pauses, monkeypatch, lease):
    (tmp_path / ".lock").write_text("a-dead-node 1234 17.0")

    def flock(*_):
        if sum(pauses) < lease:
            raise BlockingIOError

    monkeypatch.setattr(fcntl, "flock", flock)
    if lease == np.inf:
        with pytest.raises(InputError, match="If its host is down, delete"), lock.locked(tmp_path):
            pass
    else:
        with lock.locked(tmp_path):
            assert str(os.getpid()) in (tmp_path / ".lock").read_text()
