"""The susceptibilities of lattice/, and matsubara/Gamma."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpcnrg.accuracy.lattice_response import matsubara_error, retarded
from hpcnrg.accuracy.rates import negligible
from hpcnrg.accuracy.vertices import RealVertex
from hpcnrg.arrays import Array, Complex, Mask, Real
from hpcnrg.calculation import Calculation
from hpcnrg.config.base import bosonic_indices, grid_points
from hpcnrg.errors import InputError
from hpcnrg.ladders import dual
from hpcnrg.ladders.irreducible import CHANNELS, Irreducible
from hpcnrg.ladders.lattice_response import LatticeResponse, RetardedResponse
from hpcnrg.lattice.momenta import from_zero, momenta
from hpcnrg.lattice.pairs import orbital_pairs
from hpcnrg.post.context import Context, Requests
from hpcnrg.spectra import response

_CONSERVED_FROM = 10.0  # times T
_CHI_RESOLUTIONS = (6.0, 12.0, 20.0)
_GAMMA_RESOLUTIONS = (12.0, 20.0)  # a coarser sum has no frequency to spare for an estimate of its error
_NEAR_POLE = 0.9
_SHORTEST_Q = 0.1  # nearer to zero, the weight lies below any usual grid of frequencies


def requests(calculation: Calculation) -> Requests:
    """Also refuses what the ladders cannot do."""
    settings, model = calculation.input, calculation.model
    wanted = {"vertex.irreducible": settings.vertex.irreducible, "[susceptibility]": settings.susceptibility}
    for name in filter(wanted.get, wanted):
        if not model.flavours.spin_flip:
            raise InputError(f"{name} needs equal spins and a conserved S_z. Remove it, or what tells the spins apart.")
        yield from response.susceptibility_requests(model)
    if settings.susceptibility and calculation.history:
        lattice, given = calculation.history.embedding.lattice, settings.vertex.components
        momenta(lattice, settings.susceptibility.q, settings.susceptibility.points)
        needed = ([*x, *y] for x in orbital_pairs(lattice) for y in orbital_pairs(lattice))
        for orbitals in needed if given else ():
            if orbitals not in (given or ()) and model.flavours.quadruples([orbitals]):
                raise InputError(f"[susceptibility] needs the component {orbitals}. Add it to vertex.components.")
        yield from dual.requests(model)


def _resolutions(context: Context, choices: tuple[float, ...]) -> Iterator[tuple[float, float]]:
    """Finer and finer sums over nu, each with the error at which to stop."""
    goal = (context.input.target or 0.01) / 3
    return ((resolution, np.inf if resolution == choices[-1] else goal) for resolution in choices)


def write_irreducible(context: Context) -> None:
    table, temperature = context.input.matsubara, context.input.temperature
    assert table is not None
    scale = context.library.grid.energies[-1] / (10 * np.pi * temperature)
    solver = Irreducible(context.propagator(), context.components, 2 * table.fermionic + 1, scale)
    if (errors := context.errors) and errors.vertex:
        solver = replace(solver, vertex_rate=errors.vertex.error, propagator_error=errors.of_propagator)
    boxes, shares = [], []
    for convention in list(CHANNELS)[: 1 + context.model.spin_symmetric]:
        for resolution, goal in _resolutions(context, _GAMMA_RESOLUTIONS):
            found = list(solver.vertices(convention, 2 * table.bosonic, resolution))
            if max(one.box for one in found) <= goal:
                break
        boxes += [one.box for one in found]
        size = max(negligible(context.calculation), *(np.abs(x).max() for one in found for x in one.values.values()))
        for channel in CHANNELS[convention]:
            values, error = np.array([one.values[channel] for one in found]), [one.errors[channel] for one in found]
            context.layout.put_orbitals(f"matsubara/Gamma/{channel}", values, "m, n, n'", 4)
            if errors:
                context.layout.put_orbitals(f"matsubara/Gamma_error/{channel}", np.array(error), "m, n, n'", 4)
                shares.append(np.max(error) / size)
    context.checks["irreducible_box"] = max(boxes)
    if shares:
        context.checks["irreducible_error"] = float(max(shares))


def write_susceptibility(context: Context) -> None:
    table, history, out, checks = context.input.susceptibility, context.calculation.history, context.out, context.checks
    assert table is not None and history is not None
    q, m = momenta(history.embedding.lattice, table.q, table.points), bosonic_indices(table.m)
    out.put("lattice/q", q, "q, direction")
    out.put("lattice/m", m, "m")
    # The checks need q = 0 and m = 0, so both are appended.
    q, (distinct, places) = np.vstack([q, 0 * q[:1]]), np.unique(np.append(np.abs(m), 0), return_inverse=True)
    solver = LatticeResponse(history.embedding, history.field.mu, context.propagator(), context.components, q)
    for resolution, goal in _resolutions(context, _CHI_RESOLUTIONS):
        found = solver.matsubara(2 * distinct, resolution)
        sizes = np.maximum(np.abs(found.chi), np.abs(found.chi).max(axis=(1, 2), keepdims=True) / 10)
        # Past an instability, its poles would hide how well the sums do elsewhere.
        judged = found.eigenvalue < (_NEAR_POLE if found.eigenvalue.max() > 1 else 1.0)
        checks["lattice_box"] = (judged * found.box_error / sizes).max()
        checks["lattice_momenta"] = (judged * found.momentum_error / sizes).max()
        if checks["lattice_box"] <= goal:
            break
    static = places[-1]
    leading = found.eigenvalue[:, static]
    checks["leading_eigenvalue"] = leading[:, :-1].max()
    channel, place = np.unravel_index(leading[:, :-1].argmax(), leading[:, :-1].shape)
    context.places["leading_eigenvalue"] = (
        f"in the {list(dual.SPIN_SIGNS)[channel]} channel at q = {q[place].round(4).tolist()}"
    )
    # A state that is unstable to a field has no linear response to it, at any frequency.
    if_stable = np.where(leading < 1, 1.0, np.nan)[:, None]
    arrays = {name: getattr(found, name) for name in ("bubble", "eigenvalue")}
    arrays |= {name: if_stable * getattr(found, name) for name in ("chi", "box_error")}
    if context.errors:
        arrays["chi_error"] = if_stable * matsubara_error(found, context.errors, history.error)
    for name, values in arrays.items():
        for spins, own in zip(dual.SPIN_SIGNS, values[:, places[:-1], :-1], strict=True):
            out.put(f"lattice/{name}/{spins}", np.where(m[:, None] < 0, own.conj(), own), "m, q")
    if table.omega:
        _write_retarded(context, solver, found.chi[:, static].real, if_stable)


def _write_retarded(context: Context, solver: LatticeResponse, static: Real, if_stable: Real) -> None:
    """`if_stable` is 1 or NaN, with axes (channel, 1, q)."""
    table, library = context.input.susceptibility, context.library
    assert table is not None
    vertex = RealVertex(context.spectra, context.components, "keldysh", table)
    omega, formalism, reach = grid_points(table.omega), vertex.formalism, solver.embedding.scale
    context.check_resolution("susceptibility", formalism.broadening, library.grid, reach)
    bands = solver.embedding.lattice.bands
    even_in_q = bands is None or not bands.matrices.imag.any()
    mirrored = (omega < 0) & even_in_q
    distinct, places = np.unique(np.where(mirrored, -omega, omega), return_inverse=True)
    found, error = retarded(solver, vertex, distinct, static, context.advance)
    chi, bubble, box_error = found
    context.out.put("lattice/omega", omega, "omega")
    arrays: dict[str, Array] = {"chi_retarded": if_stable * chi, "bubble_retarded": bubble}
    arrays |= {} if error is None else {"chi_retarded_error": if_stable * error}
    for name, values in arrays.items():
        for channel, own in zip(dual.SPIN_SIGNS, values[:, places, :-1], strict=True):
            context.out.put(f"lattice/{name}/{channel}", np.where(mirrored[:, None], own.conj(), own), "omega, q")
    if error is not None:
        context.floors["susceptibility"] = vertex.floor
        _check_errors(context, distinct, solver.q, found, error, if_stable == 1)
    context.checks["lattice_real_box"] = box_error.max() / np.abs(bubble).max()
    spin = response.densities(context.model)["spin"]
    beyond = np.geomspace(max(distinct[-1], solver.embedding.temperature), 10 * max(reach, distinct[-1]), 60)
    local, tail = (response.susceptibilities(library, formalism, spin, x)[:, 0, 0] for x in (distinct, beyond))
    if (high := distinct > _CONSERVED_FROM * context.input.temperature).any():
        context.checks["lattice_conservation"] = np.abs(chi[1, high, -1] / local[high]).max()
    far = (from_zero(solver.q) >= _SHORTEST_Q) & (if_stable[1, 0] == 1)
    if far.any() and even_in_q and len(distinct) >= 8 and distinct[-1] >= reach / 2:
        sums = _kramers_kronig(distinct, chi[1][:, far]) + 2 / np.pi * np.trapezoid(tail.imag / beyond, beyond)
        context.checks["lattice_kramers_kronig"] = np.abs(sums / static[1, far] - 1).max()


def _check_errors(context: Context, omega: Real, q: Real, found: RetardedResponse, error: Real, stable: Mask) -> None:
    """Over each channel's largest value. At q = 0 the true chi vanishes, which would hide how well the rest does."""
    uniform = from_zero(q) == 0
    sizes = np.abs(np.where(uniform | ~stable, found.bubble, found.chi)[..., :-1]).max(axis=(1, 2), keepdims=True)
    shares, uniform = ((stable * error)[..., :-1] / sizes).max(axis=0), uniform[:-1]
    for check, chosen in (("susceptibility_error", ~uniform), ("susceptibility_uniform", uniform)):
        if chosen.any():
            context.check_worst(check, shares[:, chosen].max(axis=1), omega)


def _kramers_kronig(omega: Real, chi: Complex) -> Real:
    """The integral of 2 Im chi / (pi omega) up to the last frequency. Below the first, Im chi is linear."""
    chi, omega = chi[omega > 0], omega[omega > 0]
    return np.asarray(2 / np.pi * (chi[0].imag + np.trapezoid(chi.imag, np.log(omega), axis=0)))
