"""The scripts in slurm/, under a real SLURM of two nodes."""

import io
import os
import pty
import time
from contextlib import suppress

import pytest

import hpcnrg
from tests.harness import hosts, slurm_cluster
from tests.harness.commands import (
    PAUSE_IN_A_SWEEP,
    ROOT,
    TINY,
    call,
    deviation,
    planted,
    settings,
    sweeps,
    tokens,
    write_input,
)
from tests.scan.test_scan import ATOM, double_occupancy

pytestmark = pytest.mark.slurm
SCRIPTS = ROOT / "slurm"
LONG = TINY.replace("nz = 1", "nz = 16")  # its sweeps outlast the way of a signal through SLURM many times over
BOTH_NODES = "--nodes=2", "--ntasks=2"
ONE_TEAM = settings(parallel__ranks_per_psf=2)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with slurm_cluster.running(tmp_path_factory.mktemp("slurm")) as cluster:
        yield cluster


def wait_for_file(cluster, number, folder, pattern):
    cluster.wait_for(lambda: any(folder.glob(pattern)) or cluster.job(number)["JobState"] not in ("PENDING", "RUNNING"))
    assert any(folder.glob(pattern)), [log.read_text() for log in folder.glob("*.out")]


def requeue_script(folder):
    return SCRIPTS / "requeue.sh", write_input(folder), "--out", folder / "out", "--no-plot"


def ending(cluster, number, folder):
    """The job's state, exit code and restarts, and its log."""
    job = cluster.finish(number)
    return (job["JobState"], job["ExitCode"], job["Restarts"]), (folder / f"slurm-{number}.out").read_text()


def test_a_job_that_loses_a_node_ends_and_resumes_on_the_other(tmp_path, tmp_path_factory, unbroken, record_property):
    """With hpcnrg's own timeout, which is over long before SLURM would miss the node."""
    with slurm_cluster.running(tmp_path_factory.mktemp("slurm")) as cluster:
        program, out = planted(tmp_path, PAUSE_IN_A_SWEEP), tmp_path / "out"
        arguments = "--nodes=1-2", "--ntasks=2", *requeue_script(tmp_path), *ONE_TEAM
        number = cluster.submit(*arguments, cwd=tmp_path, program=program)
        wait_for_file(cluster, number, tmp_path, "waiting")
        assert sweeps(out) and all(host.ranks() for host in cluster.hosts)
        cluster.hosts[1].die()
        lost = time.monotonic()
        (tmp_path / "go").touch()
        assert hosts.within(hosts.LONGEST_END, lambda: cluster.job(number)["JobState"] != "RUNNING")
        record_property("seconds", time.monotonic() - lost)
        cluster.allow_restart("NodeName=beta", "State=DOWN", "Reason=lost")  # as after SlurmdTimeout
        state, log = ending(cluster, number, tmp_path)
    assert state == ("COMPLETED", "0:0", "1") and "alpha has not heard from beta" in log and "Resuming" in log, log
    record_property("deviation", found := deviation(out, unbroken))
    assert found < 1e-10


def test_a_job_on_two_nodes_requeues_itself_after_the_signal_and_gets_the_right_result(
    cluster, tmp_path, unbroken, record_property
):
    go_on_signal = """
import hpcnrg.parallel.stop as stop

def listen(self, listen=stop.StopRequest.listen):
    listen(self)
    note = signal.getsignal(signal.SIGUSR1)
    signal.signal(signal.SIGUSR1, lambda *arguments: (note(*arguments), (HERE / "go").touch()))

stop.StopRequest.listen = listen
"""
    program, out = planted(tmp_path, PAUSE_IN_A_SWEEP + go_on_signal), tmp_path / "out"
    number = cluster.submit(*BOTH_NODES, *requeue_script(tmp_path), *ONE_TEAM, cwd=tmp_path, program=program)
    wait_for_file(cluster, number, tmp_path, "waiting")
    assert all(host.ranks() for host in cluster.hosts)
    before = tokens(out)
    cluster.ask("scancel", "--signal=USR1", number)  # what --signal sends before the time limit
    state, log = ending(cluster, number, tmp_path)
    assert state == ("COMPLETED", "0:0", "1"), log
    assert log.count("on 2 ranks") == 2 and log.count("stopped at a checkpoint") == 1 and "Resuming" in log
    assert before.items() < tokens(out).items()
    record_property("deviation", found := deviation(out, unbroken))
    assert found < 1e-10


