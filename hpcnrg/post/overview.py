"""The groups that every result has: model/, observables/, bath/, nrg/ and psf/."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.bath.hybridization import Tabulated
from hpcnrg.calculation import Calculation
from hpcnrg.correlators.connected import subtract_disconnected
from hpcnrg.correlators.evaluate import four_point_psf, orders
from hpcnrg.correlators.library import Library
from hpcnrg.model.flavours import SPINS
from hpcnrg.model.model import Model
from hpcnrg.nrg.sites import steps
from hpcnrg.post import asymptotics
from hpcnrg.post.context import Context, Requests, plain_operators
from hpcnrg.vertex.self_energy import one_particle_legs

FLOW_LEVELS = 40


def requests(calculation: Calculation) -> Requests:
    model = calculation.model
    for block in sorted({model.flavours.block(f) for f in range(len(model.flavours))}):
        yield from orders(one_particle_legs(model.local, block))


def write_model(context: Context) -> None:
    flavours = context.model.flavours
    context.out.put("model/spin_symmetric", int(context.model.spin_symmetric))
    context.layout.put_matrix("model/levels", context.model.local.levels)
    stored: dict[str, list[list[int]]] = {}
    components = context.components or asymptotics.components_of(context.calculation)
    for legs in sorted(legs for component in components for legs in component.entries):
        stored.setdefault(flavours.spin_name(legs), []).append(list(map(flavours.orbital, legs)))
    for name, orbitals in stored.items() if flavours.orbitals > 1 else ():
        context.out.put(f"model/components/{name}", orbitals, "component, leg")


def _local_operators(model: Model) -> dict[str, Real]:
    """With one or two orbital axes in front."""
    d = np.array(model.local.annihilators).reshape(model.flavours.orbitals, -1, *model.local.matrix.shape)
    n = d.swapaxes(2, 3) @ d
    found = {f"n_{name}": n[:, spin] for spin, name in enumerate(SPINS[: model.flavours.spins])}
    if model.flavours.spins == 2:
        found["double_occupancy"] = n[:, 0] @ n[:, 1]
    if model.flavours.orbitals > 1:
        z, lowering = (n[:, 0] - n[:, 1]) / 2, d[:, 1].swapaxes(1, 2) @ d[:, 0]
        raising = lowering.swapaxes(1, 2)
        found["spin_correlation"] = z[:, None] @ z + (raising[:, None] @ lowering + lowering[:, None] @ raising) / 2
    return found


def write_observables(context: Context) -> None:
    layout, exchanges = context.layout, context.model.flavours.exchanges
    densities = np.mean([summary.local_density for summary in context.summaries], axis=0)
    for group, density in zip(("observables", "observables/one_hole"), densities, strict=False):
        for name, operators in _local_operators(context.model).items():
            means = np.einsum("...ij,ji", operators, density)
            means = np.mean([means[np.ix_(*[images] * means.ndim)] for images in exchanges], axis=0)
            layout.put_orbitals(f"{group}/{name}", means, "", means.ndim)
    if context.model.local.emitters:
        context.out.put("observables/threshold", context.threshold)
    sigma = np.diag(context.propagator().matsubara(np.array([1])).sigma[0])
    weights = 1 / (1 - sigma.imag / (np.pi * context.input.temperature))
    layout.put_vector("observables/Z", weights)
    if context.errors:
        layout.put_vector("observables/Z_error", context.errors.of_quasiparticle_weight(weights))


def write_bath(context: Context) -> None:
    model, discretized, layout = context.model, context.calculation.discretized, context.layout
    lowest = np.pi * context.input.temperature
    nu = np.geomspace(lowest, max(10 * lowest, context.library.grid.energies[-1]), 200)
    context.out.put("bath/nu", nu, "nu")
    flavours = [(model.flavours.orbital(f), model.flavours.spin(f)) for f in range(len(model.flavours))]
    found = np.transpose([discretized.hybridizations(*flavour, 1j * nu).mean(axis=0) for flavour in flavours])
    exact = np.transpose([model.hybridization(f, 1j * nu) for f in range(len(flavours))])
    layout.put_vector("bath/hybridization", found, "nu")
    layout.put_vector("bath/hybridization_input", exact, "nu")
    for name in ("energies", "hoppings"):
        rows = [getattr(chain, name) for flavour in flavours for chain in discretized.of_flavour(*flavour)]
        padded = np.array(np.split(_padded(rows, 0.0), len(flavours)))
        layout.put_vector(f"bath/{name}", np.moveaxis(padded, 0, 2), "z, site")
    _write_tables(context)
    for name, value in (check for bath in model.baths if bath.fitted for check in bath.fitted.checks.items()):
        context.checks[name] = max(context.checks.get(name, 0.0), value)
    if any(bath.continuum for bath in model.baths):
        sizes = np.abs(exact).max(axis=0)
        context.checks["hybridization"] = float(np.max(np.abs(found - exact) / np.where(sizes > 0, sizes, 1.0)))


def _write_tables(context: Context) -> None:
    """Tabulated baths, so that the folder stands without their files. Shorter ones are padded with NaN."""
    flavours, tables = context.model.flavours, []
    for f in range(len(flavours)):
        continuum = context.model.baths[flavours.orbital(f)].continuum
        own = continuum[flavours.spin(f) % len(continuum)] if continuum else None
        tables.append((own.nu, own.values) if isinstance(own, Tabulated) else (np.zeros(0), np.zeros(0)))
    for name, rows in zip(("nu", "Delta"), zip(*tables, strict=True), strict=True):
        if any(map(len, rows)):
            context.layout.put_vector(f"bath/table/{name}", _padded(list(rows), np.nan).T, "row")


def write_flow(context: Context) -> None:
    """Each shell's lowest multiplet energies, and the largest hopping that it adds, for z = 1."""
    impurity = context.calculation.impurity

    def lowest() -> list[Real]:
        shells = context.levels(context.library.shifts[-1])
        return [impurity.spin_multiplets({q: s.energies for q, s in x.items()})[:FLOW_LEVELS] for x in shells]

    added = [step.hopping for step in steps(context.calculation.chains[-1], impurity.turns)]
    context.out.put("nrg/levels", _padded(context.library.comm.from_root(lowest), np.nan), "shell, level")
    context.out.put("nrg/hoppings", [0.0, *added], "shell")
    context.out.put("nrg/kept_states", max(summary.kept_states for summary in context.summaries))


