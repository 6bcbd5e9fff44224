"""The susceptibilities in lattice/: chi(q) with vertex corrections, on both axes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field

from hpcnrg.accuracy import RealVertex
from hpcnrg.accuracy.lattice_response import ladder_rate, matsubara_error, retarded
from hpcnrg.arrays import Array, Complex, Mask, Real
from hpcnrg.config import IndexGrid, Momenta, RealGrid, bosonic_indices, grid_points
from hpcnrg.constants import MemoryFit, TimeFit
from hpcnrg.errors import InputError
from hpcnrg.ladders import dual
from hpcnrg.ladders.lattice_response import LatticeResponse, MatsubaraResponse, RetardedResponse
from hpcnrg.lattice.momenta import distances, from_zero, momenta
from hpcnrg.lattice.pairs import orbital_pairs
from hpcnrg.post import Context, Cost, Input, Limit, Needs, Requests, Setup, advice, drawing, vertex_cost
from hpcnrg.post.drawing import OMEGA, Axes, Figure
from hpcnrg.post.multipoint import LADDER_LAMBDAS, Multipoint
from hpcnrg.post.output import listed, plus_minus
from hpcnrg.post.plots import name_corners, path_map
from hpcnrg.spectra import response
from hpcnrg.store import Result

_RESOLUTIONS = (6.0, 12.0, 20.0)  # of the sum over nu
_CONSERVED_FROM = 10.0  # times T
_NEAR_POLE = 0.9
_SHORTEST_Q = 0.1  # nearer to zero, the weight lies below any usual grid of frequencies
_CUTS = 3
_USELESS = "Do not use it. The Matsubara chi has the static response"
_ROUGH = "Trust it to no better than that. More points in omega help, and so does removing a broadening"


class SusceptibilityOutput(Multipoint):
    name = "susceptibility"
    needs_lattice = True
    limits: ClassVar = {
        "lattice_box": Limit(1e-2, "the sum over nu in chi(q) has not converged", "lattice/box_error says where"),
        "lattice_momenta": Limit(1e-2, "the sum over k in chi(q) has not converged", advice.MORE_MOMENTA),
        "lattice_real_box": Limit(
            2e-2, "the integral over nu in chi(q, omega) misses sharp peaks", "Give or raise susceptibility.gamma"
        ),
        "susceptibility_uniform": Limit(
            5e-2, "the retarded chi at q = 0 should vanish, and all that is left of it is error", _USELESS
        ),
        "lattice_conservation": Limit(5e-2, "the retarded chi at q = 0 does not vanish", _ROUGH),
        "lattice_kramers_kronig": Limit(5e-2, "Im chi(q, omega) does not add up to the static chi(q)", _ROUGH),
        **advice.grid_limit(name),
    }

    q: Momenta | None = None
    points: Annotated[int, Field(ge=2, le=10**5)] | None = None
    m: IndexGrid = Field(default_factory=lambda: [0])
    omega: RealGrid | None = None
    pair: bool = False

    def completed(self, settings: Input) -> Self:
        settings.require_no_order(self.name)
        if settings.vertex.estimator == "none":
            raise InputError('[susceptibility] needs a vertex, but vertex.estimator is "none". Change one of them.')
        if self.omega is None:
            self.forbid(self.name, {"sigma", "b", "gamma"}, "without susceptibility.omega")
            return self
        if settings.model.orbital_count > 1 or settings.model.has_core_hole:
            raise InputError("susceptibility.omega takes one orbital, and no core hole. Remove it, and use m.")
        return super().completed(settings)

    def needs(self, settings: Input) -> Needs:
        if self.omega:
            return self.real_needs(lambdas=LADDER_LAMBDAS, vertex=True)
        mixes = settings.lattice is not None and settings.lattice.kind == "wannier"
        return Needs(vertex=True, converged_bath=True, densities_only=not (mixes or self.pair))

    def _momenta(self, setup: Setup) -> Real:
        return momenta(setup.history.embedding.lattice, self.q, self.points, "susceptibility.q")

    def requests(self, setup: Setup) -> Requests:
        setup.model.require_equal_spins("[susceptibility]")
        setup.history.embedding.lattice.require_diagonal("[susceptibility]")
        self._momenta(setup)  # which refuses bad ones
        pairs, given = orbital_pairs(setup.history.embedding.lattice), setup.input.vertex.components
        wanted = [[*x, *y] for x in pairs for y in pairs]
        if self.pair:
            setup.history.embedding.lattice.require_time_reversal("susceptibility.pair")
            wanted += [[a, c, b, d] for a, b, c, d in wanted]
        for orbitals in wanted:
            if given and orbitals not in given and setup.model.flavours.quadruples([orbitals]):
                raise InputError(f"[susceptibility] needs the component {orbitals}. Add it to vertex.components.")
        return dual.requests(setup.model, self.pair)

    def costs(self, setup: Setup) -> Iterator[Cost]:
        momenta_count, momenta_key = len(self._momenta(setup)), "points" if self.points else "q"

        def on_axis(key: str, count: int, points: int, seconds_per_q: float, memory: float) -> Cost:
            keys = f"susceptibility.{key} and susceptibility.{momenta_key}"
            vertex = vertex_cost.of_ladder(setup, keys, count, points, real=key == "omega")
            operations = vertex.operations + momenta_count * seconds_per_q * TimeFit.second
            memory += vertex.memory + count * (momenta_count * MemoryFit.ladder_point + MemoryFit.ladder_plane)
            return vertex._replace(operations=operations, stored=7 * 16.0 * count * momenta_count, memory=memory)

        count = len(bosonic_indices(self.m))
        count *= 2 if self.pair else 1
        yield on_axis("m", count, vertex_cost.LADDER_POINTS // 2, 0.15 + 0.03 * count, 0.0)
        if self.omega:
            count = len(grid_points(self.omega))
            yield on_axis("omega", count, vertex_cost.LADDER_POINTS, 0.3 * count, MemoryFit.momenta)

    def write(self, context: Context) -> None:
        history, out, checks = context.history, context.out, context.checks
        q, m = self._momenta(context), bosonic_indices(self.m)
        out.put("lattice/q", q, "q, direction")
        out.put("lattice/m", m, "m")
        # The checks need q = 0 and m = 0, so both are appended.
        q, (distinct, places) = np.vstack([q, 0 * q[:1]]), np.unique(np.append(np.abs(m), 0), return_inverse=True)
        solver = LatticeResponse(history.embedding, history.field.mu, context.propagator(), context.components, q)
        solvers = [solver, replace(solver, of_pairs=True)] if self.pair else [solver]
        channels = (*dual.CHANNELS, "pair") if self.pair else dual.CHANNELS
        for resolution in _RESOLUTIONS:
            each = [one.matsubara(2 * distinct, resolution) for one in solvers]
            found = MatsubaraResponse._make(map(np.concatenate, zip(*each, strict=True)))
            sizes = np.maximum(np.abs(found.chi), np.abs(found.chi).max(axis=(1, 2), keepdims=True) / 10)
            # Past an instability, its poles would hide how well the sums do elsewhere.
            judged = found.eigenvalue < (_NEAR_POLE if found.eigenvalue.max() > 1 else 1.0)
            checks["lattice_box"] = np.where(judged, found.box_error / sizes, 0.0).max()
            checks["lattice_momenta"] = np.where(judged, found.momentum_error / sizes, 0.0).max()
            if checks["lattice_box"] <= (context.input.target or 0.01) / 3:
                break
        static = places[-1]
        leading = found.eigenvalue[:, static]
        checks["leading_eigenvalue"] = leading[:, :-1].max()
        channel, place = np.unravel_index(leading[:, :-1].argmax(), leading[:, :-1].shape)
        context.places["leading_eigenvalue"] = f"{channels[channel]} channel at q = {q[place].round(4).tolist()}"
        # A state that is unstable to a field has no linear response to it, at any frequency.
        if_stable = np.where(leading < 1, 1.0, np.nan)[:, None]
        arrays = {name: getattr(found, name) for name in ("bubble", "eigenvalue")}
        arrays |= {name: if_stable * getattr(found, name) for name in ("chi", "box_error")}
        if context.errors:
            arrays["chi_error"] = if_stable * matsubara_error(found, context.errors, history.error)
            arrays["eigenvalue_error"] = ladder_rate(context.errors, history.error) * np.abs(found.eigenvalue)
            out.put("lattice/leading_eigenvalue_error", arrays["eigenvalue_error"][channel, static, place])
        for name, values in arrays.items():
            for spins, own in zip(channels, values[:, places[:-1], :-1], strict=True):
                out.put(f"lattice/{name}/{spins}", np.where(m[:, None] < 0, own.conj(), own), "m, q")
        if self.omega:
            self._write_retarded(context, solver, found.chi[:2, static].real, if_stable[:2])

    def _write_retarded(self, context: Context, solver: LatticeResponse, static: Real, if_stable: Real) -> None:
        """`if_stable` is 1 or NaN, with axes (channel, 1, q)."""
        library = context.library
        vertex = RealVertex(context.spectra, context.components, "keldysh", self, in_ladder=True)
        omega, formalism, reach = grid_points(self.omega), vertex.formalism, solver.embedding.scale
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
            for channel, own in zip(dual.CHANNELS, values[:, places, :-1], strict=True):
                context.out.put(f"lattice/{name}/{channel}", np.where(mirrored[:, None], own.conj(), own), "omega, q")
        if error is not None:
            context.floors["susceptibility"] = vertex.floor
            _check_errors(context, distinct, solver.q, found, error, if_stable == 1)
        context.checks["lattice_real_box"] = box_error.max() / np.abs(bubble).max()
        spin = response.densities(context.model)["spin"]
        beyond = np.geomspace(max(distinct[-1], solver.embedding.temperature), 10 * max(reach, distinct[-1]), 60)
        local, tail = (response.susceptibilities(library, formalism, spin, x)[:, 0, 0] for x in (distinct, beyond))
        if (high := distinct > _CONSERVED_FROM * context.temperature).any():
            context.checks["lattice_conservation"] = np.abs(chi[1, high, -1] / local[high]).max()
        far = (from_zero(solver.q) >= _SHORTEST_Q) & (if_stable[1, 0] == 1)
        if far.any() and even_in_q and len(distinct) >= 8 and distinct[-1] >= reach / 2:
            sums = _kramers_kronig(distinct, chi[1][:, far]) + 2 / np.pi * np.trapezoid(tail.imag / beyond, beyond)
            context.checks["lattice_kramers_kronig"] = np.abs(sums / static[1, far] - 1).max()

    def warnings(self, context: Context) -> Iterator[str]:
        if not (eigenvalue := context.checks["leading_eigenvalue"]) < 1:
            yield (
                f"the lattice is past an instability in the {context.places['leading_eigenvalue']} "
                f"(checks/leading_eigenvalue = {eigenvalue:.3g}, above 1). chi is NaN wherever lattice/eigenvalue "
                "exceeds 1, and the rest is that of the unstable, unordered state. Raise model.T."
            )
        subject = "the retarded chi(q) of [susceptibility]"
        yield from advice.of_real_table(context, self.name, subject, "lattice/chi_retarded_error")

    @classmethod
    def summary(cls, result: Result) -> Iterator[str]:
        found = result["lattice"]
        for channel in ("spin", "pair") if "chi/pair" in found else ("spin",):
            chi, errors = found[f"chi/{channel}"], found.get(f"chi_error/{channel}")
            if unstable := np.isnan(chi).any(axis=0).sum():
                yield f"Susceptibility: chi/{channel} is past an instability at {unstable} of {chi.shape[1]} momenta"
            else:
                m, q = np.unravel_index(np.abs(chi).argmax(), chi.shape)
                value = f"{chi[m, q].real:.5g}{plus_minus(None if errors is None else errors[m, q])}"
                place = f"m = {found['m'][m]}, q = {listed(found['q'][q])}"
                yield f"Susceptibility: largest chi/{channel} = {value} at {place}"


def _check_errors(context: Context, omega: Real, q: Real, found: RetardedResponse, error: Real, stable: Mask) -> None:
    """Over each channel's largest value. At q = 0 the true chi vanishes, which would hide how well the rest does."""
    uniform = from_zero(q) == 0
    sizes = np.abs(np.where(uniform | ~stable, found.bubble, found.chi)[..., :-1]).max(axis=(1, 2), keepdims=True)
    shares, uniform = (np.where(stable, error, 0.0)[..., :-1] / sizes).max(axis=0), uniform[:-1]
    for check, chosen in (("susceptibility_error", ~uniform), ("susceptibility_uniform", uniform)):
        if chosen.any():
            context.check_worst(check, shares[:, chosen].max(axis=1), omega)


