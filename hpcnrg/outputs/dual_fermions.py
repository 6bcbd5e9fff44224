"""The group dual_fermions/: a self-energy that depends on momentum, on both axes."""

from collections.abc import Iterator
from functools import cache, partial
from math import inf
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field

from hpcnrg.accuracy import RealVertex
from hpcnrg.accuracy.dual_fermions import DualFermions, RealDualFermions, box_sizes
from hpcnrg.accuracy.lattice_response import ladder_rate
from hpcnrg.arrays import Array, Real
from hpcnrg.calculation import Calculation
from hpcnrg.config import FERMIONIC_DEFAULT, Momenta, RealGrid, fermionic_indices, grid_points
from hpcnrg.constants import LadderFit, TimeFit
from hpcnrg.correlators import scaled
from hpcnrg.dual_fermions.keldysh import Axes
from hpcnrg.dual_fermions.local import LocalProblem
from hpcnrg.dual_fermions.matsubara import AT_ONCE, DualSolution
from hpcnrg.errors import InputError
from hpcnrg.ladders import dual
from hpcnrg.lattice.mesh import Mesh
from hpcnrg.lattice.momenta import distances, momenta, plane_of_momenta
from hpcnrg.post import Context, Cost, Input, Limit, Needs, Requests, Setup, advice, drawing, vertex_cost
from hpcnrg.post.drawing import NU, Figure
from hpcnrg.post.multipoint import LADDER_LAMBDAS, Multipoint
from hpcnrg.post.output import listed, plus_minus
from hpcnrg.post.plots import name_corners, path_map
from hpcnrg.store import Result

_POINTS = {1: 128, 2: 32, 3: 12}  # per direction, by their number
_SURFACE_POINTS = 65
_ITERATIONS = 20  # in all boxes and rivals together, typically
_CUTS = 4
_KINDS = ("s", "d", "singlet")
_REAL_REMEDY = "Raise dual_fermions.nk, or lower accuracy.target with a new --out"


