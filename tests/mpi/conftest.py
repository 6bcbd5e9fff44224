import shutil
import tempfile
import tomllib
import warnings
from pathlib import Path

import pytest

import hpcnrg
from hpcnrg.parallel.launch import connect
from tests.commands import TINY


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
    with world.split(world.rank) as alone, warnings.catch_warnings(action="ignore", category=UserWarning):
        if world.rank == 0:
            hpcnrg.run(tomllib.loads(TINY), path, alone.native)
    world.barrier()
    return path
