"""The commands `run` and `post`."""

from argparse import Namespace
from importlib import import_module
from pathlib import Path

from hpcnrg.config.reader import read_input
from hpcnrg.parallel.comm import Comm
from hpcnrg.parallel.launch import connect
from hpcnrg.parallel.stop import StopRequest


def _fill_cache(comm: Comm) -> None:
    """Importing compiles the kernels. One rank per node fills the cache, and the others then read it."""
    if comm.on_node()[0] == 0:
        import_module("hpcnrg.driver.pipeline")
    else:
        for library in ("numba", "scipy.linalg", "scipy.interpolate", "rich.progress"):  # instead of waiting idly
            import_module(library)
    comm.barrier()


def solve(arguments: Namespace, stop: StopRequest) -> None:
    comm = connect()
    root = arguments.out or Path("results") / arguments.input.stem
    with comm.shared_fate():
        settings, base = read_input(arguments.input, arguments.set)
        _fill_cache(comm)
        from hpcnrg.driver.pipeline import execute
        from hpcnrg.driver.progress import Reporter

        reporter = Reporter(comm, verbose=True)
        execute(settings, base, root, reporter, stop, getattr(arguments, "backend", None))
        if comm.rank == 0:
            from hpcnrg.output.summary import summary

            reporter.say(f"{summary(root)}\nResult: {root / 'result.h5'}")
            if not arguments.no_plot:
                from hpcnrg.output.plots import plot

                if pictures := plot(root, overview=False):
                    reporter.say(f"Pictures: {', '.join(map(str, pictures))}")
        comm.barrier()