class DualFermionsOutput(Multipoint):
    name = "dual_fermions"
    needs_lattice = True
    limits: ClassVar = {
        "dual_box": Limit(
            1e-2, "the dual fermions' box of frequencies is too small", "See dual_fermions/Sigma_numerical_error"
        ),
        "dual_momenta": Limit(2e-2, "the dual fermions' mesh of momenta is too coarse", "Raise dual_fermions.nk"),
        "dual_bath": Limit(
            0.1, "the dual fermions have changed the local G so much that DMFT's bath fits it poorly", "Raise model.T"
        ),
        "dual_causality": Limit(0.0, "Im Sigma(k, nu) is positive beyond its error", _REAL_REMEDY),
        "dual_spectral_integral": Limit(
            5e-2, "Im Sigma(k, nu) does not add up to the Matsubara Sigma(k)", _REAL_REMEDY
        ),
    }

    nk: Annotated[int, Field(ge=4, le=4096)] | None = None
    k: Momenta | None = None
    points: Annotated[int, Field(ge=2, le=10**5)] | None = None
    nu: RealGrid | None = None
    max_iterations: Annotated[int, Field(ge=1, le=10**4)] = 100

    def completed(self, settings: Input) -> Self:
        settings.require_no_order(self.name)
        if settings.model.orbital_count > 1 or settings.model.has_core_hole:
            raise InputError(
                "[dual_fermions] takes one orbital, and no core hole. Remove the table, or change [model]."
            )
        if settings.lattice and settings.lattice.kind in ("bethe", "dos"):
            raise InputError(
                f'[dual_fermions] needs momenta, which lattice.kind = "{settings.lattice.kind}" lacks. Change it.'
            )
        if settings.vertex.estimator == "none":
            raise InputError('[dual_fermions] needs a vertex, but vertex.estimator is "none". Change one of them.')
        if self.nk and self.nk % 2:
            raise InputError(f"dual_fermions.nk must be even, but is {self.nk}. Change it.")
        if self.nu is None:
            self.forbid(self.name, {"broadening", "sigma", "b", "gamma"}, "without dual_fermions.nu")
            return self
        return super().completed(settings)

    def needs(self, settings: Input) -> Needs:
        if self.nu is None:
            return Needs(vertex=True, converged_bath=True)
        return self.real_needs(inf, LADDER_LAMBDAS, vertex=True)

    def resolved(self, calculation: Calculation) -> Self:
        bands = calculation.history and calculation.history.embedding.lattice.bands
        return self.with_defaults(nk=_POINTS[len(bands.spread)]) if bands else self

    def _mesh(self, setup: Setup) -> Mesh:
        bands = setup.history.embedding.lattice.bands
        assert bands is not None and self.nk is not None
        return Mesh(bands, self.nk)

    def _momenta(self, setup: Setup) -> Real:
        return momenta(setup.history.embedding.lattice, self.k, self.points, "dual_fermions.k")

    def requests(self, setup: Setup) -> Requests:
        if not setup.model.spin_symmetric:
            raise InputError("[dual_fermions] needs the full spin symmetry. Remove it, or what tells the spins apart.")
        if self.nu is not None and not setup.model.interacts:
            raise InputError("dual_fermions.nu needs an interaction, without which no line has a width. Remove it.")
        setup.history.embedding.lattice.require_time_reversal("[dual_fermions]")
        self._momenta(setup)  # which refuses bad ones
        return dual.requests(setup.model)

    def costs(self, setup: Setup) -> Iterator[Cost]:
        embedding, mesh, keys = setup.history.embedding, self._mesh(setup), "dual_fermions.nk and model.T"
        sites = float(mesh.points) ** len(mesh.shape)
        wedge, (*_, usual, _, largest) = sites / len(mesh.symmetries), box_sizes(setup.temperature, embedding.scale)
        vertex = vertex_cost.of_ladder(setup, keys, 2 * usual, usual, real=False)
        # A ladder of n frequencies takes 11 n^3 operations, and small matrices get a fifth of the dgemm rate.
        operations = vertex.operations + _ITERATIONS * 2 * wedge * 5 * 11 * (2 * usual) ** 4 / 4
        memory = vertex.memory + 16 * (2 * (2 * largest) ** 3 / 3 + 6 * AT_ONCE + 2 * sites * largest * (largest + 8))
        stored = 24.0 * len(self._momenta(setup)) * len(_indices(setup))
        yield vertex._replace(operations=operations, memory=memory, stored=stored + 24 * sites)
        if self.nu is not None:
            axes, count = Axes.of(setup.temperature, embedding.scale, 0.01, 1.0), len(grid_points(self.nu))
            planes, nodes = len(axes.omega), len(axes.rules[-1].nodes)
            vertex = vertex_cost.of_ladder(
                setup, "dual_fermions.nk, dual_fermions.nu and model.T", planes, nodes, real=True
            )
            operations = vertex.operations + 6 * planes * 2 * wedge * 2 * 11 * (4 * nodes) ** 3 + 20 * TimeFit.second
            stored = 16.0 * count * (sites + 3 * len(self._momenta(setup)))
            memory = 16 * (3 * planes * 32 * nodes**2 + 40 * nodes * sites + (300 * nodes + 2000 * planes) * wedge)
            yield vertex._replace(operations=operations, memory=vertex.memory + memory + 3 * stored, stored=stored)

    def write(self, context: Context) -> None:
        history, errors = context.history, context.errors
        site = LocalProblem(history.embedding, history.field.mu, context.propagator(), context.components)
        rate = ladder_rate(errors, history.error) if errors else None
        solver = DualFermions(site, self._mesh(context), context.input.target or 0.01, self.max_iterations, rate)
        k = self._momenta(context)
        context.out.put("dual_fermions/k", k, "k, direction")
        _write_matsubara(context, solver, k)
        _write_pairing(context, solver)
        advance = scaled(context.advance, 1 / context.library.comm.size)
        advance(1.0 if self.nu is None else 0.1)
        if self.nu is not None:
            vertex = RealVertex(context.spectra, context.components, "keldysh", self, in_ladder=True)
            _write_retarded(context, RealDualFermions(solver, vertex, scaled(advance, 0.9)), grid_points(self.nu), k)

    def warnings(self, context: Context) -> Iterator[str]:
        if not (change := context.checks["dual_change"]) <= 1:
            yield (
                f"the dual fermions have not converged (checks/dual_change = {change:.2g}, above 1), so do not use "
                "them. Raise dual_fermions.max_iterations, or model.T."
            )
        yield from advice.of_resolution(
            context,
            "dual_resolution",
            "the retarded Sigma(k)",
            "dual_fermions/Sigma_retarded_error",
            advice.OVER_LARGEST,
        )

    @classmethod
    def summary(cls, result: Result) -> Iterator[str]:
        found = result["dual_fermions"]
        n = np.abs(found["n"] + 0.5 - 0.1).argmin()
        place = np.abs(found["Sigma"][n].imag).argmax()
        error = plus_minus(found["Sigma_error"][n, place] if "Sigma_error" in found else None)
        where = f"n = {found['n'][n]}, k = {listed(found['k'][place])}"
        yield f"Dual fermions: Im Sigma is strongest at {where}: {found['Sigma'][n, place].imag:.5g}{error}"
        names = ["eigenvalue", *(f"pairing/{kind}" for kind in _KINDS if f"pairing/{kind}" in found)]
        yield "Dual fermions: " + ", ".join(f"{x} = {found[x]:.4g}{plus_minus(found.get(f'{x}_error'))}" for x in names)


