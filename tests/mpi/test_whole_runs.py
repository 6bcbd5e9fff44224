"""Whole runs on 1, 2 and 3 ranks, from Python. Needs 3 ranks."""

import tomllib

import numpy as np
import pytest

import hpcnrg
from tests.harness.commands import TINY, deviation

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # the input is too small to be accurate
TOLERANCE = 1e-10


def run(world, ranks, tables, out):
    """Collective over the world: the ranks with the same `out` run together."""
    with world.split(ranks[0]) as group:
        assert group.size == len(ranks)
        result = hpcnrg.run(tables, out, group.native)
    world.barrier()
    return result


def test_one_two_and_three_ranks_give_the_same_symmetric_vertex(world, shared, record_property):
    tables = tomllib.loads(TINY)
    tables |= {"vertex": {"estimator": "symmetric"}, "checkpoint": {}, "keldysh": {"nu": [-0.1, 0.03], "omega": [0.05]}}
    tables["nrg"] |= {"nz": 2, "sites": 3}
    ranks = [0] if world.rank == 0 else [1, 2]
    run(world, ranks, tables, shared / str(len(ranks)))
    result = run(world, [0, 1, 2], tables, shared / "3")
    assert np.abs(result["keldysh/F/up_dn"]).max() > 0.01
    assert np.array_equal(result["matsubara/F/up_dn"], hpcnrg.load(shared / "3")["matsubara/F/up_dn"])
    for size in "23":
        record_property("deviation", found := deviation(shared / size, shared / "1"))
        assert found < TOLERANCE
