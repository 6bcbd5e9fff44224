"""The groups xas/ and rixs/."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from math import log
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field

from hpcnrg.accuracy.real_frequency import of_spectrum
from hpcnrg.arrays import Integers, Real
from hpcnrg.calculation import Calculation
from hpcnrg.config import NotNegative, RealGrid, grid_points
from hpcnrg.constants import TimeFit
from hpcnrg.correlators import Broadening, LogGaussian, four_point_psf
from hpcnrg.errors import InputError
from hpcnrg.model import Legs, Model
from hpcnrg.post import Context, Cost, Input, Limit, Needs, Output, Requests, Setup, advice, drawing
from hpcnrg.post.drawing import OMEGA, Figure
from hpcnrg.psf.grid import Grid
from hpcnrg.spectra import xray
from hpcnrg.store import Result

_IN, _LOSS = f"{OMEGA}_in", f"{OMEGA}_loss"
_CUTS = 5
_RIXS_DECADES = 5
_AGAINST_LEAKS = "Raise psf.bins_per_decade or {keep}, or keep rixs.omega_loss above 100 T"


class _CoreHoleSpectrum(Output):
    omega_in: RealGrid
    Gamma_p: NotNegative
    b: Annotated[float, Field(ge=0, le=7)] | None = None

    def completed(self, settings: Input) -> Self:
        if not settings.model.has_core_hole:
            raise InputError(
                f'[{self.name}] needs a core hole, which model.kind = "{settings.model.kind}" lacks. '
                'Use "anderson-core-hole", "kanamori-core-hole" or "mahan", or remove the table.'
            )
        return self

    def resolved(self, calculation: Calculation) -> Self:
        """Several orbitals need a Lambda whose logarithm would wash out their multiplets."""
        nrg, several = calculation.nrg, calculation.model.channels > 1
        return self.with_defaults(b=nrg.spacing if several else log(nrg.Lambda))

    def _least_shifts(self, settings: Input, for_one_orbital: int) -> int:
        return for_one_orbital if settings.model.orbital_count == 1 or self.b is not None else 2 * for_one_orbital

    def warnings(self, context: Context) -> Iterator[str]:
        return advice.of_side_error(context, f"{self.name}_error", f"the {self.name.upper()} spectrum")


class Xas(_CoreHoleSpectrum):
    name = "xas"
    limits = advice.grid_limit(name, "Raise xas.b or xas.Gamma_p")

    def needs(self, settings: Input) -> Needs:
        return Needs(
            real_frequencies=True, largest_lambda=4.0, least_shifts=self._least_shifts(settings, 2), sigma=self.b
        )

    def requests(self, setup: Setup) -> Requests:
        return map(xray.absorption_operators, setup.model.local.emitters)

    def write(self, context: Context) -> None:
        library, omega = context.library, grid_points(self.omega_in)
        broadening = xray.lifetime_broadening(self.Gamma_p, self.b or 0.0, context.temperature)
        error = _checked(context, "xas", broadening, library.fine_grid, np.abs(omega).max())
        if context.errors:
            context.checks["xas_error"] = error
        context.out.put("xas/omega_in", omega, "omega_in")
        context.out.put("xas/threshold", context.threshold)
        orders = map(xray.absorption_operators, context.model.local.emitters)
        psfs = np.transpose([library.few_point(order, fine=True).mean(axis=0) for order in orders])
        flavours = context.model.flavours
        psfs = np.mean([psfs[:, list(image)] for image in flavours.images(range(len(flavours)))], axis=0)
        context.out.put_vector("xas/intensity", xray.absorption(psfs, library.fine_grid, omega, broadening), "omega_in")


class Rixs(_CoreHoleSpectrum):
    name = "rixs"
    limits: ClassVar = {
        "negative_rixs": Limit(1e-3, "the RIXS intensity is negative somewhere", _AGAINST_LEAKS),
        "rixs_spacing_over_width": Limit(0.8, "[rixs] is sharper in omega_in than the grid", advice.FINER_GRID),
        "rixs_loss_spacing_over_width": Limit(0.8, "[rixs] is sharper in omega_loss than the grid", advice.FINER_GRID),
    }

    omega_loss: RealGrid

    def needs(self, settings: Input) -> Needs:
        kernel = LogGaussian(1.0 if self.b is None else self.b, 1e-6)
        needs = Needs(converged_bath=True, real_frequencies=True, largest_lambda=4.0, resolved=(kernel, 1.0))
        return replace(needs, least_shifts=self._least_shifts(settings, 1))

    def requests(self, setup: Setup) -> Requests:
        return _scattering_orders(setup.model).values()

    def costs(self, setup: Setup) -> Iterator[Cost]:
        points = len(grid_points(self.omega_in)) * len(grid_points(self.omega_loss))
        maps = 8.0 * len(setup.model.flavours.distinct) * len(setup.model.flavours) * points
        yield Cost("rixs.omega_in and rixs.omega_loss", 2 * TimeFit.second, stored=2 * maps, memory=5 * maps)

    def write(self, context: Context) -> None:
        library, out, orders = context.library, context.out, _scattering_orders(context.model)
        context.check_sum_rules(orders.values())
        omega_in, omega_loss = grid_points(self.omega_in), grid_points(self.omega_loss)
        broadening = xray.lifetime_broadening(self.Gamma_p, self.b or 0.0, context.temperature)
        incoming = _checked(context, "rixs", broadening, library.grid, np.abs(omega_in).max())
        losses = xray.lifetime_broadening(0.0, broadening.sigma, context.temperature)
        outgoing = _checked(context, "rixs_loss", losses, library.grid, np.abs(omega_loss).max())
        out.put("rixs/omega_in", omega_in, "omega_in")
        out.put("rixs/omega_loss", omega_loss, "omega_loss")
        out.put("rixs/threshold", context.threshold)

        def scattering(operators: tuple[Real, ...]) -> dict[str, Real]:
            found = xray.scattering(four_point_psf(library, operators), library.grid, omega_in, omega_loss, broadening)
            return dict(zip(("inelastic", "elastic"), found, strict=True))

        flavours = context.model.flavours
        found = {
            pair: library.steps.once(f"rixs {pair}", partial(scattering, operators))
            for pair, operators in orders.items()
        }
        spectra = {}
        for s, t in product(sorted({flavours.spin(f) for f in flavours.distinct}), range(flavours.spins)):
            name, absorbed, emitted = (
                flavours.spin_name((s, s, t, t)),
                *(range(x, len(flavours), flavours.spins) for x in (s, t)),
            )
            own = [found[min(flavours.images(pair))] for pair in product(absorbed, emitted)]
            spectra[name], elastic = (
                np.stack([one[part] for one in own], axis=-1).reshape(*own[0][part].shape, len(absorbed), len(emitted))
                for part in ("inelastic", "elastic")
            )
            out.put_orbitals(f"rixs/elastic/{name}", elastic, "omega_in", 2)
        largest = np.max(list(spectra.values()), axis=(0, 2, 3, 4))[:, None, None, None]
        normalized = {name: x / np.where(largest > 0, largest, np.inf) for name, x in spectra.items()}
        context.checks["negative_rixs"] = negative = max(0.0, *(-x.min() for x in normalized.values()))
        if context.errors:  # the incoming frequency enters twice
            context.checks["rixs_error"] = float(np.linalg.norm([2 * incoming, outgoing, negative]))
        for name, intensity in spectra.items():
            out.put_orbitals(f"rixs/intensity/{name}", intensity, "omega_in, omega_loss", 2)
            out.put_orbitals(f"rixs/normalized/{name}", normalized[name], "omega_in, omega_loss", 2)


def _scattering_orders(model: Model) -> dict[Legs, tuple[Real, ...]]:
    """By the flavours that absorb and emit. Of those that equal orbitals make alike, the first stands for all."""
    flavours, emitters = model.flavours, model.local.emitters
    pairs = sorted({min(flavours.images(pair)) for pair in product(flavours.distinct, range(len(flavours)))})
    return {(f, g): xray.scattering_operators(emitters[f], emitters[g]) for f, g in pairs}


def _checked(context: Context, table: str, broadening: Broadening, grid: Grid, reach: float) -> float:
    """Checks the resolution of a spectrum. Returns its error, or zero if there is no estimate."""
    context.check_resolution(table, broadening, grid, reach)
    discarded = context.checks["discarded_weight"]
    return of_spectrum(context.errors, discarded, broadening, grid, reach) if context.errors else 0.0


@Xas.picture("xas")
def xas(result: Result) -> Figure:
    """On linear and on logarithmic axes."""
    omega, lines = result["xas/omega_in"], drawing.entries(result, "xas/intensity")
    figure, (axes,) = drawing.panels(1, 2, f"XAS, from the threshold at {result['xas/threshold']:.4g}")
    drawing.curves(axes[0], omega, lines, (_IN, "I_XAS"), log=False)
    drawing.log_curves(axes[1], omega, lines, (_IN, "I_XAS"), decades=5)
    return figure


def _cut_points(grid: Real) -> Integers:
    """A few indices spread over the grid, at positive frequencies if it has some."""
    order = np.argsort(grid)
    order = order[grid[order] > 0] if grid.max() > 0 else order
    return order[np.unique(((np.arange(_CUTS) + 0.5) / _CUTS * len(order)).astype(int))]


@Rixs.picture("rixs")
def rixs(result: Result) -> Figure:
    """For each spin and orbital component: the inelastic intensity, the normalized one, and cuts along both axes."""
    incoming, loss = result["rixs/omega_in"], result["rixs/omega_loss"]
    intensities = drawing.entries(result, "rixs/intensity")
    names, all_normalized = (
        list(intensities)[: drawing.MOST_ROWS],
        drawing.entries(result, "rixs/intensity", beside="rixs/normalized"),
    )
    figure, axes = drawing.panels(len(names), 4, "RIXS, without the elastic line", (4.4, 3.4))
    # The losses below zero are thermally suppressed, and would take half of a mirrored map.
    shown = loss > 0 if drawing.is_logarithmic(loss) and loss.max() > 0 else np.ones(len(loss), bool)
    for row, name in zip(axes, names, strict=True):
        intensity, normalized, label = intensities[name], all_normalized[name], f"I_RIXS {name}"
        maps = (
            (intensity, drawing.positive_scale(intensity, _RIXS_DECADES), label),
            (normalized, drawing.positive_scale(normalized), f"{label}, normalized at each {_IN}"),
        )
        for panel, (values, scale, title) in zip(row, maps, strict=False):
            mesh = drawing.colour_map(panel, incoming, loss[shown], values[:, shown], scale, (_IN, _LOSS))
            drawing.colour_bar(figure, mesh, panel)
            panel.set_title(title)
        cuts = (
            (loss, _LOSS, {f"{_IN} = {incoming[i]:.2g}": intensity[i] for i in _cut_points(incoming)}),
            (incoming, _IN, {f"{_LOSS} = {loss[i]:.2g}": intensity[:, i] for i in _cut_points(loss)}),
        )
        for panel, (grid, axis, lines) in zip(row[2:], cuts, strict=True):
            draw = drawing.log_curves if drawing.is_logarithmic(grid) else drawing.curves
            draw(panel, grid, lines, (axis, label))
            if len(lines) == 1:
                panel.set_title(*lines)
    return figure