def _indices(setup: Setup) -> Array:
    return fermionic_indices(setup.input.needs.fermionic or FERMIONIC_DEFAULT)


def _put(context: Context, name: str, values: Array, error: Real, axes: str = "") -> None:
    context.out.put(f"dual_fermions/{name}", values, axes)
    if context.errors:
        context.out.put(f"dual_fermions/{name}_error", error, axes)


def _write_matsubara(context: Context, solver: DualFermions, k: Real) -> None:
    solution, rivals, site, n, checks = solver.solution, solver.rivals, solver.site, _indices(context), context.checks
    ladder = solution.ladder
    context.out.put("dual_fermions/n", n, "n")
    context.out.put("dual_fermions/box", ladder.box.size)
    context.out.put("dual_fermions/iterations", sum(one.iterations for one in solver.boxes))
    added, error = solver.with_error(lambda x: solver.correction(x, n, k))
    of_impurity = context.errors.of_sigma(2 * n + 1)[:, :1, 0] if context.errors else 0.0
    error = np.hypot(np.hypot(error, of_impurity), solution.change * solver.unit / (1 + np.abs(n + 0.5)[:, None]))
    if context.errors:
        context.out.put("dual_fermions/Sigma_numerical_error", error, "n, k")
        error = np.hypot(error, LadderFit.omitted * solver.modest.omitted(n, solver.safe_point)[:, None])
    _put(context, "Sigma", site.sigma(2 * n + 1)[:, None] + added, error, "n, k")
    filling = site.embedding.filling(site.mu, np.repeat(site.sigma(site.embedding.multiples)[:, None], 2, axis=1))
    mu, error = solver.with_error(lambda x: site.mu + x.shift)
    _put(context, "mu", mu, np.hypot(error, np.max(of_impurity) if ladder.keeps_filling else 0.0))
    _put(context, "filling", *solver.with_error(lambda x: filling + x.added_filling))
    _put(context, "eigenvalue", *solver.with_error(lambda x: x.eigenvalue))
    of_dmft = ladder.leading_eigenvalue(ladder.bare(0.0))
    _put(context, "dmft_eigenvalue", np.asarray(of_dmft), np.asarray(abs(of_dmft) * (solver.rate or 0.0)))
    checks["dual_change"] = max(one.change for one in (solution, *(rival for rival, _ in rivals))) / solver.tolerance
    checks["dual_box"] = solver.difference(*solver.boxes[-2:])
    checks["dual_bath"] = float(np.abs(ladder.mesh.mean(solution.propagator) / ladder.box.g).max())
    if rivals:
        checks["dual_momenta"] = solver.difference(solver.fewer_momenta, solver.modest)


def _write_pairing(context: Context, solver: DualFermions) -> None:
    pairing = cache(solver.pairing)

    def eigenvalue(solution: DualSolution, kind: str) -> float:
        return pairing(solution)[kind].eigenvalue

    for kind in filter(pairing(solver.solution).__contains__, _KINDS):
        _put(context, f"pairing/{kind}", *solver.with_error(partial(eigenvalue, kind=kind)))
        context.out.put(f"dual_fermions/gap/{kind}", pairing(solver.solution)[kind].gap, _mesh_axes(solver.mesh))


def _mesh_axes(mesh: Mesh) -> str:
    return ", ".join(f"k_{'xyz'[axis]}" for axis in mesh.band.spread)


