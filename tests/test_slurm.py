"""The scripts in slurm/, under a real SLURM."""

import pytest

import hpcnrg
from tests import slurm_node
from tests.commands import ROOT, TINY, call, deviation, tokens, write_input

pytestmark = pytest.mark.slurm
SCRIPTS = ROOT / "slurm"
LONG = TINY.replace("nz = 1", "nz = 16")  # its sweeps outlast the way of a signal through SLURM many times over


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    with slurm_node.running(tmp_path_factory.mktemp("slurm")) as node:
        yield node


def wait_for_file(node, number, folder, pattern):
    node.wait_for(lambda: any(folder.glob(pattern)) or node.job(number)["JobState"] not in ("PENDING", "RUNNING"))
    assert any(folder.glob(pattern)), [log.read_text() for log in folder.glob("*.out")]


def test_a_job_requeues_itself_after_the_signal_and_gets_the_right_result(node, tmp_path, record_property):
    source, out = write_input(tmp_path, LONG), tmp_path / "out"
    number = node.submit("--ntasks=2", SCRIPTS / "requeue.sh", source, "--out", out, "--no-plot", cwd=tmp_path)
    wait_for_file(node, number, tmp_path, "out/psf/*_4p_*.h5")
    node.ask("scancel", "--signal=USR1", number)  # what --signal sends before the time limit
    node.wait_for(lambda: node.job(number)["JobState"] != "RUNNING")
    before = tokens(out)
    job = node.finish(number)
    log = (tmp_path / f"slurm-{number}.out").read_text()
    assert (job["JobState"], job["ExitCode"], job["Restarts"]) == ("COMPLETED", "0:0", "1"), log
    assert log.count("on 2 ranks") == 2 and log.count("stopped at a checkpoint") == 1 and "Reusing" in log
    assert before.items() < tokens(out).items()
    assert call("run", source, "--out", tmp_path / "unbroken", "--no-plot").code == 0
    record_property("deviation", found := deviation(out, tmp_path / "unbroken"))
    assert found < 1e-10


def test_a_cancelled_job_stays_cancelled(node, tmp_path):
    out = tmp_path / "out"
    number = node.submit("--ntasks=2", SCRIPTS / "requeue.sh", write_input(tmp_path, LONG), "--out", out, cwd=tmp_path)
    wait_for_file(node, number, tmp_path, "out/psf/*.h5")
    node.ask("scancel", number)
    job = node.finish(number)
    assert (job["JobState"], job["Restarts"]) == ("CANCELLED", "0")
    report = call("status", out).out
    assert "incomplete and not running" in report and "damaged" not in report


def test_an_array_runs_each_value_and_requeues_only_the_element_that_stopped(node, tmp_path, unbroken):
    arguments = SCRIPTS / "sweep.sh", write_input(tmp_path), "nrg.nz", 1, 16
    number, results = node.submit("--ntasks=1", "--array=0-1", *arguments, cwd=tmp_path), tmp_path / "results" / "input"
    wait_for_file(node, number, tmp_path, "results/input/nrg.nz=16/psf/*.h5")
    node.ask("scancel", "--signal=USR1", f"{number}_1")
    jobs = [node.finish(f"{number}_{index}") for index in range(2)]
    assert [(job["JobState"], job["Restarts"]) for job in jobs] == [("COMPLETED", "0"), ("COMPLETED", "1")]
    assert deviation(results / "nrg.nz=1", unbroken) < 1e-10
    assert hpcnrg.load(results / "nrg.nz=16").input["nrg"]["nz"] == 16


def test_the_gpu_job_fails_without_a_gpu_and_is_not_requeued(node, tmp_path):
    script, request = (SCRIPTS / "gpu.sh").read_text(), "#SBATCH --gpus-per-task=1\n"
    assert request in script
    (tmp_path / "gpu.sh").write_text(script.replace(request, ""))  # this node has none to give
    number = node.submit(
        "--ntasks=2", "--export=ALL,CUDA_VISIBLE_DEVICES=", "gpu.sh", write_input(tmp_path), cwd=tmp_path
    )
    job = node.finish(number)
    assert (job["JobState"], job["ExitCode"], job["Restarts"]) == ("FAILED", "2:0", "0")
    assert (tmp_path / f"slurm-{number}.out").read_text().count("hpcnrg: error: --backend cupy") == 1


def test_srun_without_its_mpi_plugin_is_explained(node, tmp_path):
    outcome = node.execute("srun", "--mpi=none", "--ntasks=2", "hpcnrg", "run", write_input(tmp_path), cwd=tmp_path)
    (message,) = outcome.messages
    assert outcome.code == 2 and "srun --mpi=pmi2" in message and not (tmp_path / "results").exists()
