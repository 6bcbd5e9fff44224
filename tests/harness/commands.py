"""Running hpcnrg as its users do, on a tiny input, and looking at what it leaves behind."""

import io
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import textwrap
import time
import tomllib
import warnings
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import pytest

import hpcnrg
from hpcnrg.cli.main import main
from hpcnrg.store.folder import record_paths
from hpcnrg.store.records import Record

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
HPCNRG = [sys.executable, "-m", "hpcnrg"]
TIMEOUT = 600  # only ends a hang: no test depends on how long anything takes
ENVIRONMENT = {
    "PYTHONPATH": str(ROOT),
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_btl": "self,vader",
}

# Four of its six shells are truncated, and every one of them ends in a checkpoint.
TINY = """
[model]
U = 0.5
T = 0.02

[bath]
Delta = 0.1

[nrg]
nz = 1
keep = 20
sites = 5
charge_symmetry = "u1"  # for several 4p sweeps

[psf]
bins_per_decade = 2

[vertex]
estimator = "direct"

[matsubara]
n = 2

[checkpoint]
interval = 0
"""


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def messages(self):
        """What hpcnrg wrote to stderr, without the launcher's remarks."""
        return [line for line in self.err.splitlines() if line.startswith("hpcnrg:")]


def write_input(folder, text=TINY):
    path = Path(folder) / "input.toml"
    path.write_text(text)
    return path


def settings(**keys):
    """nrg__keep=30 becomes --set nrg.keep=30."""
    return [word for key, value in keys.items() for word in ("--set", f"{key.replace('__', '.')}={value}")]


def call(*arguments):
    """The command line in this process, which saves the seconds that imports take."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        code = main(list(map(str, arguments)))
    return Outcome(code, out.getvalue(), err.getvalue())


def run_serially(world, text, out):
    """Collective: rank 0 runs an input on its own."""
    with world.split(world.rank) as alone, warnings.catch_warnings(action="ignore", category=UserWarning):
        if world.rank == 0:
            hpcnrg.run(tomllib.loads(text), out, alone.native)
    world.barrier()


def mpiexec(ranks):
    """The launcher of the MPI that mpi4py loads: the environment's own, or else the system's."""
    launcher = shutil.which("mpiexec", path=BIN) or shutil.which("mpiexec")
    assert launcher, "there is no mpiexec: run the tests with tools/test"
    return [launcher, "-n", str(ranks)]


def on_ranks(ranks):
    return [*mpiexec(ranks), *HPCNRG] if ranks > 1 else HPCNRG


def planted(folder, code):
    """An `hpcnrg` command that first runs some code, to plant a fault or to shorten a wait."""
    (program := folder / "bin" / "hpcnrg").parent.mkdir()
    start = (
        f"#!{sys.executable}\nimport os, signal, sys, time\nfrom pathlib import Path\nHERE = Path({str(folder)!r})\n"
    )
    plant = f"if sys.argv[1] == 'run':\n{textwrap.indent(code, '    ')}\n"
    program.write_text(f"{start}{plant}from hpcnrg.cli.main import main\nsys.exit(main())\n")
    program.chmod(0o755)
    return program


# For `planted`: after the first checkpoint of a sweep, the ranks make the file "waiting", and wait for the file "go".
PAUSE_IN_A_SWEEP = """
from hpcnrg.store.folder import Folder

def write(self, path, *others, write=Folder.write):
    record = write(self, path, *others)
    while path.match("checkpoints/*_4p_*") and not (HERE / "go").exists():
        (HERE / "waiting").touch()
        time.sleep(0.05)
    return record

