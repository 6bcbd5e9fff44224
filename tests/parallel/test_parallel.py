"""Runs on real MPI processes: their results, their signals, and what they say when something is wrong."""

import os
import pty
import re
import signal
import sys
import threading
from contextlib import suppress

import pytest

from hpcnrg.driver import progress
from hpcnrg.parallel import environment
from hpcnrg.parallel.comm import Comm
from hpcnrg.parallel.stop import StopRequest
from hpcnrg.parallel.team import balance
from tests.harness import commands
from tests.harness.commands import HPCNRG, Job, call, execute, mpiexec, on_ranks, settings, tokens, write_input

LONG = settings(nrg__nz=40)  # far more work than any test lets it do
NO_MPI = {"MPI4PY_LIBMPI": "/no/such/libmpi.so"}


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def run(tmp_path, out):
    return ["run", write_input(tmp_path), "--out", out, "--no-plot"]


@pytest.mark.slow
def test_collectives_and_one_psf_split_over_2_3_4_and_7_ranks():
    commands.pytest_on_ranks(7, "test_collectives.py", "test_split_psf.py")


def test_whole_runs_on_1_2_and_3_ranks():
    commands.pytest_on_ranks(3, "test_whole_runs.py")


@pytest.mark.parametrize("number, target", [("SIGUSR1", "one rank"), ("SIGTERM", "mpiexec"), ("SIGINT", "mpiexec")])
def test_a_signal_stops_all_ranks_at_a_checkpoint(run, out, number, target):
    with Job(*on_ranks(2), *run, *LONG) as job:
        assert job.wait_for(lambda: any(out.glob("checkpoints/*.h5")))
        (job.process if target == "mpiexec" else job.ranks()[-1]).send_signal(signal.Signals[number])
        outcome = job.finish()
    (message,) = outcome.messages
    assert outcome.code == 75 and "Run the same command again" in message
    assert tokens(out) and not any(out.rglob("*.tmp")) and "Traceback" not in outcome.err
    assert "incomplete and not running" in call("status", out).out


def test_a_second_ctrl_c_ends_the_process_at_once():
    script = "s = StopRequest(); s.listen(); raise_signal(SIGINT); print('alive', flush=True); raise_signal(SIGINT)"
    outcome = execute(sys.executable, "-c", f"from signal import *; from hpcnrg.parallel.stop import *; {script}")
    assert outcome == (-signal.SIGINT, "alive\n", "")


def test_a_second_job_is_refused_until_the_first_is_dead(run, out):
    with Job(*HPCNRG, *run, *LONG) as job:
        assert job.wait_for(lambda: any(out.glob("checkpoints/*.h5")))
        job.process.suspend()
        assert f"running (process {job.process.pid} " in call("status", out).out
        second = call(*run, *LONG)
        assert second.code == 2 and f"in use by another job (process {job.process.pid} " in second.err
    assert (out / ".lock").read_text() and "not running" in call("status", out).out
    assert call(*run, *LONG, "--walltime", "0:00:00").code == 75


def test_the_wall_time_leaves_room_for_a_step_longer_than_any_so_far(monkeypatch):
    now = 100.0
    monkeypatch.setattr("hpcnrg.parallel.stop.time", type("Clock", (), {"monotonic": lambda: now}))
    stop, comm = StopRequest(walltime=60.0), Comm()
    while not stop.pending(comm):
        now += 9.0
        stop.step_done()
    assert 9.0 < 160.0 - now < 18.0


def test_the_wall_time_leaves_room_to_exit_after_short_steps(monkeypatch):
    now = 100.0
    monkeypatch.setattr("hpcnrg.parallel.stop.time", type("Clock", (), {"monotonic": lambda: now}))
    stop, comm = StopRequest(walltime=60.0), Comm()
    while not stop.pending(comm):
        now += 0.01
        stop.step_done()
    assert 2.9 < 160.0 - now < 3.1


@pytest.mark.parametrize("mistake", [settings(nrg__kep=20), ["--walltime", "soon"]], ids=["key", "option"])
def test_bad_input_is_reported_once(run, out, mistake):
    outcome = execute(*on_ranks(3), *run, *mistake)
    (message,) = outcome.err.splitlines()
    assert outcome.code == 2 and ("nrg.kep" in message or "--walltime" in message)
    assert not outcome.out and not out.exists()


FAULT = """
import sys, time
from mpi4py import MPI
from hpcnrg.cli import main, solve
from hpcnrg.parallel import mpi

def read_request(*arguments, read=solve.read_request):
    if MPI.COMM_WORLD.rank == 1:
        raise ZeroDivisionError("a planted fault")
    if sys.argv[1] == "deaf":
        time.sleep(3600)
    return read(*arguments)

solve.read_request = read_request
mpi.PATIENCE_SECONDS = 0.5 if sys.argv[1] == "deaf" else 3600
sys.exit(main.main(sys.argv[2:]))
"""


@pytest.mark.parametrize("others", ["listening", "deaf"])
def test_an_error_on_one_rank_ends_all_with_one_message(run, others):
    outcome = execute(*mpiexec(3), sys.executable, "-c", FAULT, others, *run)
    (message,) = outcome.messages
    assert outcome.code == 1 and "rank 1 failed: ZeroDivisionError('a planted fault')" in message
    assert outcome.err.count("Traceback") == 1


