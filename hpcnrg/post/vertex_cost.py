"""The time, memory and size of the vertex on `count` planes of so many `points` per side."""

from math import ceil, prod

from hpcnrg.constants import MemoryFit, TimeFit
from hpcnrg.post.output import Cost
from hpcnrg.post.setup import Setup
from hpcnrg.vertex import planes_per_batch

LADDER_POINTS = 120  # the frequencies nu of a Bethe-Salpeter equation, typically


def order_bytes(setup: Setup) -> float:
    """Of the PSFs of one operator order, with all the operators that an estimator has on its legs."""
    choices = (prod(len(one.operators((j,))) for j in range(4)) for one in setup.components)
    return 8.0 * max(choices, default=0) * len(setup.calculation.grid) ** 3


def of_planes(setup: Setup, keys: str, count: int, points: int, real: bool, indices: int = 1) -> Cost:
    """Planes with the same nu, which are stored with so many Keldysh `indices`."""
    settings, rivals = setup.input, 2 if setup.input.wants_errors else 1
    arrays = 1.5 if settings.wants_errors else 1.0  # an error is real
    if "G_con" in settings.vertex.store:
        arrays += 1.5
    if "parts" in settings.vertex.store and settings.vertex.estimator == "symmetric":
        arrays += 8
    stored = 16.0 * count * points**2 * indices * arrays * sum(len(one.entries) for one in setup.components)
    return Cost(keys, *work(setup, count, points, real), stored, _memory(setup, count, points, real, rivals))


def of_ladder(setup: Setup, keys: str, count: int, points: int, real: bool) -> Cost:
    """Planes that each have their own nu, and are not stored."""
    return Cost(keys, *work(setup, count, points, real, alike=False), 0.0, _memory(setup, count, points, real, 1))


def work(setup: Setup, count: int, points: int, real: bool, alike: bool = True) -> tuple[float, float]:
    """Operations and readings. A batch of planes that are `alike` shares the sums over two of the three axes."""
    bins, components = len(setup.calculation.grid), setup.components
    choices = {"symmetric": 16, "asymmetric": 2}.get(setup.input.vertex.estimator, 1)
    histograms = 24 * choices * sum(one.size for one in components)
    batches = ceil(count / planes_per_batch(points**2, components * 2, real)) if components else 0
    first_axes = bins**3 * (TimeFit.histogram + points) + bins**2 * points**2
    last_axis = points**2 * (TimeFit.point + TimeFit.last_axis * bins)
    sums = histograms * ((batches if alike else count) * first_axes + count * last_axis)
    if not real:
        return sums, batches
    passes = 2 if setup.input.wants_errors else 1  # a real-frequency vertex is judged by a second kernel
    return passes * TimeFit.real_axis * sums, passes * batches


def _memory(setup: Setup, count: int, points: int, real: bool, rivals: int) -> float:
    """A batch's sums and their total, the sorted points of the orders that share a PSF, and one plane's parts."""
    components, indices = setup.components, 16 if real else 1
    batches = ceil(count / planes_per_batch(points**2, components * rivals, real))
    per_point = (1 + rivals) * 16.0 * sum(one.size for one in components) * indices
    per_point += MemoryFit.point_isospin if setup.calculation.conserved.isospin else MemoryFit.point
    return points**2 * (ceil(count / batches) * per_point + 12 * 16.0 * indices)
