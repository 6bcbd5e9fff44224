"""Checkpoints that several ranks write, by every kind of output that this h5py has. Needs 3 ranks."""

from itertools import cycle

import numpy as np
import pytest

from hpcnrg.store import hdf5, records
from hpcnrg.store.records import Damaged, Record
from tests.commands import call, deviation, settings, sweeps, tokens, without_4p_psfs, write_input

KINDS = ["per-rank", "mpio"] if hdf5.HAS_MPIO else ["per-rank"]


def arrays_of(rank):
    """Rank 1 has nothing to write."""
    random = np.random.default_rng(rank)
    return {} if rank == 1 else {f"a{rank}": random.normal(size=(7, 9 + rank)).T, f"empty{rank}": np.zeros((2, 0))}


@pytest.mark.parametrize("kind", KINDS)
def test_every_rank_reads_what_all_wrote(world, shared, kind, monkeypatch):
    monkeypatch.setattr(hdf5, "_PIECE", 17)
    path = shared / "z0_shells.h5"
    for version in range(2):
        records.write(path, {"version": version}, arrays_of(world.rank), world, mpio=kind == "mpio")
    record, expected = Record.open(path), arrays_of(0) | arrays_of(2)
    assert record.meta == {"version": 1} and set(record.pieces) == set(expected)
    assert all(np.array_equal(array, expected[key]) for key, array in record.read(expected).items())
    assert len(list(shared.iterdir())) == (1 if kind == "mpio" else 3)
    world.barrier()


def test_a_lost_part_is_damage(world, shared):
    path = shared / "z0_shells.h5"
    records.write(path, {}, arrays_of(world.rank), world, mpio=False)
    world.from_root(lambda: next(shared.glob("*.2.part")).unlink())
    with pytest.raises(Damaged, match=r"2\.part cannot be read"):
        Record.open(path).verify()
    world.barrier()


def test_a_run_may_change_its_layout_and_its_kind_of_file_at_every_shell(world, shared, unbroken, record_property):
    source, out = world.from_root(lambda: (write_input(shared), without_4p_psfs(unbroken, shared / "out", 2)))
    layouts, kinds = cycle([(3, 1), (3, 3), (2, 1), (2, 2), (1, 1)]), cycle(KINDS)
    finished, resumed, code = {}, [], 75
    while code == 75:
        ranks, blocks = next(layouts)
        options = settings(parallel__ranks_per_psf=ranks, parallel__block_groups=blocks, checkpoint__io=next(kinds))
        code = call("run", source, "--out", out, "--no-plot", "--walltime", "0:00:00", *options).code
        now, unfinished = world.from_root(lambda: (tokens(out), sweeps(out)))
        assert finished.items() <= now.items()
        assert now != finished or not resumed or unfinished != resumed[-1] or code == 0, "no progress"
        finished = now
        resumed.append(unfinished)
    assert code == 0
    assert len({shell for state in resumed for shell in state.values()}) >= 3
    record_property("deviation", found := deviation(out, unbroken))
    assert found < 1e-10
    world.barrier()
