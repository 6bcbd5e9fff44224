"""The group transport/."""

from collections.abc import Iterator
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field

from hpcnrg.accuracy import SPECTRAL_LAMBDAS, Estimate
from hpcnrg.accuracy.transport import Coefficients, LatticeTransport, of_dot
from hpcnrg.arrays import Real, diagonal
from hpcnrg.config import RealGrid, grid_points
from hpcnrg.constants import MemoryFit, TimeFit
from hpcnrg.errors import InputError
from hpcnrg.lattice.currents import require_currents
from hpcnrg.post import Context, Cost, Input, Limit, Needs, Output, Requests, Setup, advice, drawing
from hpcnrg.post.drawing import NU, OMEGA, Axes, Figure
from hpcnrg.post.output import plus_minus
from hpcnrg.spectra import response
from hpcnrg.spectra.transmission import Transmission
from hpcnrg.store import Result

_UNITS = {"resistivity": "hbar/e^2", "conductance": "e^2/h", "thermopower": "k_B/e", "thermal_conductivity": "k_B/hbar"}
_SHOWN = 12.0  # times T


class Transport(Output):
    name = "transport"
    limits: ClassVar = {
        "optical_sum_rule": Limit(1e-2, "the optical conductivity misses its sum rule", "See transport/optical_error")
    }

    omega: RealGrid | None = None
    between: Annotated[list[Annotated[int, Field(ge=0)]], Field(min_length=2, max_length=2)] | None = None

    def completed(self, settings: Input) -> Self:
        if settings.lattice and settings.lattice.kind == "dos":
            raise InputError(
                '[transport] needs velocities, which lattice.kind = "dos" lacks. Give the hoppings in a Wannier '
                "file, or remove the table."
            )
        if not settings.lattice:
            self.forbid(self.name, {"omega"}, "without [lattice]: an impurity has no optical conductivity")
            settings.model.require_impurity(self.name)
        if not settings.has_continuum:
            raise InputError("[transport] needs leads, but a finite bath carries no current. Give a continuous bath.")
        normal = {number for number, lead in enumerate(settings.leads) if not lead.gap}
        if self.between and len(normal.intersection(self.between)) < 2:
            raise InputError(
                f"transport.between is {self.between}, and must name two of the normal [[lead]]s, which are "
                f"{sorted(normal)}. Change it."
            )
        return self

    def needs(self, settings: Input) -> Needs:
        return Needs(real_frequencies=True, largest_lambda=4.0, sharp_lambdas=SPECTRAL_LAMBDAS)

    def requests(self, setup: Setup) -> Requests:
        if setup.input.lattice:
            require_currents(setup.history.embedding.lattice)
            if not setup.model.interacts:
                raise InputError(
                    "[transport] needs an interaction on a lattice: without one nothing scatters, and the "
                    "conductivity is infinite. Give model.U, or remove the table."
                )
            return ()
        Transmission.of(setup.model, self.between, setup.temperature)
        return response.pair_requests(response.densities(setup.model)["spin"])  # for observables/T_K

    def costs(self, setup: Setup) -> Iterator[Cost]:
        if setup.input.lattice:
            yield Cost("transport.omega", 10 * TimeFit.second, memory=MemoryFit.momenta)
        else:
            yield Cost(operations=2 * TimeFit.second)

    def write(self, context: Context) -> None:
        relative = _write_lattice(context, self) if context.input.lattice else _write_dot(context, self)
        if context.errors:
            context.checks["transport_error"] = max(relative)

    def warnings(self, context: Context) -> Iterator[str]:
        yield from advice.of_real_table(context, self.name, "a coefficient of [transport]", "transport/*_error")
        subject, arrays = "the optical conductivity", "transport/optical_error"
        yield from advice.of_resolution(context, "optical_resolution", subject, arrays, advice.OVER_LARGEST)

    @classmethod
    def summary(cls, result: Result) -> Iterator[str]:
        found = result["transport"]
        yield f"Transport: {', '.join(_coefficients(found))}"
        if "optical" in found:
            omega, values, place = found["omega"], found["optical"], found["optical"].argmax()
            error = plus_minus(found["optical_error"][place] if "optical_error" in found else None)
            yield f"Optical conductivity: at most {values[place]:.5g}{error} e^2/hbar, at omega = {omega[place]:.4g}"