def _kramers_kronig(omega: Real, chi: Complex) -> Real:
    """The integral of 2 Im chi / (pi omega) up to the last frequency. Below the first, Im chi is linear."""
    chi, omega = chi[omega > 0], omega[omega > 0]
    return np.asarray(2 / np.pi * (chi[0].imag + np.trapezoid(chi.imag, np.log(omega), axis=0)))


@SusceptibilityOutput.picture("lattice/chi")
def lattice_susceptibilities(result: Result) -> Figure:
    """At the Matsubara frequency nearest to zero, beside the bubble, and the leading eigenvalues."""
    found, place = result["lattice"], np.abs(result["lattice/m"]).argmin()
    figure, (axes,) = drawing.panels(1, len(found["chi"]) + 1, f"Lattice susceptibilities at m = {found['m'][place]}")
    lines = {f"χ_{name}": {x: found[f"{x}/{name}"][place].real for x in ("chi", "bubble")} for name in found["chi"]}
    lines["leading eigenvalue"] = {name: values[place] for name, values in found["eigenvalue"].items()}
    for panel, (label, own) in zip(axes, lines.items(), strict=True):
        error = found.get(f"chi_error/{label.removeprefix('χ_')}")
        bands = {} if error is None else {"chi": error[place]}
        drawing.curves(panel, distances(found["q"]), own, ("q", label), False, bands)
        name_corners(panel, found["q"])
    return figure