def test_serial_copies_from_a_foreign_launcher_are_refused_with_one_message(run, out):
    """CI does the same with the real launchers of another MPI and of SLURM."""
    size, rank = "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"
    with (
        Job(*HPCNRG, *run, env={size: "2", rank: "0"}) as first,
        Job(*HPCNRG, *run, env={size: "2", rank: "1"}) as second,
    ):
        outcomes = first.finish(), second.finish()
    (message,) = outcomes[0].messages + outcomes[1].messages
    assert [outcome.code for outcome in outcomes] == [2, 2] and size in message and "separate copies" in message
    assert not out.exists()


def test_copies_from_a_launcher_that_gives_no_size_are_refused_by_the_second(run, out):
    outcome = execute(*HPCNRG, *run, env={"ALPS_APP_PE": "1"})
    (message,) = outcome.messages
    assert outcome.code == 2 and "2 or more processes (ALPS_APP_PE)" in message and not out.exists()


def test_mpiexec_with_a_pmi_port_starts_one_job(run):
    outcome = execute(*mpiexec(2), "-pmi-port", *HPCNRG, *run, "--walltime", "0:00:00")
    assert outcome.code == 75 and outcome.out.count("hpcnrg on") == 1 and "on 2 ranks" in outcome.out, outcome


@pytest.mark.parametrize("name", ["PMI_ID", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE"])
def test_a_rank_without_a_size_means_that_there_may_be_others(monkeypatch, name):
    assert not environment.may_have_peers()
    for rank in (0, 3):
        monkeypatch.setenv(name, str(rank))
        assert environment.may_have_peers() and environment.is_first_process() == (rank == 0)


def test_a_bad_host_timeout_is_reported_once(run):
    outcome = execute(*on_ranks(2), *run, env={"HPCNRG_HOST_TIMEOUT": "soon"})
    (message,) = outcome.messages
    assert outcome.code == 2 and "HPCNRG_HOST_TIMEOUT" in message


@pytest.mark.parametrize("choice", ["SLURM_MPI_TYPE", "MPI4PY_LIBMPI"])
def test_srun_gets_an_mpi_type_only_for_pips_mpich(monkeypatch, choice):
    assert "--mpi=pmi2" in call("srun-options").out.split()
    monkeypatch.setenv(choice, "the site's")
    assert "--mpi" not in call("srun-options").out


@pytest.mark.parametrize(("inherited", "step"), [("pmix", "SLURM_PTY_PORT"), ("none", "SLURM_JOB_ID")])
def test_an_mpi_type_from_an_interactive_shell_is_no_choice(monkeypatch, inherited, step):
    monkeypatch.setenv("SLURM_MPI_TYPE", inherited)
    monkeypatch.setenv(step, "4711")
    assert "--mpi=pmi2" in call("srun-options").out.split()


def test_requeue_is_refused_outside_a_job(run, monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    outcome = call("requeue", 75, *run[1:])
    assert outcome.code == 2 and "inside a SLURM job" in outcome.err


def test_without_an_mpi_library_a_serial_run_works_and_a_launched_one_says_what_to_install(run, out, unbroken):
    assert execute(sys.executable, "-c", "from mpi4py import MPI", env=NO_MPI).code == 1
    launched = execute(*on_ranks(2), *run, env=NO_MPI)
    (message,) = launched.messages
    assert launched.code == 2 and "no MPI library loads" in message
    serial = execute(*HPCNRG, *run, env={**NO_MPI, "SLURM_NTASKS": "8"})  # as in a batch script
    assert serial.code == 0 and "on 1 rank:" in serial.out
    assert commands.deviation(out, unbroken) < 1e-10


def test_a_log_gets_plain_lines_with_the_time_left(run, monkeypatch):
    monkeypatch.setattr(progress, "LOG_SECONDS", 0.0)
    log = call(*run).out
    shares = [int(share) for share in re.findall(r"^Computing PSFs: (\d+)%, \d+:\d\d:\d\d left$", log, re.MULTILINE)]
    assert 1 <= len(shares) <= 60 and shares == sorted(shares) and "Computing PSFs: done" in log
    assert "\x1b" not in log and "\r" not in log


def test_tools_run_shows_a_bar_on_a_terminal(run, out, unbroken):
    ours, theirs = pty.openpty()
    screen = bytearray()

    def watch():
        with suppress(OSError):  # the terminal has closed
            while chunk := os.read(ours, 4096):
                screen.extend(chunk)

    watcher = threading.Thread(target=watch)
    watcher.start()
    variables = {"TERM": "xterm", "HPCNRG_RANKS": "2", "LC_ALL": "C.UTF-8"}
    outcome = execute(commands.ROOT / "tools" / "run", *run[1:], stdout=theirs, env=variables)
    os.close(theirs)
    watcher.join()
    os.close(ours)
    text = screen.decode()
    assert outcome.code == 0 and "on 2 ranks" in text, outcome.err
    assert re.search(r"Computing PSFs .*━.*\d+% \d+:\d\d:\d\d left", text)
    assert commands.deviation(out, unbroken) < 1e-10


def test_threads_take_the_place_of_local_ranks(monkeypatch):
    for name in environment.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    cores = environment.local_ranks()
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert 1 <= cores <= os.cpu_count() and environment.local_ranks() == max(1, cores // 2)


def test_work_goes_to_the_least_loaded_rank():
    assert balance({"small": 1.0, "large": 5.0, "medium": 3.0}, [4.5, 0.0]) == {"large": 1, "medium": 0, "small": 1}