def _put(context: Context, name: str, estimate: Estimate, axes: str = "") -> float:
    """Returns the error over the largest value."""
    context.out.put(f"transport/{name}", estimate.values, axes)
    if context.errors:
        context.out.put(f"transport/{name}_error", estimate.error, axes)
    return float(np.max(estimate.error) / (np.abs(estimate.values).max() or 1.0))


def _put_common(context: Context, found: Coefficients) -> tuple[Estimate, Estimate, float]:
    """Returns both conductivities, and the error of the thermopower. That can vanish, so it counts from k_B/e."""
    electrical, thermopower, thermal = map(Estimate, *found.scalars)
    context.out.put("transport/nu", found.nu, "nu")
    _put(context, "distribution", found.distribution, "nu")
    _put(context, "thermopower", thermopower)
    return electrical, thermal, float(thermopower.error / max(abs(float(thermopower.values)), 1.0))


def _write_dot(context: Context, table: Transport) -> list[float]:
    transmission = Transmission.of(context.model, table.between, context.temperature)
    conductance, _, of_thermopower = _put_common(context, of_dot(context.spectra, transmission))
    return [_put(context, "conductance", conductance), of_thermopower]


def _write_lattice(context: Context, table: Transport) -> list[float]:
    history = context.history
    solver = LatticeTransport(context.spectra, history.embedding, history.field.mu, (context.input.target or 0.01) / 3)
    (conductivity, error), thermal, of_thermopower = _put_common(context, solver.coefficients())
    resistivity = Estimate(1 / conductivity, error / conductivity / conductivity)
    relative = [of_thermopower, _put(context, "resistivity", resistivity)]
    relative.append(_put(context, "thermal_conductivity", thermal))
    if table.omega is not None:
        omega = grid_points(table.omega)
        context.out.put("transport/omega", omega, "omega")
        of_optical = _put(context, "optical", solver.optical(omega, "optical conductivity"), "omega")
        if context.errors:
            context.checks["optical_resolution"] = of_optical
        weight = solver.weight(diagonal(context.propagator().matsubara(history.embedding.multiples).sigma))
        context.out.put("transport/optical_weight", weight)
        drude_width = min(2 / np.pi * weight / float(conductivity), history.embedding.scale / 10)
        context.checks["optical_sum_rule"] = abs(solver.integrated(drude_width) / weight - 1)
    return relative


def _coefficients(found: Result) -> list[str]:
    values = {name: f"{found[name]:.5g}{plus_minus(found.get(f'{name}_error'))}" for name in _UNITS if name in found}
    return [f"{name} = {value} {_UNITS[name]}" for name, value in values.items()]


@Transport.picture("transport")
def transport(result: Result) -> Figure:
    found, temperature = result["transport"], result.input["model"]["T"]
    figure, (axes,) = drawing.panels(1, 3 if "optical" in found else 2, "Transport", (4.4, 3.2))
    nu, name = found["nu"], "transmission" if "conductance" in found else "transport distribution"
    shown = np.abs(nu) <= _SHOWN * temperature
    _with_band(axes[0], nu[shown], found, "distribution", shown, (NU, name))
    window = found["distribution"][shown].max() / np.cosh(nu[shown] / (2 * temperature)) ** 2
    axes[0].plot(nu[shown], window, ":", color="grey")
    axes[0].set_title("dotted: the Fermi window", fontsize="medium")
    if "optical" in found:
        _with_band(axes[1], found["omega"], found, "optical", slice(None), (OMEGA, "optical conductivity, in e²/ħ"))
    axes[-1].axis("off")
    axes[-1].text(0.0, 0.5, "\n\n".join(_coefficients(found)), va="center", fontsize="small")
    return figure


def _with_band(axes: Axes, grid: Real, found: Result, name: str, places: object, labels: tuple[str, str]) -> None:
    errors = {name: found[f"{name}_error"][places]} if f"{name}_error" in found else {}
    drawing.curves(axes, grid, {name: found[name][places]}, labels, errors=errors)
