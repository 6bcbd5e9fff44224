"""The commands `run` and `post`."""

from argparse import Namespace
from pathlib import Path

from hpcnrg.cli import slurm
from hpcnrg.driver.pipeline import execute
from hpcnrg.driver.progress import Reporter
from hpcnrg.errors import InputError, Stopped
from hpcnrg.kernels.cache import compile_all
from hpcnrg.kernels.cpu import CpuKernels
from hpcnrg.parallel.comm import Comm, HostLost
from hpcnrg.parallel.launch import connect
from hpcnrg.parallel.stop import StopRequest
from hpcnrg.report.overview import plot, summary
from hpcnrg.scan.plan import Scan, read_request
from hpcnrg.scan.run import execute_scan
from hpcnrg.store import RESULT
from hpcnrg.store.sharing import require_same_input


def solve(arguments: Namespace, stop: StopRequest) -> None:
    comm, root = connect(), arguments.out

    def note_ending(cause: BaseException) -> None:
        if isinstance(cause, Stopped | HostLost):
            slurm.mark_resumable(root)

    try:
        with comm.shared_fate(last_words=note_ending):
            _solve(arguments, root, comm, stop)
    except Stopped as cause:
        if comm.rank == 0:
            note_ending(cause)
        raise


def _solve(arguments: Namespace, root: Path, comm: Comm, stop: StopRequest) -> None:
    require_same_input(arguments.input, comm)
    request, part = read_request(arguments.input, arguments.set), getattr(arguments, "part", None)
    if part and not isinstance(request, Scan):
        raise InputError("--part shares out a scan, but the input has no [scan]. Remove the option.")
    if comm.on_node()[0] == 0:  # one rank per node fills the cache, and the others then read it
        compile_all(precisions=())  # the loops of the sweeps follow once their precision is chosen
        CpuKernels()  # it compiles the one that tries the BLAS
    comm.barrier()
    reporter, backend = Reporter(comm, verbose=True), getattr(arguments, "backend", None)
    if isinstance(request, Scan):
        execute_scan(request, root, reporter, stop, backend, part)
    else:
        execute(*request, root, reporter, stop, backend)
    if comm.rank == 0 and (not part or (root / RESULT).exists()):
        reporter.say(f"{summary(root)}\nResult: {root / 'result.h5'}")
        if not arguments.no_plot and (pictures := plot(root, overview=False)):
            reporter.say(f"Pictures: {', '.join(map(str, pictures))}")
    comm.barrier()
