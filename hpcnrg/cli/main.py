"""The command line. It imports nothing heavy until a command needs it."""

import argparse
import gc
import re
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from hpcnrg.errors import HpcnrgError, InputError, Stopped
from hpcnrg.parallel.environment import is_first_process, limit_threads
from hpcnrg.parallel.stop import StopRequest
from hpcnrg.version import VERSION

_YOUNG_OBJECTS = 50_000
_NEGATIVE = re.compile(r"-\.?\d")


class _Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._negative_number_matcher = _NEGATIVE  # before Python 3.13, -1e-3 would pass for an option

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _duration(text: str) -> float:
    """[D-]HH:MM:SS"""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d)", text)
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form HH:MM:SS or D-HH:MM:SS")
    return float(sum(int(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True)))


def _count(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 10**5:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 100000")
    return int(text)


def _part(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d{1,6})/(\d{1,6})", text, re.ASCII)) or int(match[1]) >= int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form I/N, with I from 0 to N - 1")
    return int(match[1]), int(match[2])


def _index(text: str) -> tuple[str, int]:
    if not (match := re.fullmatch(r"([\w']+)=(\d{1,9})", text, re.ASCII)):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form AXIS=INDEX, such as a=1")
    return match[1], int(match[2])


def _parser() -> argparse.ArgumentParser:
    purpose = "Multipoint NRG: correlators, vertices and x-ray spectra of quantum impurity models."
    codes = "Exit codes: 0 done, 2 bad input, 75 stopped at a checkpoint (run it again), 1 anything else."
    parser = _Parser(prog="hpcnrg", description=purpose, epilog=codes)
    parser.add_argument("--version", action="version", version=f"hpcnrg {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add(name: str, purpose: str, reads_input: bool) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if name == "requeue":
            command.add_argument("code", type=int, metavar="CODE", help="the exit code of srun")
        if reads_input:
            command.add_argument("input", type=Path, metavar="INPUT.toml")
            overriding = "override a key of the input"
            command.add_argument("--set", action="append", default=[], metavar="table.key=value", help=overriding)
        elif name not in ("example", "srun-options", "check", "dcore"):
            command.add_argument("folder", type=Path, metavar="DIR", help="the output folder of a run")
        return command

    run = add("run", "compute a result, or resume computing it", True)
    post = add("post", "only post-process, from stored PSFs", True)
    requeue = add("requeue", "in a SLURM script: requeue the job if its run stopped, and can go on", True)
    for command in (run, post, requeue):
        command.add_argument("--out", type=Path, metavar="DIR", help="the output folder (default: results/INPUT)")
        command.add_argument("--no-plot", action="store_true", help="do not draw the pictures")
    for command in (run, requeue):
        stopping = "stop at a checkpoint before this time is up"
        command.add_argument("--walltime", type=_duration, metavar="HH:MM:SS", help=stopping)
        command.add_argument("--backend", choices=("numpy", "cupy"), default="numpy", help="where the sweeps run")
        command.add_argument("--part", type=_part, metavar="I/N", help="of a scan, only every N-th line from line I")
    add("srun-options", "in a SLURM script: print the options that srun needs", False)
    estimate = add("estimate", "predict time, memory per rank and disk", True)
    estimate.add_argument("--ranks", type=_count, default=1, metavar="P")
    check = add("check", "compare a backend with the CPU, and print their speeds", False)
    check.add_argument("--backend", choices=("numpy", "cupy"), default="cupy", help="default: cupy")
    dcore = add("dcore", "run DCore's DMFT loop, with hpcnrg as its impurity solver", False)
    dcore.add_argument("input", type=Path, metavar="INPUT.ini", help="DCore's input")
    dcore.add_argument("--np", type=_count, default=1, metavar="P", help="the ranks of DCore, and of the solver")
    dcore.add_argument("--python", metavar="PATH", help="the Python that has DCore (default: that of `dcore`)")
    dcore.add_argument("--real-axis", action="store_true", help="after the loop: write Sigma for dcore_spectrum")
    add("status", "show how far a run has come", False)
    plot = add("plot", "draw pictures of a result", False)
    plot.add_argument(
        "what", nargs="*", metavar="WHAT", help="A_k, fermi_surface or an array (default: the usual pictures)"
    )
    plot.add_argument("--format", choices=("png", "pdf", "svg"), default="png")
    plot.add_argument("--out", type=Path, metavar="DIR", help="where to write (default: DIR/plots)")
    plot.add_argument("--window", type=float, nargs=2, metavar=("MIN", "MAX"), help="the frequencies to show")
    plot.add_argument("--path", metavar="G,X,M,G", help="the corners of a path in k")
    plot.add_argument("--log", metavar="xyc", help="the logarithmic scales: x, y and the colours")
    plot.add_argument("--bands", action="store_true", help="add the bare bands")
    plot.add_argument("--part", choices=("real", "imag", "abs"), help="of a complex array")
    plot.add_argument("--at", type=_index, action="append", metavar="AXIS=INDEX", help="fix an axis of an array")
    export = add("export", "write a result for another program", False)
    export.add_argument("--format", choices=("triqs", "adga", "text"), required=True)
    export.add_argument("--out", type=Path, metavar="DIR", help="where to write (default: DIR/FORMAT)")
    example = add("example", "list the example inputs, or write one", False)
    example.add_argument("name", nargs="?", help='a name or number from the list, or "all"')
    example.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="where to write (default: here)")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    started = time.monotonic()
    try:
        arguments = _parser().parse_args(argv)
        limit_threads()
        if arguments.command in ("run", "post", "requeue"):
            arguments.out = arguments.out or Path("results") / arguments.input.stem
        if arguments.command in ("run", "post"):
            stop = StopRequest(getattr(arguments, "walltime", None), started)
            stop.listen()  # before the slow imports, and until the process ends
            from hpcnrg.cli.solve import solve

            solve(arguments, stop)
        elif arguments.command == "requeue":
            from hpcnrg.cli.slurm import requeue

            return requeue(arguments.code, arguments.out)
        elif arguments.command == "srun-options":
            from hpcnrg.cli.slurm import srun_options

            print(*srun_options())
        elif is_first_process():
            from hpcnrg.cli import inspect

            getattr(inspect, arguments.command)(arguments)
    except HpcnrgError as error:
        prefix = "" if isinstance(error, Stopped) else "error: "
        return _fail(str(error), error.exit_code, prefix, getattr(error, "speaks", None))
    except MemoryError:
        return _fail("out of memory. Lower nrg.keep or psf.bins_per_decade, or start fewer ranks per node.", 1)
    except KeyboardInterrupt:
        return _fail("interrupted.", 1)
    return 0


def program() -> NoReturn:
    """`main` as a whole process. Imports make so many lasting objects that searching them for garbage is slow."""
    gc.set_threshold(_YOUNG_OBJECTS)
    code = main()
    gc.freeze()
    sys.exit(code)


def _fail(message: str, code: int, prefix: str = "error: ", speaks: bool | None = None) -> int:
    if is_first_process() if speaks is None else speaks:
        print(f"hpcnrg: {prefix}{message}", file=sys.stderr, flush=True)
    elif code == InputError.exit_code:
        time.sleep(2)  # a launcher may kill unconnected processes when one fails, before the first has spoken
    return code
