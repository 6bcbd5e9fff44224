"""The group transport/."""

import numpy as np

from hpcnrg.accuracy.transport import Coefficients, Estimate, LatticeTransport, of_dot
from hpcnrg.arrays import diagonal
from hpcnrg.calculation import Calculation
from hpcnrg.config.base import grid_points
from hpcnrg.errors import InputError
from hpcnrg.lattice.currents import require_currents
from hpcnrg.post.context import Context, Requests


def requests(calculation: Calculation) -> Requests:
    """It needs no PSF but those of Sigma, and refuses what it cannot do."""
    if calculation.input.transport and calculation.history:
        require_currents(calculation.history.embedding.lattice)
        if not calculation.model.local.interaction.any():
            raise InputError(
                "[transport] needs an interaction on a lattice: without one nothing scatters, and the conductivity "
                "is infinite. Give model.U, or remove the table."
            )
    return iter(())


def write_transport(context: Context) -> None:
    relative = _write_lattice(context) if context.calculation.history else _write_dot(context)
    if context.errors:
        context.checks["transport_error"] = max(relative)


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


def _write_dot(context: Context) -> list[float]:
    conductance, _, of_thermopower = _put_common(context, of_dot(context.spectra))
    return [_put(context, "conductance", conductance), of_thermopower]


def _write_lattice(context: Context) -> list[float]:
    table, history = context.input.transport, context.calculation.history
    assert table is not None and history is not None
    solver = LatticeTransport(context.spectra, history.embedding, history.field.mu, (context.input.target or 0.01) / 3)
    (conductivity, error), thermal, of_thermopower = _put_common(context, solver.coefficients())
    resistivity = Estimate(1 / conductivity, error / conductivity / conductivity)
    relative = [
        _put(context, "resistivity", resistivity),
        _put(context, "thermal_conductivity", thermal),
        of_thermopower,
    ]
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
