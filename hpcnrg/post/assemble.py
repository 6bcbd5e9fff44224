"""Which PSFs an input needs, how large its result is, and writing that result."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from math import ceil, prod

from hpcnrg.calculation import Calculation
from hpcnrg.config.base import bosonic_indices, grid_points
from hpcnrg.config.schema import Input
from hpcnrg.correlators.evaluate import scaled
from hpcnrg.lattice.momenta import momenta
from hpcnrg.post import (
    advice,
    asymptotics,
    checks,
    ladders,
    lattice,
    matsubara,
    overview,
    planes,
    real_vertex,
    spectral,
    thermodynamics,
    transport,
    xray,
)
from hpcnrg.post.context import Context, Requests, vertex_components
from hpcnrg.post.sections import Sections
from hpcnrg.psf.catalog import Catalog
from hpcnrg.store.journal import Journal
from hpcnrg.vertex.composites import all_composites
from hpcnrg.vertex.parts import planes_per_batch

# It rises when the steps of the post-processing store other arrays, so that older checkpoints are not mixed in.
REVISION = 2
_LADDER_POINTS = 120  # the frequencies nu of a Bethe-Salpeter equation, typically
_SECOND = 5e10  # operations: for parts whose time goes to fits and small arrays
_RESPONSE_BYTES = (112.0, 900.0)  # for each momentum and frequency of chi: in the result, and in memory
_REAL_LADDER_BYTES, _TRANSPORT_BYTES = 2e8, 2e8  # of their grids of momenta and matrices
_PLANE_BYTES = 6e4  # of a transfer frequency's rule and legs, which are all made beforehand
_POINT_BYTES = (900, 1500)  # of indices for each frequency point, with U(1) charge and with SU(2)


def catalog(calculation: Calculation) -> Catalog:
    """Its basis depends on the model alone, but for what a vertex appends."""
    model, settings = calculation.model, calculation.input
    composites = all_composites(model.local) if settings.wants_vertex or settings.asymptotics else ()
    spanning = chain(model.operators(), composites)
    return Catalog(calculation.impurity.space, spanning, calculation.equivalences)


def requests(calculation: Calculation) -> Requests:
    for part in (overview, matsubara, planes, asymptotics, spectral, xray, ladders, transport):
        yield from part.requests(calculation)


def _planes(settings: Input) -> dict[str, tuple[int, int, int]]:
    """For each table with a vertex: its transfer frequencies, its frequencies nu, and its Keldysh components."""
    found = {
        name: (len(grid_points(table.omega)), len(grid_points(table.nu)), 16 if name == "keldysh" else 1)
        for name, table in settings.real_tables.items()
    }
    if settings.matsubara and settings.wants_vertex:
        found["matsubara"] = (len(settings.matsubara.bosonic), len(settings.matsubara.fermionic), 1)
    return found


def _ladder_planes(settings: Input) -> dict[str, tuple[int, int, int]]:
    """The same for each Bethe-Salpeter equation, by the keys that size it."""
    found = {}
    if table := settings.susceptibility:
        found["susceptibility.m"] = len(bosonic_indices(table.m)), _LADDER_POINTS // 2, 1
        found |= {"susceptibility.omega": (len(grid_points(table.omega)), _LADDER_POINTS, 16)} if table.omega else {}
    if settings.matsubara and settings.vertex.irreducible:
        found["vertex.irreducible"] = (
            len(settings.matsubara.bosonic),
            _LADDER_POINTS + len(settings.matsubara.fermionic),
            1,
        )
    return found


def order_bytes(calculation: Calculation) -> float:
    """Of the PSFs of one operator order, with all the operators that an estimator has on its legs."""
    choices = (prod(len(one.operators((j,))) for j in range(4)) for one in vertex_components(calculation))
    return 8.0 * max(choices, default=0) * len(calculation.grid) ** 3


def sizes(calculation: Calculation) -> dict[str, tuple[float, float]]:
    """For each large grid's key: bytes in the result, and bytes of memory on each rank."""
    settings, components = calculation.input, vertex_components(calculation)
    computed, stored = sum(one.size for one in components), sum(len(one.entries) for one in components)
    arrays = 1 + 0.5 * settings.wants_errors + ("G_con" in settings.vertex.store) * 1.5
    arrays += 8 * (settings.vertex.estimator == "symmetric" and "parts" in settings.vertex.store)

    def memory(count: int, points: int, indices: int, rivals: int = 1) -> float:
        """A batch's sums and their total, the sorted points of the orders that share a PSF, and one plane's parts."""
        batches = ceil(count / planes_per_batch(points**2, components * rivals, indices > 1))
        batch = points**2 * ceil(count / batches)
        per_point = (1 + rivals) * 16.0 * computed * indices + _POINT_BYTES[bool(calculation.conserved.isospin)]
        return batch * per_point + 12 * 16.0 * points**2 * indices

    found = {keys: (0.0, memory(*shape)) for keys, shape in _ladder_planes(settings).items() if components}
    for name, (count, points, indices) in _planes(settings).items():
        keys = "matsubara.n and matsubara.m" if name == "matsubara" else f"{name}.nu and {name}.omega"
        needed = memory(count, points, 1 if name == "matsubara" else 16, 1 + settings.wants_errors)
        found[keys] = 16.0 * count * points**2 * indices * arrays * stored, needed
    if (response := settings.susceptibility) and calculation.history:
        momenta_count = len(momenta(calculation.history.embedding.lattice, response.q, response.points))
        momenta_key = "susceptibility.points" if response.points else "susceptibility.q"
        for key, (count, _, _) in _ladder_planes(settings).items():
            if key.startswith("susceptibility"):
                _, of_vertex = found.pop(key, (0.0, 0.0))
                size, held = (count * momenta_count * each for each in _RESPONSE_BYTES)
                held += count * _PLANE_BYTES + _REAL_LADDER_BYTES * key.endswith("omega")
                found[f"{key} and {momenta_key}"] = size, of_vertex + held
    if table := settings.asymptotics:
        points, own = len(grid_points(table.omega)) * len(grid_points(table.nu)), asymptotics.components_of(calculation)
        one_part = 16.0 * 16 * points
        size = 6 * 1.5 * one_part * sum(len(one.entries) for one in own)  # each K2 and K2', with its error
        found["asymptotics.nu and asymptotics.omega"] = size, one_part * (8 + 4 * sum(one.size for one in own))
    if settings.transport and settings.lattice:
        found["transport.omega"] = 0.0, _TRANSPORT_BYTES
    if settings.thermodynamics:  # five arrays over the levels of a shell, at each temperature and on a ladder of them
        levels, temperatures = 2 * calculation.truncation.states, len(settings.thermodynamics.temperatures()) + 100
        found["thermodynamics.T"] = 40.0 * temperatures, 40.0 * levels * temperatures
    if settings.rixs:
        spins = len(xray.scattering_orders(calculation.model))
        plane = 8.0 * spins * len(grid_points(settings.rixs.omega_in)) * len(grid_points(settings.rixs.omega_loss))
        found["rixs.omega_in and rixs.omega_loss"] = 2 * plane, 5 * plane
    return found


