"""What a whole command will take: the start, a DMFT loop, the job itself, and perhaps a finer one."""

from dataclasses import dataclass
from math import ceil
from pathlib import Path

from hpcnrg.constants import MemoryFit, TimeFit
from hpcnrg.driver.budget import Prediction, predict
from hpcnrg.driver.cost import Machine, diagonalization_cost
from hpcnrg.driver.job import Job, Request
from hpcnrg.driver.lattice import first_history, first_iteration
from hpcnrg.driver.loads import guessed_loads
from hpcnrg.post import Input


@dataclass(frozen=True)
class Forecast:
    """`first` is for the `job` alone. `seconds` has all stages, and `memory` is the peak of one rank."""

    job: Job
    first: Prediction
    seconds: dict[str, float]
    memory: float


def forecast(settings: Input, base: Path, ranks: int, limit: float, machine: Machine) -> Forecast:
    request = Request(settings, base, first_history(settings, base) if settings.lattice else None)
    job = Job.planned(request)
    first = predict(job, ranks, limit, machine)
    seconds, memory = {"start and pictures": TimeFit.start}, first.memory
    if request.history:
        iteration = predict(first_iteration(request), ranks, limit, machine, pilot=False)
        solving = iteration.seconds["diagonalization"] + iteration.seconds["PSFs"]
        seconds["DMFT"], memory = TimeFit.iterations * (solving + TimeFit.renewal), max(memory, iteration.memory)
    seconds |= first.seconds
    for output in job.input.outputs:
        for own in (cost.chains() for cost in output.costs(job) if cost.chains):
            one_chain, _ = diagonalization_cost(guessed_loads(own), machine)
            seconds[output.name] = TimeFit.own_chains * one_chain * ceil(len(own.chains) / ranks)
    if settings.target and settings.wants_errors and settings.needs.sharp_tables:
        seconds["refining"], memory = TimeFit.refining * sum(first.seconds.values()), MemoryFit.refining * memory
    return Forecast(job, first, seconds, memory)