def write_psfs(context: Context) -> None:
    """A 2p PSF, and the two cuts through 4p PSFs that the paper shows."""
    library, layout, grid = context.library, context.layout, context.library.grid
    context.out.put("psf/energies", grid.energies, "e")
    context.out.put("psf/fine_energies", library.fine_grid.energies, "e")
    weights = [library.few_point([d, d.T], fine=True).mean(axis=0) for d in context.model.local.annihilators]
    layout.put_vector("psf/two_point", np.transpose(weights), "e")
    for component in context.components:
        for legs, computed in component.entries.items():
            same = len(set(map(context.model.flavours.spin, legs))) == 1
            cuts = partial(_cuts, library, plain_operators(context.model, computed), same)
            for name, cut in library.steps.once(f"psf {legs}", cuts).items():
                layout.put_component(f"psf/{name}", legs, cut, "e1 = e3, e2" if same else "e1, e3")


def _cuts(library: Library, operators: Sequence[Real], same_spins: bool) -> dict[str, Real]:
    psf = four_point_psf(library, operators)
    cut = np.einsum("aba->ab", psf) if same_spins else psf[:, library.grid.below]  # a view
    full = cut.copy()
    subtract_disconnected(psf[..., None], library, [operators])
    return {"full": full, "connected": cut.copy()}


def _padded(rows: list[Real], filler: float) -> Real:
    width = max(map(len, rows))
    return np.array([np.pad(row, (0, width - len(row)), constant_values=filler) for row in rows])
