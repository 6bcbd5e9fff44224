import shutil
import tempfile
from pathlib import Path

import pytest

from hpcnrg.parallel.launch import connect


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
