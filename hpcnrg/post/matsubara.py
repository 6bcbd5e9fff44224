"""The groups matsubara/ and wide_box/."""

import numpy as np

from hpcnrg.accuracy.vertices import MatsubaraVertex
from hpcnrg.arrays import Complex, Integers, Real, as_diagonal, diagonal, submatrix
from hpcnrg.calculation import Calculation
from hpcnrg.correlators.matsubara import Matsubara
from hpcnrg.correlators.points import Frequencies
from hpcnrg.post.context import Context, Requests
from hpcnrg.post.planes import Planes
from hpcnrg.post.sections import Sections
from hpcnrg.spectra import response
from hpcnrg.spectra.propagator import Solution
from hpcnrg.vertex.estimators import Component, attach_legs

_WIDE_BOX = 256  # positive frequencies at least: AbinitioDGA sums G over them, with no tail


def requests(calculation: Calculation) -> Requests:
    yield from response.susceptibility_requests(calculation.model) if calculation.input.matsubara else ()


def write_matsubara(context: Context) -> None:
    table, temperature, out = context.input.matsubara, context.input.temperature, context.out
    assert table is not None
    nu, omega = 2 * table.fermionic + 1, 2 * table.bosonic
    out.put("matsubara/n", table.fermionic, "n")
    out.put("matsubara/m", table.bosonic, "m")
    out.put("matsubara/nu", np.pi * temperature * nu, "n")
    out.put("matsubara/omega", np.pi * temperature * omega, "m")
    solution = context.propagator().matsubara(nu)
    for name, values in (("G", solution.g), ("Sigma", solution.sigma), ("G_direct", solution.direct)):
        context.layout.put_matrix(f"matsubara/{name}", values, "n")
    if context.errors:
        context.layout.put_matrix("matsubara/Sigma_error", context.errors.of_sigma(nu), "n")
        context.layout.put_matrix("matsubara/G_error", _propagator_error(context, nu, solution), "n")
    _write_susceptibilities(context, omega)
    if context.components:
        _write_wide_box(context, table.fermionic, table.bosonic)


def _propagator_error(context: Context, nu: Integers, solution: Solution) -> Real:
    """On a lattice, G also differs from the local one, which has the error of its sum over k."""
    assert context.errors is not None
    error = context.errors.of_propagator(nu, solution.g)
    if history := context.calculation.history:
        embeddings = history.embedding, history.embedding.rival
        local, coarser = (x.local_matsubara(nu, history.field.mu, diagonal(solution.sigma)) for x in embeddings)
        # Two sums may agree by chance, so a share of their goal always counts, within the band's reach.
        lattice = history.embedding.lattice
        least = (lattice.goal or 0.0) / 4 * np.abs(local) * np.minimum(lattice.half_bandwidth * np.abs(local), 1.0) ** 2
        error += as_diagonal(np.abs(diagonal(solution.g) - local) + np.maximum(np.abs(coarser - local), least))
    return error


def write_vertex(context: Context, sections: Sections) -> None:
    table, temperature = context.input.matsubara, context.input.temperature
    assert table is not None
    vertex = MatsubaraVertex(context.library, context.components, context.errors)
    planes = Planes(context, "matsubara", vertex, 2 * table.bosonic, 2 * table.fermionic + 1)
    planes.write_fermion_boson(sections)
    propagators = planes.on_legs(lambda j, w: context.propagator().matsubara((-1) ** j * w).g)

    def put_correlators(component: Component, index: int, vertex: Complex) -> None:
        g = propagators(index)
        connected = attach_legs(vertex, [submatrix(x, b) for x, b in zip(g, component.blocks, strict=True)])
        if planes.asked_for("G_con"):
            planes.put("G_con", component, index, connected)
        planes.put("G4", component, index, connected + _disconnected(component, planes.plane(index), g) / temperature)

    planes.write(sections, put_correlators)


def _write_wide_box(context: Context, n: Integers, m: Integers) -> None:
    """G and Sigma on all legs of a full box of the vertex, for programs that amputate it themselves."""
    reach = int(np.maximum(n + 1, -n).max() + np.abs(m).max())
    if reach > len(n) + len(m):  # scattered frequencies, which may be huge, and which no such program takes
        return
    wide = np.arange(-max(reach, _WIDE_BOX), max(reach, _WIDE_BOX))
    context.out.put("wide_box/n", wide, "n")
    context.out.put("wide_box/nu", np.pi * context.input.temperature * (2 * wide + 1), "n")
    solution = context.propagator().matsubara(2 * wide + 1)
    for name, values in (("G", solution.g), ("Sigma", solution.sigma)):
        context.layout.put_matrix(f"wide_box/{name}", values, "n")


def _disconnected(component: Component, plane: Frequencies, g: list[Complex]) -> Complex:
    """G_14 G_32 where w1 + w4 = 0, minus G_12 G_34 where w1 + w2 = 0."""

    def pairing(partner: int, subscripts: str) -> Complex:
        first = submatrix(g[0], component.blocks[0], component.blocks[partner])
        second = submatrix(g[2], component.blocks[2], component.blocks[4 - partner])
        return np.einsum(subscripts, plane[0] + plane[partner] == 0, first, second)

    return pairing(3, "...,...ad,...cb->...abcd") - pairing(1, "...,...ab,...cd->...abcd")


def _write_susceptibilities(context: Context, omega: Integers) -> None:
    model, library = context.model, context.library
    for name, operators in response.densities(model).items():
        chi = response.susceptibilities(library, Matsubara(), operators, omega)
        context.out.put(f"matsubara/chi/{name}", np.einsum("mii->m", chi) / len(operators), "m")
    for name, operators in response.orbital_densities(model).items() if model.flavours.orbitals > 1 else ():
        chi = response.susceptibilities(library, Matsubara(), operators, omega)
        mean = np.mean([submatrix(chi, images) for images in model.flavours.exchanges], axis=0)
        context.layout.put_orbitals(f"matsubara/chi_matrix/{name}", mean, "m", 2)
