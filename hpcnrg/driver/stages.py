"""Brings the stored PSFs of a calculation up to date. A fresh run and a resumed one are the same code."""

from collections.abc import Callable

from hpcnrg.correlators import Advance
from hpcnrg.driver.cost import Machine
from hpcnrg.driver.inventory import Inventory
from hpcnrg.driver.loads import ShellLoad, guessed_loads
from hpcnrg.driver.machine import memory_per_rank
from hpcnrg.driver.progress import Reporter
from hpcnrg.driver.schedule import Plan, Work, best_plan, ranks_per_chain
from hpcnrg.driver.worker import Worker
from hpcnrg.errors import HpcnrgError, Stopped, counted
from hpcnrg.kernels.cache import compile_all
from hpcnrg.kernels.interface import Kernels
from hpcnrg.parallel.stop import StopRequest


def complete(inventory: Inventory, kernels: Kernels, stop: StopRequest, reporter: Reporter) -> float:
    """Collective. Returns the seconds spent on saving, or raises `Stopped` on all ranks."""
    comm, folder, shifts, worker = inventory.comm, inventory.folder, inventory.shifts, Worker(inventory, kernels, stop)
    workload = inventory.workload
    for path in inventory.unfit():
        del folder.good[path]
    comm.from_root(folder.tidy)
    psfs = [folder.psf(z, task.name) for task in sorted(inventory.tasks, key=lambda task: task.name) for z in shifts]
    if comm.rank == 0:
        folder.expect([*map(folder.shells, shifts), *psfs])
    chains, works = inventory.missing()
    if len(works) < len(psfs):
        reporter.say(f"Reusing {len(psfs) - len(works)} of {len(psfs)} stored PSFs")
    for draft in filter(None, (folder.good.get(folder.shells(z)) for z in chains)):
        reporter.say(f"Resuming {draft.path.stem} at shell {draft.meta['next_shell']}")
    machine = Machine(device_bytes=kernels.memory)
    memory = memory_per_rank(workload.input.parallel, comm) if chains or works else 0.0
    if chains or works:
        if comm.on_node()[0] == 0:  # one rank per node fills the cache, and the others then read it
            compile_all([kernels.precision])
        comm.barrier()
    if chains:
        least_ranks = comm.from_root(lambda: ranks_per_chain(guessed_loads(inventory.calculation), comm.size, memory))
        with reporter.stage("Diagonalizing") as advance:
            worker.diagonalize(chains, least_ranks, advance)
            _catch_up(inventory, lambda: bool(inventory.missing()[0]), stop, advance)
    if works:
        starts = {work: record.meta["next_shell"] if (record := inventory.checkpoint(work)) else 0 for work in works}
        plan = comm.from_root(lambda: best_plan(workload, _loads(inventory), starts, comm.size, memory, machine))
        _announce(inventory, plan, starts, reporter)
        with reporter.stage("Computing PSFs") as advance:
            worker.compute(plan, starts, advance)
            _catch_up(inventory, lambda: bool(inventory.missing()[1]), stop, advance)
    return worker.seconds_saving


def _loads(inventory: Inventory) -> dict[int, list[ShellLoad]]:
    calculation = inventory.calculation
    return {z: [ShellLoad.of(sectors, calculation) for sectors in inventory.levels(z)] for z in inventory.shifts}


def _catch_up(inventory: Inventory, unfinished: Callable[[], bool], stop: StopRequest, advance: Advance) -> None:
    comm, folder = inventory.comm, inventory.folder

    def stay_in_touch() -> None:
        advance(0.0)
        stop.pending(comm)

    comm.barrier(while_waiting=stay_in_touch)
    folder.refresh(comm)
    if not unfinished():
        return
    if any(comm.allgather(stop.pending(comm))):
        raise Stopped(f"stopped at a checkpoint in {folder.root}. Run the same command again to resume.")
    raise HpcnrgError(
        f"files just written to {folder.root} are missing. Choose an --out that all nodes share, "
        "and that nothing else changes."
    )


def _announce(inventory: Inventory, plan: Plan, starts: dict[Work, int], reporter: Reporter) -> None:
    if teams := len(set(plan.teams.values())):
        groups = f"{plan.block_groups} block x {plan.slice_groups} slice groups"
        reporter.say(f"Layout: {len(plan.teams)} 4p sweeps on {counted(teams, 'team')} of {groups}")
    for (z, task), start in starts.items():
        if start:
            reporter.say(f"Resuming {inventory.folder.sweep(z, task.name).stem} at shell {start}")