def flops(calculation: Calculation, invariants: int) -> dict[str, float]:
    """The work of each part, in operations at the dgemm rate. `invariants` counts all stored 4p histograms.

    The factors are fitted to the examples, which `tools/bench estimates` compares them with.
    """
    settings, bins, components = calculation.input, len(calculation.grid), vertex_components(calculation)
    choices = {"symmetric": 16, "asymmetric": 2}.get(settings.vertex.estimator, 1)
    histograms = 24 * choices * sum(one.size for one in components)
    reading = 200.0 * len(calculation.chains) * invariants * bins**3

    def on_planes(count: int, points: int, real: bool, alike: bool = True) -> float:
        """Planes that are `alike` have the same nu. A batch of them then shares the sums over two of the three axes."""
        batches = ceil(count / planes_per_batch(points**2, components * 2, real)) if components else 0
        first_axes = bins**3 * (300 + points) + bins**2 * points**2
        last_axis = points**2 * (800 + 14 * bins)
        sums = histograms * ((batches if alike else count) * first_axes + count * last_axis)
        passes = 1 + settings.wants_errors if real else 1  # a real-frequency vertex is judged by a second kernel
        return passes * (batches * reading + (3 if real else 1) * sums)

    work = {"checks": len(calculation.chains) * on_planes(2, 6, False) / 2 + 2 * reading + _SECOND}
    for name, (count, points, _) in _planes(settings).items():
        work["matsubara vertex" if name == "matsubara" else name] = on_planes(count, points, name != "matsubara")
    if (table := settings.susceptibility) and calculation.history:
        m, omega = len(bosonic_indices(table.m)), len(grid_points(table.omega)) if table.omega else 0
        q = len(momenta(calculation.history.embedding.lattice, table.q, table.points))
        vertices = on_planes(m, _LADDER_POINTS // 2, False, False) + on_planes(omega, _LADDER_POINTS, True, False)
        work["susceptibility"] = vertices + q * (0.15 + 0.03 * m + 0.3 * omega) * _SECOND
    if settings.matsubara and settings.vertex.irreducible:
        work["irreducible"] = 2 * on_planes(len(settings.matsubara.bosonic), _LADDER_POINTS, False, False)
    seconds = {"spectral": 3, "lattice": 2, "transport": 10 if settings.lattice else 2, "asymptotics": 20, "rixs": 2}
    return work | {name: x * _SECOND for name, x in seconds.items() if getattr(settings, name)}


def _parts(context: Context, sections: Sections) -> dict[str, Callable[[], None]]:
    """Each is one section of the result, but for the vertices, which cut themselves into several."""
    settings = context.input
    always: dict[str, Callable[[Context], None]] = {
        "checks": checks.measure,
        "model": overview.write_model,
        "observables": overview.write_observables,
        "bath": overview.write_bath,
        "nrg": overview.write_flow,
        "psf": overview.write_psfs,
    }
    optional: dict[str, Callable[[Context], None]] = {
        "matsubara": matsubara.write_matsubara,
        "spectral": spectral.write_spectral,
        "xas": xray.write_xas,
        "rixs": xray.write_rixs,
        "thermodynamics": thermodynamics.write_thermodynamics,
        "lattice": lattice.write_lattice,
        "susceptibility": ladders.write_susceptibility,
        "transport": transport.write_transport,
    }
    whole = always | {name: part for name, part in optional.items() if getattr(settings, name)}
    whole |= {"irreducible": ladders.write_irreducible} if settings.vertex.irreducible else {}
    parts: dict[str, Callable[[], None]] = {
        name: partial(sections.write, name, partial(part, context)) for name, part in whole.items()
    }
    if settings.matsubara and settings.wants_vertex:
        parts["matsubara vertex"] = partial(matsubara.write_vertex, context, sections)
    if settings.asymptotics:
        parts["asymptotics"] = partial(asymptotics.write_asymptotics, context, sections)
    return parts | {name: partial(real_vertex.write_real, context, sections, name) for name in settings.real_tables}


def write(context: Context, journal: Journal, advance: Callable[[float], None], invariants: int) -> None:
    """Collective. All but the checks and the attributes."""
    calculation, out = context.calculation, context.out
    scalars = {
        name: getattr(context, name) for name in ("checks", "trusted_from", "worst_at", "places", "largest", "floors")
    }
    sections = Sections(journal, out, scalars)
    work, complete = flops(calculation, invariants), False
    while not complete:  # a second round computes what was damaged
        for name, part in _parts(context, sections).items():
            context.advance = scaled(advance, work.get(name, 0.0) / sum(work.values()))
            part()
            journal.release()
        complete = sections.copy_skipped()


def finish(context: Context, obstacles: advice.Obstacles) -> None:
    calculation, settings, out = context.calculation, context.input, context.out
    for name, value in context.checks.items():
        out.put(f"checks/{name}", value)
    if calculation.model.flavours.spin_flip:
        out.copy_spins({"up": "dn", "up_up": "dn_dn", "up_dn": "dn_up"})
    out.annotate(
        input=settings.model_dump(exclude_none=True),
        physics=calculation.physics,
        notes=calculation.notes,
        warnings=advice.of_run(context, obstacles),
    )
