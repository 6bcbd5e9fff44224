"""Runs across two hosts: their results, the loss of one, and file systems that they do not share, or see late."""

import shutil
import signal
import sys
import time
import tomllib

import numpy as np
import pytest

import hpcnrg
from tests.harness import hosts
from tests.harness.commands import (
    HPCNRG,
    PAUSE_IN_A_SWEEP,
    ROOT,
    TINY,
    call,
    deviation,
    planted,
    send,
    settings,
    sweeps,
    tokens,
    write_input,
)
from tests.harness.hosts import LONGEST_END, across, within

pytestmark = pytest.mark.hosts
TOLERANCE = 1e-10  # only the order of sums differs
ONE_TEAM = settings(parallel__ranks_per_psf=2)
SHORT_TIMEOUT = 10  # test_slurm.py loses a host with the default


@pytest.fixture
def pair(tmp_path_factory):
    with hosts.running(tmp_path_factory.mktemp("hosts")) as pair:
        yield pair


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def run(tmp_path):
    return ["run", write_input(tmp_path), "--no-plot", "--out"]


def test_sweeps_split_over_two_hosts_give_the_serial_result(pair, run, out, unbroken, record_property):
    layout = settings(parallel__ranks_per_psf=4, parallel__block_groups=2)
    assert "1 team of 2 block x 2 slice groups" in pair[0].ask(*across(2), *run, out, *layout)
    assert all(host.received_bytes() > 10**5 for host in pair)
    record_property("deviation", found := deviation(out, unbroken))
    assert found < TOLERANCE


@pytest.mark.parametrize(("victim", "fate"), [(1, "cut_off"), (0, "die")], ids=["beta is cut off", "alpha dies"])
def test_a_job_that_loses_a_host_ends_and_resumes_on_the_other(
    pair, run, tmp_path, out, unbroken, victim, fate, record_property
):
    """alpha has mpiexec, rank 0 and the lock."""
    command = *across(program=[planted(tmp_path, PAUSE_IN_A_SWEEP)]), *run, out, *ONE_TEAM
    with pair[0].start(*command, env={"HPCNRG_HOST_TIMEOUT": str(SHORT_TIMEOUT)}) as job:
        assert job.wait_for((tmp_path / "waiting").exists), job.finish()
        assert all(host.ranks() for host in pair)
        getattr(pair[victim], fate)()
        lost = time.monotonic()
        (tmp_path / "go").touch()
        assert within(LONGEST_END, lambda: job.process.poll() is not None and not any(h.ranks() for h in pair))
        record_property("seconds", time.monotonic() - lost)
        outcome = job.finish()
    if victim:
        (message,) = outcome.messages
        assert outcome.code == 1 and "alpha has not heard from beta" in message
    (name,), done = sweeps(out), tokens(out)
    assert f"Resuming {name}" in pair[1 - victim].ask(*HPCNRG, *run, out)
    assert done.items() < tokens(out).items()
    record_property("deviation", found := deviation(out, unbroken))
    assert found < TOLERANCE


def test_neither_a_long_step_nor_a_suspended_job_is_a_lost_host(pair, run, tmp_path, out):
    command = *across(program=[planted(tmp_path, PAUSE_IN_A_SWEEP)]), *run, out, *ONE_TEAM
    with pair[0].start(*command, env={"HPCNRG_HOST_TIMEOUT": str(SHORT_TIMEOUT)}) as job:
        assert job.wait_for((tmp_path / "waiting").exists), job.finish()
        for number in (signal.SIGSTOP, signal.SIGCONT):
            send([rank for host in pair for rank in host.ranks()], number)
            time.sleep(1.2 * SHORT_TIMEOUT)
        (tmp_path / "go").touch()
        outcome = job.finish()
    assert outcome.code == 0, outcome


# For `planted`: on rank 1, the eigensolver first gets ever larger matrices, until one outlasts the timeout.
LONG_DIAGONALIZATION = """
import numpy as np
from hpcnrg.nrg import diagonalize

def slow(solver):
    def solve(matrix, **options):
        size = 1500
        while os.environ["PMI_RANK"] == "1" and not (HERE / "done").exists():
            start, size = time.monotonic(), size * 3 // 2
            solver(np.random.default_rng(0).random((size, size)), **options)
            if time.monotonic() - start > 1.5 * int(os.environ["HPCNRG_HOST_TIMEOUT"]):
                (HERE / "done").touch()
        return solver(matrix, **options)
    return solve

diagonalize.eigensystem = slow(diagonalize.eigensystem)
"""


