"""One 4p PSF, split by blocks and slices, against the serial one. Needs 7 ranks."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from hpcnrg.parallel import mpi
from hpcnrg.parallel.team import Team
from hpcnrg.psf.grid import Grid
from tests.harness.chains import Solved, invariants
from tests.truth.literal import DOWN, UP

TOLERANCE = 1e-12  # the same terms are summed in another order
ORDER = (UP, UP.T + DOWN.T @ DOWN @ UP.T, DOWN, DOWN.T)  # one family has two members
CASES = {"su2": {}, "abelian": {"field": 0.07}}
# (block groups, slice groups) of teams that work side by side.
TEAMS = [[(2, 1), (1, 2), (3, 1)], [(1, 3), (2, 2)], [(4, 1)], [(1, 4)], [(7, 1)], [(1, 7)]]


@cache
def solve(symmetry, keep=10):
    solved = Solved(symmetry, keep=keep, sites=3, **CASES[symmetry])
    (task,) = solved.catalog.tasks([ORDER])
    return solved.chain, solved.catalog.families(task)


@cache
def serial(symmetry):
    return invariants(*solve(symmetry))


def compare(world, shapes, problem, families, expected, report):
    """Returns how many slices this rank owns."""
    assert world.size == 7
    assert np.abs(expected).max() > 1e-3
    teams = [i for i, (blocks, slices) in enumerate(shapes) for _ in range(blocks * slices)]
    own, error, mine = range(0), 0.0, teams[world.rank] if world.rank < len(teams) else len(shapes)
    with world.shared_fate(), world.split(mine) as members:
        if mine < len(shapes):
            with Team.form(members, shapes[mine][0]) as team:
                psf, own = invariants(problem, families, team), team.own(range(len(expected)))
                psf = psf if own else expected[:0]
                assert sorted(a for part in team.slices.allgather(own) for a in part) == list(range(len(expected)))
                assert psf.shape == expected[list(own)].shape
                error = np.abs(psf - expected[list(own)]).max(initial=0)
    report("deviation", np.max(errors := world.allgather(error)))
    assert np.max(errors) < TOLERANCE
    return len(own)


@pytest.mark.parametrize("shapes", TEAMS, ids=str)
@pytest.mark.parametrize("symmetry", CASES)
def test_a_split_psf_equals_the_serial_one(world, symmetry, shapes, record_property):
    expected = world.from_root(lambda: serial(symmetry))
    compare(world, shapes, *solve(symmetry), expected, record_property)


@pytest.mark.parametrize("symmetry", CASES)
def test_a_rank_may_own_no_slice(world, symmetry, record_property):
    problem, families = solve(symmetry)
    problem = replace(problem, grid=Grid(0.03, 0.6, below=2, above=3))
    expected = world.from_root(lambda: invariants(problem, families))
    assert 0 in world.allgather(compare(world, [(1, 7)], problem, families, expected, record_property))


def test_a_rank_may_own_no_block(world, record_property):
    problem, families = solve("su2", keep=1)
    assert max(len(shell.sectors) for shell in problem.shells) < 7
    expected = world.from_root(lambda: invariants(problem, families))
    compare(world, [(7, 1)], problem, families, expected, record_property)


def test_a_psf_is_the_same_when_its_messages_travel_in_pieces(world, monkeypatch, record_property):
    monkeypatch.setattr(mpi, "MAX_COUNT", 1009)
    compare(world, [(2, 2)], *solve("su2"), world.from_root(lambda: serial("su2")), record_property)
