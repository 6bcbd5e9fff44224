"""The groups matsubara/, keldysh/ and zero_temperature/."""

from collections.abc import Iterator

import numpy as np

from hpcnrg.accuracy import real_frequency
from hpcnrg.accuracy.matsubara import rivals, vertex_components
from hpcnrg.arrays import Array, Complex
from hpcnrg.calculation import Setup
from hpcnrg.config.schema import SpectralTable, grid_points
from hpcnrg.correlators.broadening import LogGaussian, broadening_of, for_bosons
from hpcnrg.correlators.connected import FirstPair, from_sum_rule
from hpcnrg.correlators.formalism import Formalism
from hpcnrg.correlators.matsubara import Matsubara
from hpcnrg.correlators.real_frequency import Continued, Keldysh, ZeroTemperature
from hpcnrg.post.context import Context, Requests, scaled, spin_name
from hpcnrg.spectra import response
from hpcnrg.spectra.propagator import from_retarded
from hpcnrg.vertex.estimators import Frequencies, attach_legs, frequencies, vertex_parts

BATCH_POINTS = 2**21  # complex numbers of one part of the vertex, over all spins and the planes of a batch


def requests(setup: Setup) -> Requests:
    d = setup.model.annihilators
    if setup.input.matsubara:
        for operator in response.densities(d).values():
            yield from response.susceptibility_requests(operator)
    if setup.input.wants_vertex:
        for component in vertex_components(setup):
            yield from component.requests()
            yield from response.fermion_boson_requests(component.first, component.second)


