"""Checkpoints that several ranks write, by every kind of output that this h5py has. Needs 3 ranks."""

import shutil
from itertools import cycle

import numpy as np
import pytest

from hpcnrg import hdf5
from hpcnrg.store import records
from hpcnrg.store.records import Damaged, Record
from tests.harness.commands import (
    TINY,
    call,
    deviation,
    run_serially,
    settings,
    sweeps,
    tokens,
    without_4p_psfs,
    write_input,
)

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


@pytest.mark.parametrize(
    "field, layouts", [(0.0, [(3, 1), (3, 3), (2, 1), (1, 1)]), (0.05, [(2, 2), (1, 1), (3, 1), (3, 3)])]
)
def test_a_sweep_may_change_its_layout_and_its_kind_of_file_at_every_shell(
    world, shared, field, layouts, record_property
):
    """The asymmetric estimator has families of one and of two members, so no two axes can be confused."""
    text = TINY.replace("U = 0.5", f"U = 0.5\nfield = {field}").replace("direct", "asymmetric")
    text = text.replace("keep = 20", "keep = 8").replace("sites = 5", "sites = 4").replace("interval = 0", "")
    source, out, kinds = world.from_root(lambda: write_input(shared, text)), shared / "out", cycle(KINDS)
    run_serially(world, text, shared / "unbroken")
    if world.rank == 0:  # the three ranks share a new diagonalization, too
        shutil.rmtree(without_4p_psfs(shared / "unbroken", out, 1) / "checkpoints")
    finished, history = world.from_root(lambda: tokens(out)), []
    for step, (ranks, blocks) in enumerate([layouts[0], *layouts]):
        layout = settings(parallel__ranks_per_psf=ranks, parallel__block_groups=blocks, checkpoint__io=next(kinds))
        walltime = ["--walltime", "0:00:00"] if step < len(layouts) else []
        code = call("run", source, "--out", out, "--no-plot", *layout, *walltime).code
        history.append((code, *world.from_root(lambda: sweeps(out)).values()))
    assert history == [(75,), (75, 2), (75, 3), (75, 4), (0,)]
    assert finished.items() < tokens(out).items()
    record_property("deviation", found := deviation(out, shared / "unbroken"))
    assert found < 1e-10
    world.barrier()
