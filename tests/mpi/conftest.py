import shutil
import tempfile
from pathlib import Path

import pytest

from hpcnrg.parallel.launch import connect
from tests.harness.commands import TINY, run_serially


@pytest.fixture
def world():
    comm = connect()
    assert comm.size > 1, "these tests need mpiexec"
    return comm


@pytest.fixture
def shared(world):
    """One temporary folder for all ranks."""
    path = Path(world.from_root(tempfile.mkdtemp))
    yield path
    if world.rank == 0:
        shutil.rmtree(path, ignore_errors=True)


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """The output folder of a serial run of the tiny input."""
    world = connect()
    path = world.from_root(lambda: tmp_path_factory.mktemp("unbroken"))
    run_serially(world, TINY, path)
    return path
