"""What the scripts in slurm/ share: the options of srun, and the decision to requeue.

srun's exit code cannot decide it, since SLURM answers an MPI abort by killing all tasks. So a run that can go on
leaves a mark in its folder, which names this start of this job.
"""

import os
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from hpcnrg.errors import InputError, Stopped
from hpcnrg.store import views

_OF_A_STEP = ("SLURM_PTY_PORT", "SLURM_STEP_ID", "SLURM_STEPID")


def srun_options() -> list[str]:
    """Ranks that end first must leave the others time for their checkpoints. The MPI type is the site's to choose."""
    from importlib.metadata import distributions  # slow to import, and every run imports this module

    options = ["--kill-on-bad-exit=0", "--wait=60"]
    is_from_pip = any(distributions(name="mpich")) and not os.environ.get("MPI4PY_LIBMPI")
    if _mpi_type_is_chosen():
        return options
    if is_from_pip:  # that is not the site's MPI, and speaks only this
        return [*options, "--mpi=pmi2"]
    if os.environ.get("SLURM_MPI_TYPE") == "none" and (default := _default_mpi_type()):
        return [*options, f"--mpi={default}"]
    return options


def _mpi_type_is_chosen() -> bool:
    """srun sets SLURM_MPI_TYPE in its tasks. A job that is submitted from `srun --pty bash` inherits that."""
    is_inherited = any(name in os.environ for name in _OF_A_STEP)
    return os.environ.get("SLURM_MPI_TYPE", "") not in ("", "none") and not is_inherited


def _default_mpi_type() -> str | None:
    with suppress(OSError, subprocess.SubprocessError):
        config = subprocess.run(["scontrol", "show", "config"], capture_output=True, text=True, timeout=20).stdout
        if found := re.search(r"^MpiDefault *= *(\w+)$", config, re.M):
            return found[1]
    return None


def _count(name: str, default: int) -> int:
    text = os.environ.get(name) or str(default)
    if not text.isdecimal():
        raise InputError(f"{name} must be a whole number, but is {text!r}.")
    return int(text)


def _attempt() -> str:
    return f"job {os.environ['SLURM_JOB_ID']}, restart {os.environ.get('SLURM_RESTART_COUNT', 0)}\n"


def _mark(root: Path) -> Path:
    """The elements of an array can share the folder of a scan."""
    return root / f".resumable{os.environ.get('SLURM_ARRAY_TASK_ID', '')}"


def mark_resumable(root: Path) -> None:
    if "SLURM_JOB_ID" in os.environ:
        with suppress(OSError):
            _mark(root).write_text(_attempt())


def _take_mark(root: Path) -> bool:
    views.renew(_mark(root))
    with suppress(OSError):
        if _mark(root).read_text(errors="replace") == _attempt():
            _mark(root).unlink()
            return True
    return False


def requeue(code: int, root: Path) -> int:
    """`code` is srun's. Returns the script's."""
    if not (job := os.environ.get("SLURM_JOB_ID")):
        raise InputError("`hpcnrg requeue` works only inside a SLURM job. See slurm/requeue.sh.")
    if not _take_mark(root) and code != Stopped.exit_code:
        return code
    if (restarts := _count("SLURM_RESTART_COUNT", 0)) >= _count("HPCNRG_MAX_RESTARTS", 50):
        raise Stopped(f"{root} is unfinished after {restarts} restarts (HPCNRG_MAX_RESTARTS). Submit the job again.")
    if "SLURM_ARRAY_JOB_ID" in os.environ:  # for one of the elements, SLURM_JOB_ID would name the whole array
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    print(f"hpcnrg: {root} is unfinished, so job {job} is requeued.", file=sys.stderr, flush=True)
    try:
        subprocess.run(["scontrol", "requeue", job], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise Stopped(f"`scontrol requeue {job}` failed. Submit the job again to resume.") from error
    return Stopped.exit_code