def _write_retarded(context: Context, solver: RealDualFermions, nu: Real, k: Real) -> None:
    mesh, checks = solver.matsubara.mesh, context.checks
    context.out.put("dual_fermions/nu", nu, "nu")
    sigma, imag_error, real_error = solver.self_energy(nu, k)
    _put(context, "Sigma_retarded", sigma, np.hypot(imag_error, real_error) / np.sqrt(2), "nu, k")
    _put(context, "A_k", *solver.spectrum(nu, k), "nu, k")
    everywhere = mesh.whole(solver.self_energy(nu, mesh.vectors)[0])
    context.out.put("dual_fermions/mesh/Sigma_retarded", everywhere, f"nu, {_mesh_axes(mesh)}")
    if len(mesh.shape) > 1:
        side, plane = plane_of_momenta(mesh.band, _SURFACE_POINTS)
        a, error = (x.reshape(len(side), -1) for x in solver.spectrum(np.zeros(1), plane))
        context.out.put("dual_fermions/k_1", side, "k_1")
        context.out.put("dual_fermions/k_2", side, "k_2")
        _put(context, "fermi_surface", a, error, "k_1, k_2")
    whole, whole_error, _ = solver.self_energy(solver.nu, mesh.vectors)
    largest = np.abs(whole.imag).max()
    checks["dual_change"] = max(checks["dual_change"], solver.solution.change / solver.tolerance)
    checks["dual_causality"] = max(float((whole.imag - whole_error).max() / largest), 0.0)
    checks["dual_spectral_integral"] = solver.misses[0]
    if context.errors:
        context.check_worst("dual_resolution", imag_error.max(axis=1) / largest, nu)


@DualFermionsOutput.picture("dual_fermions/Sigma")
def dual_fermions(result: Result) -> Figure:
    """Sigma at the frequency nearest to zero, and the leading gap function."""
    found, (figure, (axes,)) = result["dual_fermions"], drawing.panels(1, 3, "Dual fermions", (4.4, 3.4))
    n, x = np.abs(found["n"] + 0.5 - 0.1).argmin(), distances(found["k"])
    for panel, (part, values) in zip(axes, drawing.parts(found["Sigma"][n]).items(), strict=False):
        errors = {part: found["Sigma_error"][n]} if "Sigma_error" in found else {}
        drawing.curves(panel, x, {part: values}, ("k", f"{part} Σ(k) at n = {found['n'][n]}"), False, errors)
        name_corners(panel, found["k"])
    gap = found["gap/singlet"][()]
    gap = gap.reshape(len(gap), 1) if gap.ndim == 1 else gap[(..., *[0] * (gap.ndim - 2))]
    k_1, k_2 = map(np.fft.fftfreq, gap.shape)
    mesh = drawing.colour_map(axes[2], k_1, k_2, gap, drawing.signed_scale(gap), ("k₁ / 2π", "k₂ / 2π"), linear=True)
    drawing.colour_bar(figure, mesh, axes[2])
    axes[2].set_title(f"leading singlet gap, λ = {found['pairing/singlet']:.3g}")
    return figure


@DualFermionsOutput.picture("dual_fermions/A_k")
def dual_fermions_spectrum(result: Result) -> Figure:
    """A(k, nu) along the momenta, at those where it crosses the Fermi level, and at nu = 0."""
    found = result["dual_fermions"]
    figure, (axes,) = drawing.panels(1, 3 if "fermi_surface" in found else 2, "Spectrum of dual fermions", (4.6, 3.6))
    nu, k, a = found["nu"], found["k"], found["A_k"]
    path_map(figure, axes[0], distances(k), nu, a, ("k", NU, f"A(k, {NU})"))
    name_corners(axes[0], k)
    at_zero = np.pad(a[np.abs(nu).argmin()], 1)
    peaks = (
        np.flatnonzero((at_zero[1:-1] >= at_zero[:-2]) & (at_zero[1:-1] > at_zero[2:]))
        if len(k) > _CUTS
        else range(len(k))
    )
    places = {f"k = {listed(k[i].round(3))}": i for i in sorted(peaks, key=lambda i: -at_zero[i + 1])[:_CUTS]}
    errors = {label: found["A_k_error"][:, i] for label, i in places.items() if "A_k_error" in found}
    drawing.curves(axes[1], nu, {label: a[:, i] for label, i in places.items()}, (NU, "A"), False, errors)
    if "fermi_surface" in found:
        path_map(
            figure, axes[2], found["k_1"], found["k_2"], found["fermi_surface"].T, ("k₁ / 2π", "k₂ / 2π", "A(k, 0)")
        )
    return figure
