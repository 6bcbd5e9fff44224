"""The groups keldysh/ and zero_temperature/."""

import numpy as np

from hpcnrg.accuracy import real_frequency
from hpcnrg.arrays import submatrix
from hpcnrg.config.base import grid_points
from hpcnrg.config.schema import SpectralTable
from hpcnrg.correlators.broadening import LogGaussian, broadening_of, for_bosons
from hpcnrg.correlators.connected import from_sum_rule
from hpcnrg.correlators.real_frequency import Continued, Keldysh, ZeroTemperature
from hpcnrg.post.context import Context
from hpcnrg.post.planes import Planes
from hpcnrg.spectra.propagator import from_retarded
from hpcnrg.vertex.estimators import attach_legs


def write_real(context: Context, name: str) -> None:
    settings, model, library = context.input, context.model, context.library
    table = settings.real_tables[name]
    nu, omega, broadening = grid_points(table.nu), grid_points(table.omega), broadening_of(table)
    context.out.put(f"{name}/nu", nu, "nu")
    context.out.put(f"{name}/omega", omega, "omega")
    reach = 2 * np.abs(nu).max() + np.abs(omega).max()
    context.check_resolution(name, broadening, library.grid, reach)
    bosonic = for_bosons(broadening, model.relaxes and name == "keldysh")
    formalism = (Keldysh if name == "keldysh" else ZeroTemperature)(broadening, bosonic)
    first_pair = from_sum_rule(library, model.local.annihilators) if table.broadening == "lorentzian" else None
    continued = Continued(broadening, bosonic)
    context.check_continuation(name, *real_frequency.continuation(context.calculation, library, continued, first_pair))
    if context.errors:
        context.checks[f"{name}_error"] = real_frequency.of_vertex(context.errors, broadening, reach)

    planes = Planes(context, name, formalism, omega, nu)
    planes.fermion_boson()
    spectral = settings.spectral or SpectralTable().completed(settings.temperature, settings.nrg)
    best = LogGaussian(spectral.sigma or 0.0, spectral.gamma or 0.0)
    retarded = planes.on_legs(lambda frequency: context.propagator().retarded(frequency, best).g)
    for component, index, vertex in planes.vertices(first_pair):
        legs = []
        for j, (frequency, block) in enumerate(zip(planes.plane(index), component.blocks, strict=True)):
            if table.reattach and model.continuous:
                g = submatrix(retarded(index)[j], block)
                legs.append(from_retarded(g, (-1) ** j * frequency, settings.temperature, formalism.indices))
            else:
                legs.append(component.one_particle(library, formalism, j, frequency).g)
        planes.put("G_con", component, index, attach_legs(vertex, legs))
