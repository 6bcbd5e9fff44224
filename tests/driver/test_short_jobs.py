"""Jobs that have time for one step each finish any calculation, wherever that step lies."""

import shutil
from collections import defaultdict

import pytest

from hpcnrg.driver import pace
from hpcnrg.store import shells
from hpcnrg.store.records import Record
from tests.harness.commands import (
    TINY,
    call,
    deviation,
    execute,
    on_ranks,
    settings,
    sweeps,
    tokens,
    without_4p_psfs,
    write_input,
)

TOLERANCE = 1e-10
CASES = {
    "fixed": TINY,
    "adaptive, with a core hole": TINY.replace("U = 0.5", 'kind = "anderson-core-hole"\nU = 0.5\nU_p = 0.3').replace(
        "nz = 1", 'nz = 1\ntruncation = "adaptive"'
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_diagonalization_goes_on_at_any_shell_of_its_two_passes(case, tmp_path, monkeypatch):
    run, out = ["run", write_input(tmp_path, CASES[case]), "--no-plot", "--out"], tmp_path / "out"
    assert call(*run, tmp_path / "unbroken").code == 0
    progress = []
    with monkeypatch.context() as patch:
        patch.setattr(pace, "SHORTEST_STRETCH", 0.0)
        for _ in range(12):
            outcome = call(*run, out, "--walltime", "0:00:00")
            assert outcome.code == 75 and ("Resuming z0_shells" in outcome.out) == bool(progress)
            meta = Record.open(out / "checkpoints" / "z0_shells.h5").meta
            progress.append((meta["next_shell"], meta["cooled"]))
    assert progress == [*((n, 0) for n in range(1, 7)), *((6, n) for n in range(1, 7))]
    report = call("status", out).out
    assert "Diagonalized chains: 0 of 1" in report and "Chain z0_shells resumes" in report
    assert call(*run, out).code == 0
    assert deviation(out, tmp_path / "unbroken") < TOLERANCE


@pytest.mark.slow
def test_a_team_resumes_in_the_middle_of_a_shell(tmp_path, unbroken, monkeypatch):
    out = without_4p_psfs(unbroken, tmp_path / "out", 1)
    run = ["run", write_input(tmp_path), "--no-plot", "--out", out]
    with monkeypatch.context() as patch:
        patch.setattr(pace, "SHORTEST_STRETCH", 0.0)
        shells = set()
        while len(shells) < 2 or min(shells) < 3:  # until some composites are a shell ahead of the others
            assert call(*run, "--walltime", "0:00:00").code == 75
            stacks = Record.open(min(out.glob("checkpoints/*_4p_*.h5"))).meta["stacks"]
            shells = {stack["shell"] for name, stack in stacks.items() if name[:2] in ("ab", "bc")}
    assert execute(*on_ranks(2), *run, *settings(parallel__ranks_per_psf=2, parallel__block_groups=2)).code == 0
    assert deviation(out, unbroken) < TOLERANCE


@pytest.mark.slow
def test_every_kind_of_sweep_goes_on_after_any_step(tmp_path, monkeypatch):
    text = TINY.replace("U = 0.5", "U = 0.5\neps_d = -0.1").replace("sites = 5", "sites = 3").replace("= 20", "= 8")
    run, out = ["run", write_input(tmp_path, text), "--no-plot", "--out"], tmp_path / "out"
    assert call(*run, tmp_path / "unbroken").code == 0
    shutil.copytree(tmp_path / "unbroken", out)
    for path in [*out.glob("psf/*_2p_*"), min(out.glob("psf/*_3p_*")), min(out.glob("psf/*_4p_*"))]:
        path.unlink()
    steps = defaultdict(list)
    with monkeypatch.context() as patch:
        patch.setattr(pace, "SHORTEST_STRETCH", 0.0)
        while not tokens(out).keys() >= tokens(tmp_path / "unbroken").keys():
            assert call(*run, out, "--walltime", "0:00:00").code == 75
            for name in sweeps(out):
                steps[name].append(Record.open(out / "checkpoints" / f"{name}.h5").meta["next_step"])
    assert {name.split("_")[1] for name in steps} == {"2p", "3p", "4p"}
    for name, taken in steps.items():  # down the chain, back up to its first cut, and down again
        forward = list(range(11, 22)) if "_4p_" in name else [8, 9]  # there, each shell has four parts
        assert taken == ([1, 2, 3] if "_2p_" in name else [1, 2, 3, 4, 5, *forward]), name
    assert call(*run, out).code == 0
    assert deviation(out, tmp_path / "unbroken") < TOLERANCE


def test_a_large_chain_leaves_the_memory_shell_by_shell(tmp_path, unbroken, monkeypatch):
    monkeypatch.setattr(shells, "UNSAVED_BYTES", 0)
    assert call("run", write_input(tmp_path), "--no-plot", "--out", tmp_path / "out").code == 0
    assert len(list(tmp_path.glob("out/checkpoints/z0_shells.*.part"))) > 6
    assert deviation(tmp_path / "out", unbroken) < TOLERANCE
