"""Which PSFs an input needs, how large its result is, and writing that result."""

from collections.abc import Callable
from functools import partial

from hpcnrg.arrays import Real
from hpcnrg.calculation import Setup
from hpcnrg.config.schema import Input, grid_points
from hpcnrg.post import advice, checks, overview, spectral, vertex
from hpcnrg.post.context import Context, Requests, scaled


def requests(setup: Setup) -> Requests:
    for part in (overview, vertex, spectral):
        yield from part.requests(setup)


def _planes(settings: Input) -> dict[str, tuple[int, int, int]]:
    """For each table with a vertex: its transfer frequencies, its frequencies nu, and its Keldysh components."""
    planes = {
        name: (len(grid_points(table.omega)), len(grid_points(table.nu)), 16 if name == "keldysh" else 1)
        for name, table in settings.real_tables.items()
    }
    if settings.matsubara and settings.wants_vertex:
        planes["matsubara"] = (len(settings.matsubara.bosonic), len(settings.matsubara.fermionic), 1)
    return planes


def sizes(setup: Setup) -> dict[str, tuple[float, float]]:
    """For each large grid's key: bytes in the result, and bytes of memory on each rank."""
    settings, components = setup.input, len(setup.spin_pairs)
    arrays = 11 if settings.vertex.estimator == "symmetric" else 3
    found = {}
    for name, (count, points, indices) in _planes(settings).items():
        plane = 16.0 * components * points**2 * indices
        batch = max(plane, min(count * plane, 16 * vertex.BATCH_POINTS))
        keys = "matsubara.n and matsubara.m" if name == "matsubara" else f"{name}.nu and {name}.omega"
        found[keys] = count * plane * arrays, 2 * arrays * batch + 16 * 16 * points * (6 * points + count)
    if settings.rixs:
        plane = 8.0 * components * len(grid_points(settings.rixs.omega_in)) * len(grid_points(settings.rixs.omega_loss))
        found["rixs.omega_in and rixs.omega_loss"] = 2 * plane, 5 * plane
    return found


def flops(setup: Setup, invariants: int) -> dict[str, float]:
    """The work of each part, in operations at the dgemm rate. `invariants` counts all stored 4p histograms."""
    settings, bins = setup.input, len(setup.calculation.grid)
    choices = {"symmetric": 16, "asymmetric": 2}.get(settings.vertex.estimator, 1)
    orders = 24 * len(setup.spin_pairs) * settings.wants_vertex
    shifts = len(setup.calculation.chains)

    def planes(count: int, points: int, terms: float) -> float:
        convolving = bins**3 * (6 * points + 150) + 3 * bins**2 * points**2 + 100 * bins * points**2
        return orders * (count * terms * (choices * convolving + 3e8) + choices * bins**3 * 150)

    reading = 200.0 * invariants * bins**3
    work = {"checks": shifts * (planes(2, 6, 1) / 2 + 3 * reading) + 1e10}
    for name, (count, points, indices) in _planes(settings).items():
        work[name] = planes(count, points, 3 if indices > 1 else 1) + shifts * reading
    return work


def write(
    context: Context, levels: list[Real], advance: Callable[[float], None], invariants: int, obstacle: str
) -> None:
    """Collective. `obstacle` says why a target was not pursued further."""
    setup, settings, out = context.setup, context.setup.input, context.out
    parts: dict[str, Callable[[Context], None]] = {
        "checks": checks.measure,  # first: it reads the marginals of the 4p PSFs, on all ranks together
        "observables": overview.write_observables,
        "bath": overview.write_bath,
        "nrg": partial(overview.write_flow, levels=levels),
        "psf": overview.write_psfs,
    }
    optional: dict[str, Callable[[Context], None]] = {
        "matsubara": vertex.write_matsubara,
        "spectral": spectral.write_spectral,
        "keldysh": partial(vertex.write_real, name="keldysh"),
        "zero_temperature": partial(vertex.write_real, name="zero_temperature"),
        "xas": spectral.write_xas,
        "rixs": spectral.write_rixs,
    }
    parts |= {name: part for name, part in optional.items() if getattr(settings, name)}
    work = flops(setup, invariants)
    for name, part in parts.items():
        context.advance = scaled(advance, work.get(name, 0.0) / sum(work.values()))
        part(context)
        context.library.on_step()
    for name, value in context.checks.items():
        out.put(f"checks/{name}", value)
    if len(setup.spins) < len(setup.model.annihilators):
        out.copy_spins({"up": "dn", "up_up": "dn_dn", "up_dn": "dn_up"})
    out.annotate(
        input=settings.model_dump(exclude_none=True),
        physics=setup.calculation.physics,
        warnings=advice.of_run(context, obstacle),
    )
