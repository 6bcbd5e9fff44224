"""What a whole command will take: the start, a DMFT loop, the job itself, and perhaps a finer one."""

from dataclasses import dataclass
from pathlib import Path

from hpcnrg.accuracy.thermodynamics import own_calculation
from hpcnrg.config.schema import Input
from hpcnrg.driver import budget
from hpcnrg.driver.cost import Machine, diagonalization_cost
from hpcnrg.driver.dmft import first_iteration
from hpcnrg.driver.job import Job
from hpcnrg.driver.loads import guessed_loads
from hpcnrg.driver.start import beginning, embedding_of

_START_AND_PICTURES = 5.0  # seconds
_ITERATIONS, _RENEWAL = 10, 0.6  # of a usual DMFT loop; the seconds of the sums over k and the fit in each
_THERMODYNAMICS = 1.5  # times one diagonalization of each chain: the sums over levels, and fewer states for the error
# A finer job takes about twice as long again, and half of the runs with real frequencies need one.
_REFINING, _FINER_MEMORY = 1.0, 1.15


@dataclass(frozen=True)
class Forecast:
    """`first` is for the `job` alone. `seconds` has all stages, and `memory` is the peak of one rank."""

    job: Job
    first: budget.Estimate
    seconds: dict[str, float]
    memory: float


def forecast(settings: Input, base: Path, ranks: int, limit: float, machine: Machine) -> Forecast:
    def estimate(job: Job, pilot: bool) -> budget.Estimate:
        guess = None if pilot else guessed_loads(job.calculation)
        return budget.estimate(job.calculation, job.catalog, job.tasks, ranks, limit, machine, guess)

    history = beginning(embedding_of(settings, base)) if settings.lattice else None
    job = Job.of(settings, base, history=history)
    first = estimate(job, pilot=True)
    seconds, memory = {"start and pictures": _START_AND_PICTURES}, first.memory
    if history:
        iteration = estimate(first_iteration(settings, base, history), pilot=False)
        solving = iteration.seconds["diagonalization"] + iteration.seconds["PSFs"]
        seconds["DMFT"], memory = _ITERATIONS * (solving + _RENEWAL), max(memory, iteration.memory)
    seconds |= first.seconds
    if table := job.calculation.input.thermodynamics:
        own = own_calculation(job.calculation, min(table.temperatures()))
        one_chain, _ = diagonalization_cost(guessed_loads(own), machine)
        seconds["thermodynamics"] = _THERMODYNAMICS * one_chain * -(-len(own.chains) // ranks)
    if settings.target and settings.wants_errors and settings.sharp_tables:
        seconds["refining"], memory = _REFINING * sum(first.seconds.values()), _FINER_MEMORY * memory
    return Forecast(job, first, seconds, memory)
