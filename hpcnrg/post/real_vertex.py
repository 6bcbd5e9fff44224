"""The groups keldysh/ and zero_temperature/."""

from collections.abc import Callable
from functools import cache

import numpy as np

from hpcnrg.accuracy import real_frequency
from hpcnrg.accuracy.vertices import RealVertex
from hpcnrg.arrays import Complex, Real, submatrix
from hpcnrg.config.base import grid_points
from hpcnrg.config.real_axis import SpectralTable
from hpcnrg.correlators.broadening import LogGaussian
from hpcnrg.correlators.real_frequency import Continued
from hpcnrg.post.context import Context
from hpcnrg.post.planes import Planes
from hpcnrg.post.sections import Sections
from hpcnrg.post.spectral import broadened_spectrum, put_sigma_errors
from hpcnrg.spectra.propagator import from_retarded
from hpcnrg.vertex.estimators import Component, attach_legs


def write_real(context: Context, sections: Sections, name: str) -> None:
    settings, model, library = context.input, context.model, context.library
    table = settings.real_tables[name]
    vertex = RealVertex(context.spectra, context.components, name, table)
    nu, omega, formalism = grid_points(table.nu), grid_points(table.omega), vertex.formalism
    planes = Planes(context, name, vertex, omega, nu)
    best_legs = planes.on_legs(lambda j, w: _best_propagator(context, table.sharp, (-1) ** j * w))

    @cache
    def own_legs(component: Component) -> Callable[[int], list[Complex]]:
        return planes.on_legs(lambda j, w: component.one_particle(library, formalism, j, w).g)

    def put_grids_and_checks() -> None:
        context.out.put(f"{name}/nu", nu, "nu")
        context.out.put(f"{name}/omega", omega, "omega")
        context.check_resolution(name, formalism.broadening, library.grid, 2 * np.abs(nu).max() + np.abs(omega).max())
        continued = Continued(formalism.broadening, formalism.bosonic)
        deviations = real_frequency.continuation(context.calculation, library, continued, vertex.first_pair)
        context.check_continuation(name, *deviations)
        context.floors[name] = vertex.floor
        _put_one_particle(context, vertex, nu)

    def put_connected(component: Component, index: int, values: Complex) -> None:
        if not planes.asked_for("G_con"):
            return
        if table.reattach and model.continuous:
            each = enumerate(zip(best_legs(index), planes.plane(index), component.blocks, strict=True))
            k, temperature = formalism.indices, settings.temperature
            legs = [from_retarded(submatrix(g, block), (-1) ** j * w, temperature, k) for j, (g, w, block) in each]
        else:
            legs = own_legs(component)(index)
        planes.put("G_con", component, index, attach_legs(values, legs))

    sections.write(f"{name} checks", put_grids_and_checks)
    planes.write_fermion_boson(sections)
    planes.write(sections, put_connected)
    if context.errors:
        sections.write(f"{name} error", lambda: context.check_largest(name))


def _best_propagator(context: Context, sharp: bool, omega: Real) -> Complex:
    """That of [spectral], but a broadened vertex gets broadened legs."""
    settings = context.input
    table = settings.spectral or SpectralTable(broadening="sharp")
    if table.sharp and sharp:
        distinct, places = np.unique(omega, return_inverse=True)
        return context.spectra.spectrum(distinct).g[places.reshape(omega.shape)]
    table = SpectralTable().completed(settings.temperature, settings.nrg.spacing) if table.sharp else table
    return context.propagator().retarded(omega, LogGaussian(table.sigma or 0.0, table.gamma or 0.0)).g


def _put_one_particle(context: Context, vertex: RealVertex, nu: Real) -> None:
    """The retarded G and Sigma, with the broadening of the vertex. If that is sharp, the continued ones lead."""
    has_errors = context.errors is not None and context.model.continuous
    groups = {vertex.name: broadened_spectrum(context, nu, vertex.formalism.broadening, has_errors)}
    if vertex.table.sharp:
        groups = {vertex.name: context.spectra.spectrum(nu), f"{vertex.name}/kernel": groups[vertex.name]}
    for group, spectrum in groups.items():
        context.layout.put_matrix(f"{group}/G", spectrum.g, "nu")
        context.layout.put_matrix(f"{group}/Sigma", spectrum.sigma.values, "nu")
        if has_errors:
            context.layout.put_matrix(f"{group}/G_error", spectrum.g_error, "nu")
            put_sigma_errors(context, group, spectrum.sigma, "nu")