class _Planes:
    """Computes and stores F a few transfer frequencies at a time, so that memory does not grow with their number."""

    def __init__(self, context: Context, name: str, formalism: Formalism, omega: Array, nu: Array) -> None:
        self.context, self.name, self.formalism, self.omega, self.nu = context, name, formalism, omega, nu
        self.axes = ["m", "n", "n'"] if name == "matsubara" else ["omega", "nu", "nu'"]
        self.indices = [f"k{i}" for i in range(1, 5)] if formalism.indices == 2 else []

    def put(self, quantity: str, spins: tuple[int, int], index: int, values: Array) -> None:
        values = values.reshape(values.shape[: 2 + len(self.indices)])
        path = f"{self.name}/{quantity}/{spin_name(*spins)}"
        self.context.out.put_layer(path, index, len(self.omega), values, ", ".join(self.axes + self.indices))

    def vertices(self, first_pair: FirstPair | None = None) -> Iterator[tuple[int, int, Frequencies, Complex]]:
        """Yields the component's number, the transfer frequency's, the plane and F."""
        context, setup = self.context, self.context.setup
        components = vertex_components(setup)
        errors = context.errors if self.name == "matsubara" else None
        compared = rivals(components) if errors else []
        step = max(1, BATCH_POINTS // (len(components) * len(self.nu) ** 2 * self.formalism.indices**4))
        for start in range(0, len(self.omega), step):
            planes = [frequencies(setup.input.vertex.convention, w, self.nu) for w in self.omega[start : start + step]]
            advance = scaled(context.advance, len(planes) / len(self.omega))
            found = vertex_parts(context.library, self.formalism, components + compared, planes, first_pair, advance)
            for (i, spins), j in ((item, j) for item in enumerate(setup.spin_pairs) for j in range(len(planes))):
                parts, found[i][j] = found[i][j], {}
                for name, values in parts.items() if len(parts) > 1 else ():
                    self.put(f"parts/{name}", spins, start + j, values)
                vertex = np.asarray(sum(parts.values()))
                self.put("F", spins, start + j, vertex)
                if errors:
                    rival = found[len(components) + i][j].pop("core")[..., 0, 0, 0, 0] if compared else None
                    error = errors.of_vertex(components[i], planes[j], vertex[..., 0, 0, 0, 0], rival)
                    self.put("F_error", spins, start + j, error)
                yield i, start + j, planes[j], vertex

    def fermion_boson(self) -> None:
        d = self.context.setup.model.annihilators
        for s, t in self.context.setup.spin_pairs:
            values = response.fermion_boson(self.context.library, self.formalism, d[s], d[t], self.omega, self.nu)
            axes = self.axes[:2] + self.indices[:3]
            self.context.out.put(
                f"{self.name}/G3/{spin_name(s, t)}",
                values.reshape(values.shape[: len(axes)]),
                ", ".join(axes),
            )


def _leg_frequencies(plane: Frequencies, spins: tuple[int, int]) -> list[tuple[int, Array]]:
    return [(spins[j // 2], -frequency if j % 2 else frequency) for j, frequency in enumerate(plane)]


def write_matsubara(context: Context) -> None:
    setup, out = context.setup, context.out
    table, temperature = setup.input.matsubara, setup.input.temperature
    assert table is not None
    nu, omega = 2 * table.fermionic + 1, 2 * table.bosonic
    out.put("matsubara/n", table.fermionic, "n")
    out.put("matsubara/m", table.bosonic, "m")
    out.put("matsubara/nu", np.pi * temperature * nu, "n")
    out.put("matsubara/omega", np.pi * temperature * omega, "m")
    for spin in setup.spins:
        solution = context.propagator(spin).matsubara(nu)
        for name, values in (("G", solution.g), ("Sigma", solution.sigma), ("G_direct", solution.direct)):
            out.put(f"matsubara/{name}/{spin_name(spin)}", values, "n")
        if context.errors:
            out.put(f"matsubara/Sigma_error/{spin_name(spin)}", context.errors.of_sigma(spin, nu), "n")
    for name, operator in response.densities(setup.model.annihilators).items():
        out.put(
            f"matsubara/chi/{name}",
            response.susceptibility(context.library, Matsubara(), operator, omega),
            "m",
        )
    if not setup.input.wants_vertex:
        return
    planes = _Planes(context, "matsubara", Matsubara(), omega, nu)
    planes.fermion_boson()
    for i, index, plane, vertex in planes.vertices():
        spins = setup.spin_pairs[i]
        g = [context.propagator(spin).matsubara(f).g for spin, f in _leg_frequencies(plane, spins)]
        connected = vertex.reshape(vertex.shape[:2]) * g[0] * g[1] * g[2] * g[3]
        pairings = 1.0 * (spins[0] == spins[1]) * (plane[0] + plane[3] == 0) - (plane[0] + plane[1] == 0)
        planes.put("G_con", spins, index, connected)
        planes.put("G4", spins, index, connected + pairings * g[0] * g[2] / temperature)


def write_real(context: Context, name: str) -> None:
    setup, library = context.setup, context.library
    settings, table = setup.input, setup.input.real_tables[name]
    nu, omega, broadening = grid_points(table.nu), grid_points(table.omega), broadening_of(table)
    context.out.put(f"{name}/nu", nu, "nu")
    context.out.put(f"{name}/omega", omega, "omega")
    reach = 2 * np.abs(nu).max() + np.abs(omega).max()
    context.check_resolution(name, broadening, library.grid, reach)
    bosonic = for_bosons(broadening, setup.bath.relaxes and name == "keldysh")
    formalism = (Keldysh if name == "keldysh" else ZeroTemperature)(broadening, bosonic)
    spectral = settings.spectral or SpectralTable().completed(settings.temperature, settings.nrg)
    best = LogGaussian(spectral.sigma or 0.0, spectral.gamma or 0.0)
    first_pair = from_sum_rule(library, setup.model.annihilators) if table.broadening == "lorentzian" else None
    transfers, deviations = real_frequency.continuation(setup, library, Continued(broadening, bosonic), first_pair)
    context.check_continuation(name, transfers, deviations)
    if context.errors:
        context.checks[f"{name}_error"] = real_frequency.of_vertex(context.errors, broadening, reach)
    planes = _Planes(context, name, formalism, omega, nu)
    planes.fermion_boson()
    components = vertex_components(setup)
    for i, index, plane, vertex in planes.vertices(first_pair):
        if table.reattach and setup.bath.continuum:
            legs = [
                from_retarded(context.propagator(spin).retarded(f, best).g, f, settings.temperature, formalism.indices)
                for spin, f in _leg_frequencies(plane, setup.spin_pairs[i])
            ]
        else:
            legs = [components[i].one_particle(library, formalism, j, f).g for j, f in enumerate(plane)]
        planes.put("G_con", setup.spin_pairs[i], index, attach_legs(vertex, legs))
