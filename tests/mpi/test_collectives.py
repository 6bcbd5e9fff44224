"""Collectives, and failures in the middle of them. Needs at least 4 ranks."""

import time

import numpy as np
import pytest

from hpcnrg.errors import HpcnrgError, InputError, Stopped
from hpcnrg.parallel import mpi


class Watched:
    """An mpi4py communicator that notes the length of the longest array in any of its messages."""

    def __init__(self, native):
        self._native, self.longest = native, 0

    def __getattr__(self, name):
        attribute = getattr(self._native, name)

        def watched(*arguments):
            buffers = [a[0] if isinstance(a, tuple) else a for a in arguments]
            self.longest = max([self.longest, *(b.size for b in buffers if isinstance(b, np.ndarray))])
            return attribute(*arguments)

        return watched if callable(attribute) else attribute


def numbers(*seed, rows):
    """Whole numbers, whose sums are exact, in an array that is not contiguous."""
    return np.random.default_rng(seed).integers(-99, 99, (30, rows)).astype(float).T


@pytest.mark.parametrize("limit, small", [(97, 2**17), (97, 10), (2**26, 10), (2**26, 2**17)])
def test_arrays_arrive_whole_and_no_message_exceeds_the_limit(world, monkeypatch, limit, small):
    monkeypatch.setattr(mpi, "MAX_COUNT", limit)
    monkeypatch.setattr(mpi, "_SMALL_COUNT", small)
    comm, me, ranks = mpi.MpiComm(Watched(world.native)), world.rank, range(world.size)

    for rank, part in enumerate(comm.allgather_arrays(numbers(me, rows=2 * me))):  # rank 0 sends nothing
        assert np.array_equal(part, numbers(rank, rows=2 * rank))
    for rank, part in enumerate(comm.exchange([numbers(me, to, rows=3 * ((me + to) % 3)) for to in ranks])):
        assert np.array_equal(part, numbers(rank, me, rows=3 * ((me + rank) % 3)))
    assert np.array_equal(comm.sum(1j * numbers(me, rows=8)), 1j * sum(numbers(rank, rows=8) for rank in ranks))
    assert comm.allgather("x" * 40 * me) == ["x" * 40 * rank for rank in ranks]
    assert comm.broadcast(list(range(me, 200))) == list(range(200))
    assert 0 < comm.native.longest <= limit


def test_the_limit_keeps_complex_messages_below_2_gb():
    assert 16 * mpi.MAX_COUNT < 2**31


def test_named_blocks_are_summed_over_the_ranks_that_have_them(world):
    total = world.sum_blocks({"all": np.ones((2, 3)), world.rank: np.full(2, world.rank + 0.0)} if world.rank else {})
    assert np.array_equal(total.pop("all"), np.full((2, 3), world.size - 1))
    assert {key: list(block) for key, block in total.items()} == {rank: [rank, rank] for rank in range(1, world.size)}


@pytest.mark.parametrize("culprit", [0, 3])
def test_a_failure_reaches_a_team_in_which_one_rank_is_waiting_for_another(world, culprit):
    """The late rank hears of the failure, but goes on to the collective, where its partner must still be."""
    with pytest.raises(InputError, match="no good"), world.shared_fate(), world.split(world.rank in (1, 2)) as team:
        if world.rank == culprit:
            raise InputError("no good")
        if world.rank == 2:
            while not world.notes("failed"):
                time.sleep(0.01)
            time.sleep(0.1)
        while True:
            team.sum(np.ones(2**18))
            world.poll()
    assert world.allgather(world.rank) == list(range(world.size))


def test_a_bug_on_one_rank_is_raised_on_all_with_its_traceback(world):
    with pytest.raises(HpcnrgError, match=r"(?s)rank 2 failed: ZeroDivisionError.*Traceback"), world.shared_fate():
        world.allgather(1 / (world.rank - 2))


def test_a_stop_does_not_hide_a_failure(world):
    with pytest.raises(MemoryError), world.shared_fate():
        raise MemoryError if world.rank == 3 else Stopped("stopped")


def test_ranks_that_fall_out_of_step_get_an_error_and_no_wrong_sum(world):
    with pytest.raises(HpcnrgError, match="out of step"), world.shared_fate():
        if world.rank:
            world.barrier()
    with pytest.raises(HpcnrgError, match="different sizes"), world.shared_fate():
        world.sum(np.ones(1 + world.rank))