@SusceptibilityOutput.picture("lattice/chi_retarded")
def lattice_structure_factor(result: Result) -> Figure:
    """Im chi(q, omega), with and without vertex corrections, and at a few momenta with its error."""
    found, (figure, axes) = result["lattice"], drawing.panels(2, 3, f"Im χ(q, {OMEGA})", (5.0, 3.5))
    for row, channel in zip(axes, ("spin", "charge"), strict=True):
        for panel, name in zip(row, ("chi", "bubble"), strict=False):
            values = found[f"{name}_retarded/{channel}"].imag * np.sign(found["omega"])[:, None]
            path_map(figure, panel, distances(found["q"]), found["omega"], values, ("q", OMEGA, f"{channel}: {name}"))
            name_corners(panel, found["q"])
        _cuts(row[2], found, channel)
    return figure


def _cuts(axes: Axes, found: Result, channel: str) -> None:
    places = np.unique(((np.arange(_CUTS) + 0.5) / _CUTS * len(found["q"])).astype(int))
    labels = {f"q = ({', '.join(f'{x:.2g}' for x in found['q'][i])})": i for i in places}
    lines = {label: found[f"chi_retarded/{channel}"][:, i].imag for label, i in labels.items()}
    error = found.get(f"chi_retarded_error/{channel}")
    errors = {} if error is None else {label: error[:, i] for label, i in labels.items()}
    drawing.curves(axes, found["omega"], lines, (OMEGA, f"Im χ_{channel}"), errors=errors)
