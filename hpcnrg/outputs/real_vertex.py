"""The groups keldysh/ and zero_temperature/."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from math import inf
from typing import ClassVar, Self

import numpy as np
from pydantic import Field

from hpcnrg.accuracy import RealVertex
from hpcnrg.arrays import Complex, Real, submatrix
from hpcnrg.calculation import Calculation
from hpcnrg.config import RealGrid, grid_points
from hpcnrg.post import Context, Cost, Input, Needs, Setup, advice, drawing, vertex_cost
from hpcnrg.post.drawing import NU, NU_PRIME, Figure
from hpcnrg.post.multipoint import Multipoint, default_grid
from hpcnrg.post.planes import Planes
from hpcnrg.post.plots import complex_curves, retarded_indices, title, transfer, vertex_picture
from hpcnrg.spectra.propagator import from_retarded
from hpcnrg.store import Result, orbital_entries
from hpcnrg.vertex import Component, attach_legs

_CONTINUATION_LIMIT = 0.05


class _RealVertexOutput(Multipoint):
    stored_indices: ClassVar[int]

    nu: RealGrid | None = None
    omega: RealGrid = Field(default_factory=lambda: [0.0])
    reattach: bool = True

    @property
    def _reach(self) -> float:
        """The largest frequency of the kernel."""
        nu = inf if self.nu is None else np.abs(grid_points(self.nu)).max()
        return 2 * nu + np.abs(grid_points(self.omega)).max()

    def needs(self, settings: Input) -> Needs:
        return self.real_needs(self._reach, vertex=True)

    def resolved(self, calculation: Calculation) -> Self:
        return self.with_defaults(nu=default_grid(calculation))

    def costs(self, setup: Setup) -> Iterator[Cost]:
        keys = f"{self.name}.nu and {self.name}.omega"
        count, points = len(grid_points(self.omega)), len(grid_points(self.nu))
        yield vertex_cost.of_planes(setup, keys, count, points, real=True, indices=self.stored_indices)

    def write_sections(self, context: Context) -> None:
        vertex = RealVertex(context.spectra, context.components, self.name, self)
        planes = Planes(context, self.name, vertex, grid_points(self.omega), grid_points(self.nu))
        best_legs = planes.on_legs(lambda j, w: self._best_propagator(context, (-1) ** j * w))

        @cache
        def own_legs(component: Component) -> Callable[[int], list[Complex]]:
            return planes.on_legs(lambda j, w: component.one_particle(context.library, vertex.formalism, j, w).g)

        def put_connected(component: Component, index: int, values: Complex) -> None:
            if not planes.asked_for("G_con"):
                return
            if self.reattach and context.model.continuous:
                each = enumerate(zip(best_legs(index), planes.plane(index), component.subsets, strict=True))
                k, temperature = vertex.formalism.indices, context.temperature
                legs = [from_retarded(submatrix(g, own), (-1) ** j * w, temperature, k) for j, (g, w, own) in each]
            else:
                legs = own_legs(component)(index)
            planes.put("G_con", component, index, attach_legs(values, legs))

        context.sections.write(f"{self.name} checks", partial(self._write_grids_and_checks, context, vertex))
        planes.write_fermion_boson()
        planes.write(put_connected)
        if context.errors:
            context.sections.write(f"{self.name} error", partial(context.check_largest, self.name))

    def _best_propagator(self, context: Context, omega: Real) -> Complex:
        """That of [spectral], but a broadened vertex gets broadened legs."""
        widths = context.input.needs.spectrum
        if self.sharp and (widths is None or widths.sharp):
            distinct, places = np.unique(omega, return_inverse=True)
            return context.spectra.spectrum(distinct).g[places.reshape(omega.shape)]
        return context.propagator().retarded(omega, context.input.spectrum_broadening(context.input.nrg.spacing)).g

    def _write_grids_and_checks(self, context: Context, vertex: RealVertex) -> None:
        """And G and Sigma with the kernel of the vertex. If that is sharp, the continued ones lead."""
        name, nu, broadening = self.name, grid_points(self.nu), vertex.formalism.broadening
        context.out.put(f"{name}/nu", nu, "nu")
        context.out.put(f"{name}/omega", grid_points(self.omega), "omega")
        context.check_resolution(name, broadening, context.library.grid, self._reach)
        self._check_continuation(context, vertex)
        context.floors[name] = vertex.floor
        context.put_spectrum(f"{name}/kernel" if self.sharp else name, context.broadened_spectrum(nu, broadening), "nu")
        if self.sharp:
            context.put_spectrum(name, context.spectra.spectrum(nu), "nu")

    def _check_continuation(self, context: Context, vertex: RealVertex) -> None:
        """The vertex is trusted from the first transfer frequency on that has no large deviation above it."""
        check, (transfers, deviations) = f"{self.name}_continuation", vertex.continuation()
        good = np.maximum.accumulate(deviations[::-1])[::-1] <= _CONTINUATION_LIMIT
        good &= np.diff(transfers, prepend=-1.0) > 0
        context.checks[check], lowest = float(deviations.max()), float(transfers[good].min(initial=inf))
        context.out.put(f"{self.name}/trusted_from", lowest)
        if lowest:
            above = f"only at transfer frequencies above {lowest:.2g}"
            context.places[check] = "at no frequency" if lowest == inf else above

    def warnings(self, context: Context) -> Iterator[str]:
        name, check = self.name, f"{self.name}_continuation"
        if check in context.places and not context.checks[check] <= _CONTINUATION_LIMIT:
            yield (
                f"broadening moves the [{name}] vertex away from the Matsubara one (checks/{check} = "
                f"{context.checks[check]:.2g}, above {_CONTINUATION_LIMIT:g}). It can be trusted "
                f"{context.places[check]}. A narrower broadening helps, if nrg.nz and psf.bins_per_decade allow it."
            )
        yield from advice.of_real_table(context, name, f"the vertex of [{name}]", f"{name}/F_error")


class ZeroTemperatureOutput(_RealVertexOutput):
    name = "zero_temperature"
    limits = advice.grid_limit(name)
    stored_indices = 1


class KeldyshOutput(_RealVertexOutput):
    name = "keldysh"
    limits = advice.grid_limit(name)
    stored_indices = 16


def keldysh_components(result: Result, spins: str, index: int | None = None) -> Figure:
    """All 16 components of F: the real parts on the left, the imaginary ones on the right. For the first orbitals."""
    index, where = transfer(result, "keldysh", index)
    entry = orbital_entries(result, f"keldysh/F/{spins}")[0]
    nu, values = result["keldysh/nu"], result[f"keldysh/F/{spins}"][index, ..., *entry]
    label = f"{drawing.arrows(spins)} {''.join(map(str, entry))}".strip()
    figure, axes = drawing.panels(4, 8, f"Keldysh vertex F {label} at {where}", (2.2, 2.1))
    scale = drawing.signed_scale(np.abs(values), 2)
    for half, (name, part) in enumerate(drawing.parts(values).items()):
        for number, k in enumerate(np.ndindex(2, 2, 2, 2)):
            panel = axes[number // 4, 4 * half + number % 4]
            mesh = drawing.colour_map(panel, nu, nu, part[(..., *k)], scale, (NU, NU_PRIME))
            panel.set_title(f"{name} {''.join(str(i + 1) for i in k)}", fontsize="medium")
            panel.tick_params(labelsize="x-small")
            panel.label_outer(remove_inner_ticks=True)
    drawing.colour_bar(figure, mesh, axes, "F")
    return figure


def cuts(result: Result, group: str) -> Figure:
    """G and Sigma on the grid of a real-frequency vertex, and below them F along three lines, all with their errors."""
    (index, where), nu = transfer(result, group, None), result[f"{group}/nu"]
    figure, axes = drawing.panels(2, 3, f"{title(group)} vertex at {where}, and its G and Σ")
    for panel, (name, (lines, errors)) in zip(axes[0], drawing.one_particle_curves(result, group).items(), strict=True):
        drawing.curves(panel, nu, lines, (NU, f"{name}({NU})"), errors=errors)
    keldysh = retarded_indices(result, group, "F")
    errors = drawing.entries(result, f"{group}/F", index, f"{group}/F_error")
    every, mirrored = np.arange(len(nu)), np.abs(nu[:, None] + nu).argmin(axis=1)
    nearest = np.full(len(nu), np.abs(nu).argmin())
    columns = {f"{nu[nearest[0]]:.3g}": nearest, NU: every, f"\N{MINUS SIGN}{NU}, or nearest": mirrored}
    for label, plane in list(drawing.entries(result, f"{group}/F", index).items())[:1]:
        for panel, (prime, column) in zip(axes[1], columns.items(), strict=True):
            line = (every, column, *(int(k) - 1 for k in keldysh))
            error = errors[label][line] if errors else None
            complex_curves(panel, nu, plane[line], error, (NU, f"F {label} {keldysh}"))
            panel.set_title(f"{NU_PRIME} = {prime}")
    return figure


for kind in (KeldyshOutput, ZeroTemperatureOutput):
    kind.picture(kind.name, f"{kind.name}_vertex")(partial(vertex_picture, group=kind.name))
    kind.picture(f"{kind.name}/Sigma", f"{kind.name}_cuts")(partial(cuts, group=kind.name))
for ss in ("up_dn", "up_up", "dn_up", "dn_dn"):
    KeldyshOutput.picture(f"keldysh/F/{ss}", f"keldysh_components_{ss}")(partial(keldysh_components, spins=ss))