def test_a_diagonalization_that_outlasts_the_timeout_is_no_lost_host(pair, run, tmp_path, out, unbroken):
    command = *across(program=[planted(tmp_path, LONG_DIAGONALIZATION)]), *run, out, *ONE_TEAM
    with pair[0].start(*command, env={"HPCNRG_HOST_TIMEOUT": "4"}) as job:
        outcome = job.finish()
    assert outcome.code == 0 and (tmp_path / "done").exists(), outcome
    assert deviation(out, unbroken) < TOLERANCE


@pytest.mark.parametrize("twin", [False, True], ids=["missing", "another folder of that name"])
def test_a_folder_that_only_one_host_sees_is_refused_before_any_work(pair, run, twin):
    if twin:
        pair[1].ask("mkdir", "/var/tmp/out")
    outcome = pair[0].execute(*across(), *run, "/var/tmp/out")
    (message,) = outcome.messages
    assert outcome.code == 2 and "as alpha has it, is not seen on beta" in message
    assert pair[0].ask("ls", "-A", "/var/tmp/out") == ".lock"


def test_an_input_that_differs_between_the_hosts_is_refused(pair, tmp_path, out):
    for host, text in zip(pair, (TINY, TINY.replace("n = 2", "n = 3")), strict=True):
        host.ask("cp", write_input(tmp_path, text), "/var/tmp")
    outcome = pair[0].execute(*across(), "run", "/var/tmp/input.toml", "--out", out)
    (message,) = outcome.messages
    assert outcome.code == 2 and "not the same file on alpha and on beta" in message and not out.exists()


@pytest.fixture
def network(pair, tmp_path):
    """Where each host has its own caching mount of the folder `server`."""
    for name in ("server", "network"):
        (tmp_path / name).mkdir()
    for host in pair:
        host.mount_cached(tmp_path / "server", tmp_path / "network")
    return tmp_path / "network"


def look_for(pair, paths):
    """Each host then remembers which of them are missing, and the sizes of the others."""
    for host in pair:
        host.execute("stat", *paths)


def test_a_fresh_run_finds_files_that_the_hosts_remember_as_missing(pair, network, run, tmp_path, unbroken):
    out, names = network / "out", [path.relative_to(unbroken) for path in unbroken.rglob("*")]
    look_for(pair, [out])
    pair[0].ask("mkdir", out)
    assert pair[1].execute("stat", out).code, "the mount does not remember"
    look_for(pair, [out / name for name in names])
    pair[0].ask(*across(), *run, out)
    assert deviation(tmp_path / "server" / "out", unbroken) < TOLERANCE


def test_a_job_resumes_what_its_host_has_only_seen_in_an_earlier_state(pair, network, run, tmp_path, unbroken):
    out, stored = network / "out", tmp_path / "server" / "out"
    assert pair[1].execute(*HPCNRG, *run, out, "--walltime", "0:00:00").code == 75
    look_for(pair[1:], [out / path.relative_to(unbroken) for path in unbroken.rglob("*")])
    pair[0].ask(*HPCNRG, *run, out)
    done = tokens(stored)
    assert "finished" in pair[1].ask(*HPCNRG, "status", out)
    assert "damaged" not in pair[1].ask(*HPCNRG, *run, out) and tokens(stored) == done


def test_a_dmft_loop_reads_the_records_of_this_iteration_and_not_of_the_last(pair, network, tmp_path):
    run = "run", ROOT / "tests" / "format_1_lattice" / "input.toml", "--no-plot", "--out"
    pair[0].ask(*across(), *run, network / "out")
    assert call(*run, tmp_path / "serial").code == 0
    ours, theirs = (hpcnrg.load(tmp_path / name)["matsubara"] for name in ("server/out", "serial"))
    for path, expected in theirs.items():  # the loop's fits magnify round-off
        np.testing.assert_allclose(ours[path], expected, rtol=1e-6, atol=1e-6)


PYTHON = """
import sys, hpcnrg
tables = {tables}
for n in (2, 5):
    assert len(hpcnrg.run(tables | {{"matsubara": {{"n": n}}}}, sys.argv[1])["matsubara/n"]) == 2 * n
"""


def test_every_rank_gets_the_new_result_from_python(pair, network, tmp_path, unbroken):
    shutil.copytree(unbroken, tmp_path / "server" / "out", ignore=shutil.ignore_patterns("result.h5"))
    look_for(pair, [network / "out" / "result.h5"])
    (script := tmp_path / "script.py").write_text(PYTHON.format(tables=tomllib.loads(TINY)))
    outcome = pair[0].execute(*across(program=[sys.executable, "-m", "mpi4py", script]), network / "out")
    assert outcome.code == 0, outcome
