"""The group asymptotics/: K1, K2 and K2' of the Keldysh vertex, each in the frequencies of its own channel."""

from functools import partial

import numpy as np

from hpcnrg.accuracy.vertices import RealVertex
from hpcnrg.arrays import Array
from hpcnrg.calculation import Calculation
from hpcnrg.config.base import grid_points
from hpcnrg.post.context import Context, Requests
from hpcnrg.post.sections import Sections
from hpcnrg.vertex import selection
from hpcnrg.vertex.estimators import ASYMPTOTIC_PARTS, Component, leg_frequencies

_CONVENTIONS = {"a": "ph-crossed", "p": "pp", "t": "ph"}  # in which omega is the channel's transfer frequency


def components_of(calculation: Calculation) -> list[Component]:
    settings = calculation.input
    return selection.components(calculation.model, settings.vertex) if settings.asymptotics else []


def requests(calculation: Calculation) -> Requests:
    for component in components_of(calculation):
        yield from component.few_point_requests()


def write_asymptotics(context: Context, sections: Sections) -> None:
    table = context.input.asymptotics
    assert table is not None
    vertex = RealVertex(context.spectra, components_of(context.calculation), "keldysh", table)
    omega, nu = grid_points(table.omega), grid_points(table.nu)

    def put_grids() -> None:
        context.out.put("asymptotics/omega", omega, "omega")
        context.out.put("asymptotics/nu", nu, "nu")
        reach = np.abs(nu).max() + np.abs(omega).max()
        context.check_resolution("asymptotics", vertex.formalism.broadening, context.library.grid, reach)
        context.floors["asymptotics"] = vertex.floor

    def put_part(name: str) -> None:
        is_k1 = name.startswith("K1")
        fermionic, axes = (nu[None, :1], "omega") if is_k1 else (nu[None, :], "omega, nu")
        plane = leg_frequencies(_CONVENTIONS[name[-1]], omega[:, None], fermionic, fermionic)
        solved = vertex.asymptotics([plane], name, with_errors=True)
        for i, component in enumerate(vertex.components):
            values = np.broadcast_to(solved.parts[i][0][name], (len(omega), fermionic.size, *_legs(component)))
            arrays: dict[str, Array] = {name: values}
            if solved.error:
                arrays[f"{name}_error"] = error = solved.error(i, 0, values)
                context.note_largest("asymptotics", values, error)
            for path, array in arrays.items():
                for legs in component.entries:
                    entry = component.entry(array, legs)[:, 0 if is_k1 else slice(None)]
                    context.layout.put_component(f"asymptotics/{path}", legs, entry, f"{axes}, k1, k2, k3, k4")

    sections.write("asymptotics grids", put_grids)
    for name in ASYMPTOTIC_PARTS:
        sections.write(f"asymptotics {name}", partial(put_part, name))
        context.library.steps.release()
    if context.errors:
        sections.write("asymptotics error", partial(context.check_largest, "asymptotics"))


def _legs(component: Component) -> list[int]:
    return [2 * len(block) for block in component.blocks]
