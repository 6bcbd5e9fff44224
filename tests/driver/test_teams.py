"""A chain and its 2p PSFs, shared by symmetry blocks among the ranks of a team."""

from types import SimpleNamespace

import numpy as np
import pytest

import hpcnrg
from hpcnrg.driver import pace
from hpcnrg.driver.schedule import turns_of
from hpcnrg.store.records import Record
from tests.harness.commands import call, execute, mpiexec, on_ranks, planted, settings, tokens, write_input

ORBITALS = """
model = { kind = "kanamori", orbitals = 2, U = 1.0, J = 0.2, eps_d = -0.7, T = 0.05 }
bath = { Delta = 0.2 }
nrg = { Lambda = 8.0, nz = 1, keep = 150, sites = 3, truncation = "adaptive" }
vertex = { estimator = "none" }
matsubara = { n = 3, m = 1 }
"""
STOP_IN_EACH_STAGE = """
from hpcnrg.driver import pace

def after_step(self, *_, calls=[], after_step=pace.Pace.after_step):
    calls.append(0)
    self._stop._announced = len(calls) >= int(os.environ["STEPS"])
    after_step(self)

pace.Pace.after_step = after_step
"""


def difference(folder, reference):
    ours, theirs = hpcnrg.load(folder), hpcnrg.load(reference)
    paths = [path for path in theirs if path.startswith(("matsubara", "observables", "checks"))]
    assert "matsubara/Sigma/up" in paths
    return max(np.abs(ours[path] - theirs[path]).max() for path in paths)


@pytest.mark.parametrize(
    ("precision", "tolerance"), [("double", 1e-10), pytest.param("single", 1e-5, marks=pytest.mark.slow)]
)
def test_teams_of_any_size_go_on_from_each_other_to_the_serial_result(tmp_path, precision, tolerance):
    """The tolerance in single precision is under a hundredth of the stated error."""
    run = "run", write_input(tmp_path, ORBITALS), *settings(psf__precision=precision), "--no-plot", "--out"
    out, serial, program = tmp_path / "out", tmp_path / "serial", planted(tmp_path, STOP_IN_EACH_STAGE)
    assert call(*run, serial).code == 0 and hpcnrg.load(serial)["matsubara/Sigma_error/up"][:, 0, 0].min() > 1e-3
    # Seven shells: the stops are while the chain grows, while it cools, and in the sweeps.
    for ranks, steps, record in ((3, 5, "z0_shells"), (2, 5, "z0_shells"), (3, 9, "z0_2p_*")):
        team = settings(parallel__ranks_per_psf=ranks)
        outcome = execute(*mpiexec(ranks), program, *run, out, *team, env={"STEPS": str(steps)})
        assert outcome.code == 75, outcome
        stopped = Record.open(min(out.glob(f"checkpoints/{record}.h5")))
        parts = [np.prod(piece[2]) for key, piece in stopped.pieces.items() if "/rank" in key and "orbital" not in key]
        assert np.count_nonzero(parts) >= ranks  # each has had its own blocks
    assert execute(*on_ranks(2), *run, out, *settings(parallel__ranks_per_psf=2)).code == 0
    assert difference(out, serial) < tolerance


@pytest.mark.parametrize(
    ("chains", "ranks", "least"), [(3, 2, 1), (1, 4, 1), (5, 4, 2), (4, 4, 1), (2, 5, 5), (7, 3, 1)]
)
def test_each_chain_has_one_group_with_enough_ranks_and_no_rank_is_idle(chains, ranks, least):
    turns = [turns_of(list(range(chains)), least, SimpleNamespace(rank=rank, size=ranks)) for rank in range(ranks)]
    assert len(set(map(len, turns))) == 1 and all(own for mine in turns for _, own in mine)
    for z in range(chains):
        groups = [(turn, colour) for mine in turns for turn, (colour, own) in enumerate(mine) if z in own]
        assert len(groups) >= least and len(set(groups)) == 1


def test_a_vertex_that_comes_later_gets_the_2p_psfs_on_its_own_grid(tmp_path, unbroken, monkeypatch):
    run, out = ["run", write_input(tmp_path), "--no-plot", "--out"], tmp_path / "out"
    without = settings(vertex__estimator="none")
    assert call(*run, out, *without).code == 0
    before = tokens(out)
    monkeypatch.setattr(pace, "SHORTEST_STRETCH", 0.0)
    for _ in range(8):
        assert call(*run, out, "--walltime", "0:00:00").code == 75
    assert call(*run, out).code == 0 and difference(out, unbroken) < 1e-10
    after = tokens(out)
    assert [name for name in before if before[name] == after[name]] == ["z0_shells.h5"]
    assert call(*run, out, *without).code == 0 and tokens(out) == after


def test_a_job_too_large_for_its_ranks_says_how_many_it_would_take(tmp_path):
    text = ORBITALS.replace("orbitals = 2", "orbitals = 3").replace("keep = 150", "keep = 80000")
    path = write_input(tmp_path, text.replace("sites = 3", "sites = 4"))
    outcome = call("run", path, "--out", tmp_path / "out", *settings(parallel__memory_gb=2))
    assert outcome.code == 2 and "GB of memory per rank" in outcome.err
    ranks = outcome.err.partition(" ranks with that much each")[0].split()[-1]
    for count, fits in ((int(ranks), True), (int(ranks) // 2, False)):
        report = call("estimate", path, "--ranks", count, *settings(parallel__memory_gb=2)).out
        assert (float(report.partition("Memory per rank: ")[2].split()[0]) <= 2) == fits