# In the job's first start, the last rank is deaf, and the others raise these errors inside the run.
ABORT = """
from hpcnrg.errors import Stopped
from hpcnrg.parallel import mpi
from hpcnrg.store.folder import Folder

def survey(self, comm):
    comm.barrier()
    if comm.rank == comm.size - 1:
        time.sleep(3600)
    raise [{errors}][comm.rank]

if "SLURM_RESTART_COUNT" not in os.environ:
    Folder.survey, mpi.PATIENCE_SECONDS = survey, {patience}
"""


def test_a_stop_that_ends_in_an_abort_is_requeued(cluster, tmp_path, unbroken):
    program = planted(tmp_path, ABORT.format(errors="Stopped('a planted stop')", patience=0.5))
    number = cluster.submit(*BOTH_NODES, *requeue_script(tmp_path), cwd=tmp_path, program=program)
    state, log = ending(cluster, number, tmp_path)
    assert state == ("COMPLETED", "0:0", "1") and "MPI_Abort(MPI_COMM_WORLD, 75)" in log, log
    assert deviation(tmp_path / "out", unbroken) < 1e-10


def test_a_failure_that_ends_in_an_abort_is_not_requeued_even_beside_a_stop(cluster, tmp_path):
    program = planted(tmp_path, ABORT.format(errors="Stopped('a planted stop'), ZeroDivisionError()", patience=5))
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / ".resumable").write_text("job 0, restart 0\n")  # another job's
    number = cluster.submit("--nodes=2", "--ntasks=3", *requeue_script(tmp_path), cwd=tmp_path, program=program)
    (state, _, restarts), log = ending(cluster, number, tmp_path)
    assert (state, restarts) == ("FAILED", "0") and "rank 1 failed: ZeroDivisionError" in log, log


def test_the_restarts_have_a_limit(cluster, tmp_path):
    arguments = "--ntasks=1", *requeue_script(tmp_path), "--walltime", "0:00:00"
    state, log = ending(cluster, cluster.submit(*arguments, cwd=tmp_path, HPCNRG_MAX_RESTARTS="1"), tmp_path)
    assert state == ("FAILED", "75:0", "1") and "unfinished after 1 restarts" in log, log


def test_the_sites_mpi_gets_the_sites_mpi_type(cluster, tmp_path, unbroken):
    """Debian's Open MPI, which runs as separate copies under pmi2."""
    variables = {"MPI4PY_LIBMPI": "libmpi.so.40", "OMPI_MCA_btl": "self,tcp", "OMPI_MCA_pml": "ob1"}
    number = cluster.submit(*BOTH_NODES, *requeue_script(tmp_path), *ONE_TEAM, cwd=tmp_path, **variables)
    state, log = ending(cluster, number, tmp_path)
    assert state == ("COMPLETED", "0:0", "0") and "on 2 ranks" in log, log
    assert deviation(tmp_path / "out", unbroken) < 1e-10


def test_a_cancelled_job_stays_cancelled(cluster, tmp_path):
    out = tmp_path / "out"
    number = cluster.submit(
        "--ntasks=2", SCRIPTS / "requeue.sh", write_input(tmp_path, LONG), "--out", out, cwd=tmp_path
    )
    wait_for_file(cluster, number, tmp_path, "out/psf/*.h5")
    cluster.ask("scancel", number)
    job = cluster.finish(number)
    assert (job["JobState"], job["Restarts"]) == ("CANCELLED", "0")
    report = call("status", out).out
    assert "incomplete and not running" in report and "damaged" not in report


def test_an_array_runs_each_value_and_requeues_only_the_element_that_stopped(cluster, tmp_path, unbroken):
    arguments = SCRIPTS / "sweep.sh", write_input(tmp_path), "nrg.nz", 1, 16
    number, results = (
        cluster.submit("--ntasks=1", "--array=0-1", *arguments, cwd=tmp_path),
        tmp_path / "results" / "input",
    )
    wait_for_file(cluster, number, tmp_path, "results/input/nrg.nz=16/psf/*.h5")
    cluster.ask("scancel", "--signal=USR1", f"{number}_1")
    jobs = [cluster.finish(f"{number}_{index}") for index in range(2)]
    assert [(job["JobState"], job["Restarts"]) for job in jobs] == [("COMPLETED", "0"), ("COMPLETED", "1")]
    assert deviation(results / "nrg.nz=1", unbroken) < 1e-10
    assert hpcnrg.load(results / "nrg.nz=16").input["nrg"]["nz"] == 16


