"""The groups that every result has: observables/, bath/, nrg/ and psf/."""

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.calculation import Setup
from hpcnrg.correlators.connected import subtract_disconnected
from hpcnrg.correlators.evaluate import four_point_psf, orders
from hpcnrg.post.context import SPINS, Context, Requests, spin_name
from hpcnrg.vertex.self_energy import one_particle_legs

FLOW_LEVELS = 40


def requests(setup: Setup) -> Requests:
    for d in setup.model.annihilators:
        yield from orders(one_particle_legs(d, setup.model.interaction))


def write_observables(context: Context) -> None:
    out, temperature = context.out, context.setup.input.temperature
    numbers = {f"n_{name}": d.T @ d for name, d in zip(SPINS, context.setup.model.annihilators, strict=False)}
    if len(numbers) == 2:
        numbers["double_occupancy"] = numbers["n_up"] @ numbers["n_dn"]
    densities = np.mean([summary.local_density for summary in context.summaries], axis=0)
    for group, density in zip(("observables", "observables/one_hole"), densities, strict=False):
        for name, operator in numbers.items():
            out.put(f"{group}/{name}", np.trace(density @ operator))
    if context.setup.model.emitters:
        out.put("observables/threshold", context.threshold)
    for spin in context.setup.spins:
        sigma = context.propagator(spin).matsubara(np.array([1])).sigma[0]
        weight = 1 / (1 - sigma.imag / (np.pi * temperature))
        out.put(f"observables/Z/{spin_name(spin)}", weight)
        if context.errors:
            out.put(f"observables/Z_error/{spin_name(spin)}", context.errors.of_quasiparticle_weight(weight))


def write_bath(context: Context) -> None:
    bath, out = context.setup.bath, context.out
    lowest = np.pi * context.setup.input.temperature
    nu = np.geomspace(lowest, max(10 * lowest, context.library.grid.energies[-1]), 200)
    out.put("bath/nu", nu, "nu")
    deviations = []
    for spin in context.setup.spins:
        discretized, exact = bath.discretized(spin, 1j * nu), bath.hybridization(spin, 1j * nu)
        out.put(f"bath/hybridization/{spin_name(spin)}", discretized, "nu")
        out.put(f"bath/hybridization_input/{spin_name(spin)}", exact, "nu")
        deviations.append(np.abs(discretized - exact).max() / (np.abs(exact).max() or 1.0))
        chains = [spins[spin % len(spins)] for spins in bath.chains]
        for name in ("energies", "hoppings"):
            out.put(f"bath/{name}/{spin_name(spin)}", _padded([getattr(c, name) for c in chains], 0.0), "z, site")
    if bath.continuum:
        context.checks["hybridization"] = max(deviations)


def write_flow(context: Context, levels: list[Real]) -> None:
    """`levels`: each shell's lowest multiplet energies, for z = 1."""
    context.out.put("nrg/levels", _padded(levels, np.nan), "shell, level")
    context.out.put("nrg/kept_states", max(summary.kept_states for summary in context.summaries))


def write_psfs(context: Context) -> None:
    """A 2p PSF, and the two cuts through 4p PSFs that the paper shows."""
    setup, library, out = context.setup, context.library, context.out
    grid, d = library.grid, setup.model.annihilators
    out.put("psf/energies", grid.energies, "e")
    out.put("psf/fine_energies", library.fine_grid.energies, "e")
    for spin in setup.spins:
        out.put(
            f"psf/two_point/{spin_name(spin)}",
            library.few_point([d[spin], d[spin].T], fine=True).mean(axis=0),
            "e",
        )
    for s, t in setup.spin_pairs if setup.input.wants_vertex else ():
        operators = d[s], d[s].T, d[t], d[t].T
        psf = four_point_psf(library, operators)
        for name in ("full", "connected"):
            cut, axes = (np.einsum("aba->ab", psf), "e1 = e3, e2") if s == t else (psf[:, grid.below], "e1, e3")
            out.put(f"psf/{name}/{spin_name(s, t)}", cut, axes)
            subtract_disconnected(psf[..., None], library, [operators])


def _padded(rows: list[Real], filler: float) -> Real:
    width = max(map(len, rows))
    return np.array([np.pad(row, (0, width - len(row)), constant_values=filler) for row in rows])
