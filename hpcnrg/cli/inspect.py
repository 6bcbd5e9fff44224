"""The commands that compute no PSFs. Each function is named for its command."""

from argparse import Namespace


def estimate(arguments: Namespace) -> None:
    from hpcnrg.driver import budget, cost, machine, progress
    from hpcnrg.outputs import read_input

    settings, base = read_input(arguments.input, arguments.set)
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

    print(status.status(arguments.folder))


def plot(arguments: Namespace) -> None:
    from hpcnrg.driver import report

    print(*report.plot(arguments.folder), sep="\n")


def export(arguments: Namespace) -> None:
    from hpcnrg.export import exports

    print(*exports.export(arguments.folder, arguments.format, arguments.out), sep="\n")


def example(arguments: Namespace) -> None:
    from hpcnrg.cli import examples

    print(*(examples.write(arguments.name, arguments.out) if arguments.name else examples.listing()), sep="\n")