def test_the_elements_of_an_array_share_a_scan(cluster, tmp_path):
    number = cluster.submit("--ntasks=1", "--array=0-1", SCRIPTS / "scan.sh", write_input(tmp_path, ATOM), cwd=tmp_path)
    assert [cluster.finish(f"{number}_{index}")["JobState"] for index in range(2)] == ["COMPLETED"] * 2
    found = hpcnrg.load(tmp_path / "results" / "input")["scan"]
    assert found["observables/double_occupancy"] == pytest.approx(double_occupancy(1.0, found["values"]), abs=1e-12)


def test_the_gpu_job_fails_without_a_gpu_and_is_not_requeued(cluster, tmp_path):
    script, request = (SCRIPTS / "gpu.sh").read_text(), "#SBATCH --gpus-per-task=1\n"
    assert request in script
    (tmp_path / "gpu.sh").write_text(script.replace(request, ""))  # these nodes have none to give
    number = cluster.submit(
        "--ntasks=2", "--export=ALL,CUDA_VISIBLE_DEVICES=", "gpu.sh", write_input(tmp_path), cwd=tmp_path
    )
    job = cluster.finish(number)
    assert (job["JobState"], job["ExitCode"], job["Restarts"]) == ("FAILED", "2:0", "0")
    assert (tmp_path / f"slurm-{number}.out").read_text().count("hpcnrg: error: --backend cupy") == 1


def test_srun_without_its_mpi_plugin_is_explained(cluster, tmp_path):
    outcome = cluster.execute("srun", "--mpi=none", "--ntasks=2", "hpcnrg", "run", write_input(tmp_path), cwd=tmp_path)
    (message,) = outcome.messages
    assert outcome.code == 2 and "srun --mpi=pmi2" in message and not (tmp_path / "results").exists()


def on_a_terminal(cluster, folder, *command, typed=""):
    """What the screen shows."""
    (ours, theirs), screen = pty.openpty(), bytearray()
    os.set_blocking(ours, False)

    def shown():
        with suppress(BlockingIOError):
            screen.extend(os.read(ours, 2**16))
        return screen.decode(errors="replace")

    srun = "srun", "--mpi=pmi2", "--pty", *command
    with (
        io.FileIO(ours, "w") as keys,
        io.FileIO(theirs),
        cluster.start(*srun, cwd=folder, stdin=theirs, stdout=theirs) as job,
    ):
        assert not typed or job.wait_for(lambda: "prompt>" in shown()), job.finish()
        keys.write(typed.encode())
        job.wait_for(lambda: shown() is None)  # reads until the command ends
        return shown()


def test_a_command_in_an_interactive_shell_is_serial_unless_it_has_a_launcher_of_its_own(cluster, tmp_path):
    run = f"hpcnrg run {write_input(tmp_path)} --walltime 0:00:00 --out"
    launchers = {"alone": "", "mpiexec": "mpiexec -launcher fork -n 4", "srun": "srun --overlap --mpi=pmi2 -n 2"}
    typed = "; ".join(f"{launcher} {run} {name} >{name}.log 2>&1 </dev/null" for name, launcher in launchers.items())
    shell = "--nodes=1", "--ntasks=4", "env", "PS1=prompt>", "bash", "--norc"
    on_a_terminal(cluster, tmp_path, *shell, typed=f"{typed}; exit\n")
    for name, ranks in {"alone": 1, "mpiexec": 4, "srun": 2}.items():
        assert f"hpcnrg on {ranks} rank" in (tmp_path / f"{name}.log").read_text()


def test_a_run_that_is_itself_the_task_of_a_terminal_is_parallel(cluster, tmp_path):
    run = "hpcnrg", "run", write_input(tmp_path), "--walltime", "0:00:00"
    assert "on 2 ranks" in on_a_terminal(cluster, tmp_path, *BOTH_NODES, *run)


def test_a_job_from_an_interactive_shell_does_not_take_over_its_mpi_type(cluster, tmp_path, unbroken):
    submit = " ".join(map(str, ("sbatch", *BOTH_NODES, "--parsable", *requeue_script(tmp_path))))
    shell = "--ntasks=1", "env", "SLURM_MPI_TYPE=pmix", "PS1=prompt>", "bash", "--norc"  # a later srun sets it itself
    on_a_terminal(cluster, tmp_path, *shell, typed=f"{submit} >number; exit\n")
    state, log = ending(cluster, int((tmp_path / "number").read_text()), tmp_path)
    assert state[0] == "COMPLETED" and "on 2 ranks" in log, log
    assert deviation(tmp_path / "out", unbroken) < 1e-10
