"""The group asymptotics/: K1, K2 and K2' of the Keldysh vertex, each in the frequencies of its own channel."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Self

import numpy as np

from hpcnrg.accuracy import RealVertex
from hpcnrg.arrays import Array
from hpcnrg.calculation import Calculation
from hpcnrg.config import RealGrid, grid_points
from hpcnrg.constants import TimeFit
from hpcnrg.errors import InputError
from hpcnrg.post import Context, Cost, Input, Needs, Requests, Setup, advice, drawing
from hpcnrg.post.drawing import OMEGA, Figure
from hpcnrg.post.multipoint import Multipoint, default_grid
from hpcnrg.post.plots import complex_curves
from hpcnrg.store import Result
from hpcnrg.vertex import ASYMPTOTIC_PARTS, leg_frequencies

_CONVENTIONS = {"a": "ph-crossed", "p": "pp", "t": "ph"}  # in which omega is the channel's transfer frequency


class Asymptotics(Multipoint):
    name = "asymptotics"
    limits = advice.grid_limit(name)

    nu: RealGrid | None = None
    omega: RealGrid | None = None

    def completed(self, settings: Input) -> Self:
        if settings.vertex.estimator != "symmetric":
            raise InputError('[asymptotics] has the terms of vertex.estimator = "symmetric". Use that estimator.')
        return super().completed(settings)

    def needs(self, settings: Input) -> Needs:
        return self.real_needs(composites=True)

    def resolved(self, calculation: Calculation) -> Self:
        return self.with_defaults(nu=default_grid(calculation), omega=default_grid(calculation))

    def requests(self, setup: Setup) -> Requests:
        return (order for component in setup.selected for order in component.few_point_requests())

    def costs(self, setup: Setup) -> Iterator[Cost]:
        one_part = 16.0 * 16 * len(grid_points(self.omega)) * len(grid_points(self.nu))
        stored = 6 * 1.5 * one_part * sum(len(one.entries) for one in setup.selected)  # each K2 and K2', with its error
        memory = one_part * (8 + 4 * sum(one.size for one in setup.selected))
        yield Cost("asymptotics.nu and asymptotics.omega", 20 * TimeFit.second, stored=stored, memory=memory)

    def write_sections(self, context: Context) -> None:
        vertex = RealVertex(context.spectra, context.selected, "keldysh", self)
        context.sections.write("asymptotics grids", partial(self._write_grids, context, vertex))
        for name in ASYMPTOTIC_PARTS:
            context.sections.write(f"asymptotics {name}", partial(self._write_part, context, vertex, name))
            context.library.steps.release()
        if context.errors:
            context.sections.write("asymptotics error", partial(context.check_largest, "asymptotics"))

    def _write_grids(self, context: Context, vertex: RealVertex) -> None:
        omega, nu = grid_points(self.omega), grid_points(self.nu)
        context.out.put("asymptotics/omega", omega, "omega")
        context.out.put("asymptotics/nu", nu, "nu")
        reach = np.abs(nu).max() + np.abs(omega).max()
        context.check_resolution("asymptotics", vertex.formalism.broadening, context.library.grid, reach)
        context.floors["asymptotics"] = vertex.floor

    def _write_part(self, context: Context, vertex: RealVertex, name: str) -> None:
        omega, nu, is_k1 = grid_points(self.omega), grid_points(self.nu), name.startswith("K1")
        fermionic, axes = (nu[None, :1], "omega") if is_k1 else (nu[None, :], "omega, nu")
        plane = leg_frequencies(_CONVENTIONS[name[-1]], omega[:, None], fermionic, fermionic)
        solved = vertex.asymptotics([plane], name, with_errors=True)
        for i, component in enumerate(vertex.components):
            sizes = [2 * len(subset) for subset in component.subsets]
            values = np.broadcast_to(solved.parts[i][0][name], (len(omega), fermionic.size, *sizes))
            arrays: dict[str, Array] = {name: values}
            if solved.error:
                arrays[f"{name}_error"] = error = solved.error(i, 0, values)
                context.note_largest("asymptotics", values, error)
            for path, array in arrays.items():
                for legs in component.entries:
                    entry = component.entry(array, legs)[:, 0 if is_k1 else slice(None)]
                    context.out.put_component(f"asymptotics/{path}", legs, entry, f"{axes}, k1, k2, k3, k4")

    def warnings(self, context: Context) -> Iterator[str]:
        return advice.of_real_table(context, self.name, "K1 or K2 of [asymptotics]", "asymptotics/*_error")


@Asymptotics.picture("asymptotics")
def asymptotics(result: Result) -> Figure:
    """Each channel's fully retarded K1, and K2 at the nu nearest to zero, for the first component that has them."""
    found, (figure, axes) = result["asymptotics"], drawing.panels(2, 3, "K1 and K2 of the Keldysh vertex, k = 1222")
    omega, nearest = found["omega"], np.abs(found["nu"]).argmin()
    for (row, kind), (column, channel) in product(enumerate(("K1", "K2")), enumerate("apt")):
        group, line = f"asymptotics/{kind}_{channel}", (slice(None), *[nearest] * row, 0, 1, 1, 1)
        functions, errors = (drawing.entries(result, group, beside=x) for x in (None, f"{group}_error"))
        for label in sorted(functions, key=lambda label: not functions[label].any())[:1]:
            error, name = errors[label][line] if errors else None, f"{kind}_{channel} {label}"
            complex_curves(axes[row, column], omega, functions[label][line], error, (OMEGA, name))
    return figure
