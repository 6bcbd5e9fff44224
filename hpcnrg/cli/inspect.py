"""The commands that need no ranks of their own. Each function is named for its command."""

from argparse import Namespace

from hpcnrg.errors import InputError


def estimate(arguments: Namespace) -> None:
    from hpcnrg.driver import budget, cost, machine, progress
    from hpcnrg.scan.plan import Scan, read_request

    request = read_request(arguments.input, arguments.set)
    scan = request if isinstance(request, Scan) else None
    settings, base = (
        (request.settings(request.points[len(request.points) // 2]), request.base)
        if isinstance(request, Scan)
        else request
    )
    limit, rate = (settings.parallel.memory_gb or float("inf")) * 1e9, machine.dgemm_rate()
    with machine.one_thread_per_rank():
        found = budget.forecast(settings, base, arguments.ranks, limit, cost.Machine(flops=rate))
    stages = ", ".join(f"{name} {progress.clock(seconds)}" for name, seconds in found.seconds.items())
    print(found.job.describe())
    plan, total = found.first.plan, progress.clock(sum(found.seconds.values()))
    print(f"Ranks: {arguments.ranks}, in teams of {plan.block_groups} block x {plan.slice_groups} slice groups")
    print(f"Time: {total} ({stages}), on cores like this one ({rate / 1e9:.0f} GFlop/s)")
    print(f"Memory per rank: {budget.gigabytes(found.memory)}")
    print(f"Disk: {budget.gigabytes(found.first.disk)}")
    if scan:
        count = sum(map(len, scan.lines))
        saved = found.seconds["start and pictures"] + (found.seconds["DMFT"] / 2 if scan.continues else 0.0)
        whole = progress.clock(count * sum(found.seconds.values()) - (count - 1) * saved)
        print(f"This is for the middle one of the scan's {count} points. One after another, they take {whole}.")
    if settings.lattice:
        print("This is for the first bath, and a usual DMFT loop. One near a transition takes several times as long.")
    if "refining" in found.seconds:
        print("Refining is a mean: a run that meets the target needs none, and one that misses it twice as much.")
    elif settings.target and settings.wants_errors:
        print("If these settings miss the target, a finer run follows. It takes about three times as long.")
    if not found.first.piloted:
        print("The shells are too large to diagonalize here, so their block sizes are guessed.")


def status(arguments: Namespace) -> None:
    from hpcnrg.driver import status
    from hpcnrg.scan import ledger

    print(ledger.status(arguments.folder) or status.status(arguments.folder))


def plot(arguments: Namespace) -> None:
    from hpcnrg.report import overview

    options = {name: getattr(arguments, name) for name in ("window", "path", "log", "bands", "part", "at")}
    options = {name: dict(value) if name == "at" else value for name, value in options.items() if value}
    if not arguments.what:
        if options:
            raise InputError(
                f"--{next(iter(options))} needs a quantity to draw, as in `hpcnrg plot DIR A_k`. Name one."
            )
        print(*overview.plot(arguments.folder, True, arguments.format, arguments.out), sep="\n")
        return
    from hpcnrg.api.plot import plot as draw

    for what in arguments.what:
        figure, name = draw(arguments.folder, what, **options).figure, what.strip("/").replace("/", "_")
        print(
            overview.saved(
                figure, (arguments.out or overview.plots_folder(arguments.folder)) / f"{name}.{arguments.format}"
            )
        )


def export(arguments: Namespace) -> None:
    from hpcnrg.export import exports

    print(*exports.export(arguments.folder, arguments.format, arguments.out), sep="\n")


def example(arguments: Namespace) -> None:
    from hpcnrg.cli import examples

    print(*(examples.write(arguments.name, arguments.out) if arguments.name else examples.listing()), sep="\n")


def check(arguments: Namespace) -> None:
    from hpcnrg.driver import trial

    trial.check(arguments.backend, lambda line: print(line, flush=True))


def dcore(arguments: Namespace) -> None:
    from hpcnrg.dcore.launch import launch

    launch(arguments.input, arguments.np, arguments.python, arguments.real_axis)
