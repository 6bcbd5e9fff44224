"""The groups matsubara/ and wide_box/."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from hpcnrg.accuracy import MatsubaraVertex, negligible
from hpcnrg.arrays import Complex, Integers, Real, submatrix
from hpcnrg.config import FERMIONIC_DEFAULT, IndexGrid, bosonic_indices, fermionic_indices
from hpcnrg.correlators import Frequencies, Matsubara
from hpcnrg.errors import InputError
from hpcnrg.ladders.irreducible import CHANNELS, Irreducible
from hpcnrg.model import Flavours
from hpcnrg.post import Automatic, Context, Cost, Input, Limit, Needs, Output, Requests, Setup, advice, drawing
from hpcnrg.post.drawing import NU, OMEGA, Figure
from hpcnrg.post.planes import Planes
from hpcnrg.post.plots import vertex_picture
from hpcnrg.post.vertex_cost import LADDER_POINTS, of_ladder, of_planes
from hpcnrg.spectra import response
from hpcnrg.spectra.propagator import Solution
from hpcnrg.store import Result
from hpcnrg.vertex import Component, attach_legs

_WIDE_BOX = 256  # positive frequencies at least: AbinitioDGA sums G over them, with no tail
_DIVERGENCE = "A divergence of Gamma may be near"
_GAMMA_RESOLUTIONS = (12.0, 20.0)  # of the sum over nu. A coarser one has no frequency to spare for its error


class MatsubaraOutput(Output):
    name = "matsubara"
    grids: ClassVar = {"m": "omega", "n": "nu", "n'": "nu'"}

    n: IndexGrid = FERMIONIC_DEFAULT
    m: IndexGrid = Field(default_factory=lambda: [0])

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if self.n == 0:
            raise InputError("matsubara.n = 0 gives an empty grid. Use a positive number, or a list such as [0].")
        return self

    @property
    def fermionic(self) -> Integers:
        return fermionic_indices(self.n)

    @property
    def bosonic(self) -> Integers:
        return bosonic_indices(self.m)

    def needs(self, settings: Input) -> Needs:
        return Needs(vertex=settings.vertex.estimator != "none", fermionic=self.n)

    def requests(self, setup: Setup) -> Requests:
        return response.susceptibility_requests(setup.model)

    def costs(self, setup: Setup) -> Iterator[Cost]:
        if setup.components:
            yield of_planes(setup, "matsubara.n and matsubara.m", len(self.bosonic), len(self.fermionic), real=False)

    def write_sections(self, context: Context) -> None:
        super().write_sections(context)
        if context.components:
            _write_vertex(context, 2 * self.bosonic, 2 * self.fermionic + 1)

    def write(self, context: Context) -> None:
        temperature, out = context.temperature, context.out
        nu, omega = 2 * self.fermionic + 1, 2 * self.bosonic
        out.put("matsubara/n", self.fermionic, "n")
        out.put("matsubara/m", self.bosonic, "m")
        out.put("matsubara/nu", np.pi * temperature * nu, "n")
        out.put("matsubara/omega", np.pi * temperature * omega, "m")
        solution = context.propagator().matsubara(nu)
        for name, values in (("G", solution.g), ("Sigma", solution.sigma), ("G_direct", solution.direct)):
            out.put_matrix(f"matsubara/{name}", values, "n")
        if context.errors:
            out.put_matrix("matsubara/Sigma_error", context.errors.of_sigma(nu), "n")
            out.put_matrix("matsubara/G_error", _propagator_error(context, nu, solution), "n")
        if context.model.local.spin_only:
            context.put_t_matrix(
                "matsubara", solution.g, solution.sigma, context.errors.of_sigma(nu) if context.errors else None, "n"
            )
        _write_susceptibilities(context, omega)
        if context.components:
            _write_wide_box(context, self.fermionic, self.bosonic)


class IrreducibleOutput(Automatic):
    """matsubara/Gamma, for vertex.irreducible."""

    name = "irreducible"
    limits: ClassVar = {"irreducible_box": Limit(2e-2, "the sum over nu in Gamma has not converged", _DIVERGENCE)}

    @classmethod
    def of(cls, settings: Input) -> Self | None:
        return cls() if settings.vertex.irreducible else None

    def completed(self, settings: Input) -> Self:
        self._box(settings)
        return self

    def _box(self, settings: Input) -> MatsubaraOutput:
        box = MatsubaraOutput.of(settings)
        if box is None or settings.vertex.estimator == "none" or settings.vertex.components:
            raise InputError(
                "vertex.irreducible needs [matsubara], an estimator, and all components of the vertex. Add what is "
                "missing, and remove vertex.components."
            )
        return box

    def requests(self, setup: Setup) -> Requests:
        setup.model.require_equal_spins("vertex.irreducible")
        return ()

    def costs(self, setup: Setup) -> Iterator[Cost]:
        box = self._box(setup.input)
        points = LADDER_POINTS + len(box.fermionic)
        yield from [of_ladder(setup, "vertex.irreducible", len(box.bosonic), points, real=False)] * 2

    def write(self, context: Context) -> None:
        box, goal = self._box(context.input), (context.input.target or 0.01) / 3
        scale = context.library.grid.energies[-1] / (10 * np.pi * context.temperature)
        solver = Irreducible(context.propagator(), context.components, 2 * box.fermionic + 1, scale)
        if (errors := context.errors) and errors.vertex:
            solver = replace(solver, vertex_rate=errors.vertex.error, propagator_error=errors.of_propagator)
        boxes, shares = [], []
        for convention in ("ph", "pp") if context.model.spin_symmetric else ("ph",):
            for resolution in _GAMMA_RESOLUTIONS:
                found = list(solver.vertices(convention, 2 * box.bosonic, resolution))
                if max(one.box for one in found) <= goal:
                    break
            boxes += [one.box for one in found]
            size = max(negligible(context.calculation), np.abs([list(one.values.values()) for one in found]).max())
            for channel in CHANNELS[convention]:
                values, error = np.array([one.values[channel] for one in found]), [one.errors[channel] for one in found]
                context.out.put_orbitals(f"matsubara/Gamma/{channel}", values, "m, n, n'", 4)
                if errors:
                    context.out.put_orbitals(f"matsubara/Gamma_error/{channel}", np.array(error), "m, n, n'", 4)
                    shares.append(np.max(error) / size)
        context.checks["irreducible_box"] = max(boxes)
        if shares:
            context.checks["irreducible_error"] = float(max(shares))

    def warnings(self, context: Context) -> Iterator[str]:
        limit = max(context.input.target or 0.0, advice.UNRESOLVED_LIMIT)
        remedy = "Near a divergence, it magnifies the error of F. See matsubara/Gamma_error, and lower accuracy.target."
        return advice.too_large(context, "irreducible_error", "the irreducible vertex Gamma", limit, remedy)


def _propagator_error(context: Context, nu: Integers, solution: Solution) -> Real:
    """On a lattice, G also differs from the local one, which has the error of its sum over k."""
    assert context.errors is not None
    error = context.errors.of_propagator(nu, solution.g)
    if history := context.calculation.history:
        embeddings = history.embedding, history.embedding.rival
        elements = history.embedding.elements
        local, coarser = (x.local_matsubara(nu, history.field.mu, elements.of(solution.sigma)) for x in embeddings)
        # Two sums may agree by chance, so a share of their goal always counts, within the band's reach.
        lattice = history.embedding.lattice
        size = elements.scales(np.abs(local))
        least = (lattice.goal or 0.0) / 4 * size * np.minimum(lattice.half_bandwidth * size, 1.0) ** 2
        error += elements.matrices(np.abs(elements.of(solution.g) - local) + np.maximum(np.abs(coarser - local), least))
    return error


def _write_vertex(context: Context, omega: Integers, nu: Integers) -> None:
    vertex, temperature = MatsubaraVertex(context.library, context.components, context.errors), context.temperature
    planes = Planes(context, "matsubara", vertex, omega, nu)
    planes.write_fermion_boson()
    propagators = planes.on_legs(lambda j, w: context.propagator().matsubara((-1) ** j * w).g)

    def put_correlators(component: Component, index: int, vertex: Complex) -> None:
        g = propagators(index)
        connected = attach_legs(vertex, [submatrix(x, b) for x, b in zip(g, component.subsets, strict=True)])
        if planes.asked_for("G_con"):
            planes.put("G_con", component, index, connected)
        disconnected = _disconnected(component, planes.plane(index), g, context.model.flavours)
        planes.put("G4", component, index, connected + disconnected / temperature)

    planes.write(put_correlators)


def _write_wide_box(context: Context, n: Integers, m: Integers) -> None:
    """G and Sigma on all legs of a full box of the vertex, for programs that amputate it themselves."""
    reach = int(np.maximum(n + 1, -n).max() + np.abs(m).max())
    if reach > len(n) + len(m):  # scattered frequencies, which may be huge, and which no such program takes
        return
    wide = np.arange(-max(reach, _WIDE_BOX), max(reach, _WIDE_BOX))
    context.out.put("wide_box/n", wide, "n")
    context.out.put("wide_box/nu", np.pi * context.temperature * (2 * wide + 1), "n")
    solution = context.propagator().matsubara(2 * wide + 1)
    for name, values in (("G", solution.g), ("Sigma", solution.sigma)):
        context.out.put_matrix(f"wide_box/{name}", values, "n")


def _disconnected(component: Component, plane: Frequencies, g: list[Complex], flavours: Flavours) -> Complex:
    """G_14 G_32 where w1 + w4 = 0, minus G_12 G_34 where w1 + w2 = 0. Pairing adds G_13 G_24 where w1 + w3 = 0."""

    def pairing(partner: int, subscripts: str) -> Complex:
        first = submatrix(g[0], component.subsets[0], component.subsets[partner])
        second = submatrix(g[2], component.subsets[2], component.subsets[4 - partner])
        return np.einsum(subscripts, plane[0] + plane[partner] == 0, first, second)

    normal = pairing(3, "...,...ad,...cb->...abcd") - pairing(1, "...,...ab,...cd->...abcd")
    if not flavours.paired:
        return normal
    # The third leg is the adjoint of another flavour's operator, and so is the fourth.
    one, two, three, four = component.subsets
    first = submatrix(g[0] @ flavours.adjoints.T, one, three)  # G[d_1, d_3] at w1
    second = submatrix(flavours.adjoints @ g[1], four, two)  # G[d_4^+, d_2^+] at w4 = -w2
    return normal - np.einsum("...,...ac,...db->...abcd", plane[0] + plane[2] == 0, first, second)


def _write_susceptibilities(context: Context, omega: Integers) -> None:
    model, library = context.model, context.library
    for name, operators in response.densities(model).items():
        chi = response.susceptibilities(library, Matsubara(), operators, omega)
        context.out.put(f"matsubara/chi/{name}", np.einsum("mii->m", chi) / len(operators), "m")
    if model.flavours.orbitals == 1:
        return
    for name, operators in response.orbital_densities(model).items():
        chi = response.susceptibilities(library, Matsubara(), operators, omega)
        mean = np.mean([submatrix(chi, images) for images in model.flavours.exchanges], axis=0)
        context.out.put_orbitals(f"matsubara/chi_matrix/{name}", mean, "m", 2)


def _by_part(result: Result, group: str) -> dict[str, Real]:
    functions = drawing.entries(result, group)
    labelled = ((spin if len(functions) > 1 else "", drawing.parts(x)) for spin, x in functions.items())
    return {f"{part} {label}": values for label, parts in labelled for part, values in parts.items()}


@MatsubaraOutput.picture("matsubara")
def matsubara_functions(result: Result) -> Figure:
    """G and Sigma, and the susceptibilities if there are several bosonic frequencies."""
    nu, omega = result["matsubara/nu"], result["matsubara/omega"]
    figure, (axes,) = drawing.panels(1, 3 if len(omega) > 1 else 2, "Matsubara functions")
    drawing.curves(axes[0], nu, _by_part(result, "matsubara/G"), (NU, f"G(i{NU})"))
    drawing.curves(axes[1], nu, _by_part(result, "matsubara/Sigma"), (NU, f"Σ(i{NU})"))
    if len(omega) > 1:
        lines = {name: chi.real for name, chi in result["matsubara/chi"].items()}
        drawing.curves(axes[2], omega, lines, (OMEGA, f"χ(i{OMEGA})"))
    return figure


@MatsubaraOutput.picture("matsubara/F")
def matsubara_vertex(result: Result) -> Figure:
    return vertex_picture(result, "matsubara")