Folder.write = write
"""


def private_mounts():
    """A prefix for a command that mounts small or read-only file systems, which no other process sees."""
    prefix = ["unshare", "--map-root-user", "--mount"]
    probe = [*prefix, "mount", "-t", "tmpfs", "tmpfs", tempfile.gettempdir()]
    if not shutil.which("unshare") or subprocess.run(probe, capture_output=True).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs mount namespaces (unshare)")
    return prefix


def read_only(folder):
    """A prefix for a command that cannot write to `folder`, even as root."""
    script = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && exec "$@"'
    return [*private_mounts(), "sh", "-c", script, folder]


class Job:
    """A command in the background. Leaving the `with` block ends it, and all that it started."""

    def __init__(self, *command, env=None, cwd=None, stdin=subprocess.DEVNULL, stdout=None):
        self._logs = [tempfile.TemporaryFile() for _ in range(2)]  # noqa: SIM115
        environment = {name: v for name, v in {**os.environ, **ENVIRONMENT, **(env or {})}.items() if v is not None}
        self.process = psutil.Popen(
            list(map(str, command)),
            stdin=stdin,
            stdout=self._logs[0] if stdout is None else stdout,
            stderr=self._logs[1],
            env=environment,
            cwd=cwd,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        for log in self._logs:
            log.close()

    def _text(self, index):
        descriptor = self._logs[index].fileno()
        return os.pread(descriptor, os.fstat(descriptor).st_size, 0).decode(errors="replace")

    @property
    def out(self):
        return self._text(0)

    def family(self):
        with suppress(psutil.NoSuchProcess):
            return [self.process, *self.process.children(recursive=True)]
        return []

    def ranks(self):
        return [process for process in self.family() if not process.children()]

    def wait_for(self, event, pause=0.005):
        """False if the command ended first."""
        deadline = time.monotonic() + TIMEOUT
        while not event():
            if self.process.poll() is not None:
                return False
            assert time.monotonic() < deadline, f"still waiting:\n{self.out}\n{self._text(1)}"
            time.sleep(pause)
        return True

    def finish(self):
        self.wait_for(lambda: False, 0.05)
        return Outcome(self.process.returncode, self.out, self._text(1))

    def kill(self):
        family = self.family() if self.process.poll() is None else []
        send(reversed(family), signal.SIGKILL)
        self.process.wait()
        while any(map(is_alive, family)):
            time.sleep(0.01)


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def send(processes, number):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)


def execute(*command, **options):
    with Job(*command, **options) as job:
        return job.finish()


def pytest_on_ranks(ranks, *files, prefix=()):
    """Run files of tests/mpi. `-m mpi4py` ends all ranks when a test fails on one."""
    plugins = ["-p", "pytest_mpi", "-p", "no:cacheprovider"]
    command = [sys.executable, "-m", "mpi4py", "-m", "pytest", "-xq", "--color=no", "--with-mpi", *plugins]
    paths = [ROOT / "tests" / "mpi" / name for name in files]
    outcome = execute(*prefix, *mpiexec(ranks), *command, *paths, env={"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}, cwd=ROOT)
    assert outcome.code == 0, outcome.out + outcome.err
    assert outcome.out.count(" passed") == ranks and "skipped" not in outcome.out, outcome.out


def tokens(folder):
    """For each diagonalized chain and each PSF, a mark that changes if it is written again."""
    records = {path: Record.open(path) for path in record_paths(folder)}
    return {path.name: record.token for path, record in records.items() if "next_shell" not in record.meta}


def sweeps(folder):
    """For each unfinished sweep, the shell at which it resumes."""
    records = {path: Record.open(path) for path in record_paths(folder)}
    return {path.stem: record.meta["next_shell"] for path, record in records.items() if "next_shell" in record.meta}


def without_4p_psfs(finished, out, count):
    """A copy of a finished run that has some sweeps left to do."""
    shutil.copytree(finished, out)
    for path in [out / "result.h5", *sorted(out.glob("psf/*_4p_*"))[:count]]:
        path.unlink()
    return out


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def deviation(folder, reference):
    """The largest difference between two results, in units of each array's largest value if that exceeds 1."""
    ours, theirs = hpcnrg.load(folder), hpcnrg.load(reference)
    assert set(ours) == set(theirs)
    assert np.nanmax(np.abs(theirs["matsubara/F/up_dn"])) > 0.01
    worst = 0.0
    for path, expected in theirs.items():
        known = np.isfinite(expected)  # tables of levels are padded
        assert np.array_equal(np.isfinite(ours[path]), known), path
        found, expected = np.asarray(ours[path])[known], np.asarray(expected)[known]
        worst = max(worst, np.abs(found - expected).max(initial=0) / max(np.abs(expected).max(initial=0), 1))
    return float(worst)
