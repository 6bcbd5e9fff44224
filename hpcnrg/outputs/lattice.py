"""The groups dmft/ and lattice/, but for the susceptibilities."""

from collections.abc import Iterator
from typing import ClassVar, Self

import numpy as np

from hpcnrg.accuracy import local_spectrum
from hpcnrg.accuracy.filling import mu_and_filling_errors
from hpcnrg.arrays import Array, Complex, Real, diagonal
from hpcnrg.constants import TimeFit
from hpcnrg.dmft.history import History
from hpcnrg.errors import InputError
from hpcnrg.lattice.elements import Symmetric
from hpcnrg.lattice.lattice import Lattice, energy_range
from hpcnrg.lattice.momenta import distances, momenta
from hpcnrg.lattice.order import at_momenta
from hpcnrg.post import Automatic, Context, Cost, Input, Limit, Setup, advice, drawing
from hpcnrg.post.drawing import NU, Figure
from hpcnrg.post.output import plus_minus
from hpcnrg.post.plots import name_corners, path_map
from hpcnrg.store import Result

_PATH_POINTS = 201
_AGAINST_MISMATCH = 'Use nrg.discretization = "fitted", or raise {keep} and nrg.nz, with a new --out'
_MEASURABLE = 20.0  # times the change that remains: a polarization whose gain is no noise
_ANOTHER_SOLUTION = 0.1  # of checks/self_consistency
_NEAR_FERMI_LEVEL = 10.0  # times T. No table asks for these spectra, so only this part of them can give a warning


class LatticeOutput(Automatic):
    name = "lattice"
    limits: ClassVar = {
        "self_consistency": Limit(
            2e-2, "the impurity's G is not the lattice's", "Raise {keep} and nrg.nz, with a new --out"
        ),
        "occupation": Limit(
            2e-2, "the impurity does not hold as many electrons as a site of the lattice", _AGAINST_MISMATCH
        ),
        "local_momenta": Limit(1e-2, "the sum over k in the local G has not converged", advice.MORE_MOMENTA),
    }

    @classmethod
    def of(cls, settings: Input) -> Self | None:
        return cls() if settings.lattice else None

    def costs(self, setup: Setup) -> Iterator[Cost]:
        yield Cost(operations=2 * TimeFit.second)

    def write(self, context: Context) -> None:
        history, out = context.history, context.out
        embedding, mu = history.embedding, history.field.mu
        out.put("dmft/change", [one.change for one in history.iterations], "iteration")
        out.put("dmft/mu", [one.tried.mu for one in history.iterations], "iteration")
        out.put("dmft/filling", [one.filling for one in history.iterations], "iteration")
        out.put("dmft/iterations", len(history.iterations))
        solution = context.propagator().matsubara(embedding.multiples)
        sigma, impurity = embedding.elements.of(solution.sigma), embedding.elements.of(solution.g)
        out.put("lattice/mu", mu)
        out.put("lattice/filling", filling := embedding.filling(mu, sigma))
        electrons = sum(context.library.means(d.T @ d).mean() for d in context.model.local.annihilators)
        context.checks["occupation"] = float(abs(electrons - filling) / max(filling, 1e-3))
        out.put_orbitals("lattice/levels", shifts := embedding.shifts(mu), "", shifts.ndim)
        local = embedding.local_matsubara(embedding.multiples, mu, sigma)
        context.checks["dmft_change"] = history.iterations[-1].change
        context.checks["self_consistency"] = float(np.abs(local - impurity).max() / np.abs(local).max())
        if history.identity and context.checks["self_consistency"] > _ANOTHER_SOLUTION:
            raise InputError(
                "the DMFT loop that was done again has not found the bath of this folder's PSFs. Delete its folder "
                "dmft/, and run again with the dmft.start that the lost loop had. Or choose another --out."
            )
        if embedding.lattice.bands:
            coarser = embedding.rival.local_matsubara(embedding.multiples[:1], mu, sigma[:1])
            sizes = embedding.elements.scales(np.abs(local[:1]))
            context.checks["local_momenta"] = float(np.max(np.abs(coarser - local[:1]) / sizes))
        if context.errors:
            of_mu, of_filling = mu_and_filling_errors(history, context.errors, sigma)
            out.put("lattice/mu_error", of_mu)
            out.put("lattice/filling_error", of_filling)
        if embedding.ordering is not None:
            _write_order(context, history, sigma)
        if bands := embedding.lattice.bands:
            out.put("lattice/hoppings/vectors", bands.vectors, "R, direction")
            out.put("lattice/hoppings/matrices", bands.matrices, "R, row, column")
        if context.errors and history.converged:
            context.checks["dmft_sigma_error"] = history.error
        _write_spectra(context, history)

    def warnings(self, context: Context) -> Iterator[str]:
        history, change = context.history, context.history.iterations[-1].change
        tolerance = (context.input.dmft and context.input.dmft.tolerance) or 0.0
        yield from history.embedding.lattice.warnings
        if not history.converged:
            yield (
                f"DMFT has not converged in {len(history.iterations)} iterations (checks/dmft_change = {change:.2g}, "
                f"for a tolerance of {tolerance:g}), so this result has no vertex. The loop is stored: raise "
                "dmft.max_iterations or dmft.tolerance, and run again."
            )
        elif change > tolerance:
            yield (
                f"this folder's DMFT loop ended at a change of {change:.2g}, above dmft.tolerance. "
                "Name it as dmft.start, with a new --out."
            )
        yield from advice.of_side_error(context, "dmft_sigma_error", "Sigma in the DMFT loop")
        yield from advice.of_resolution(context, "lattice_resolution", "the lattice's Im Sigma", "lattice/Sigma_error")

    @classmethod
    def summary(cls, result: Result) -> Iterator[str]:
        found = result["lattice"]
        names = (name for name in ("mu", "filling", "magnetization") if name in found)
        values = (f"{x} = {found[x]:.6g}{plus_minus(found.get(f'{x}_error') or None)}" for x in names)
        yield f"Lattice: {', '.join(values)}"
        if "Sigma_error" in found:  # of the first orbital and spin
            nu = found["nu"]
            sigma, error = (found[f"{x}/up"][()].reshape(len(nu), -1)[:, 0] for x in ("Sigma", "Sigma_error"))
            zero, worst = np.abs(nu).argmin(), error.argmax()
            values = (f"{sigma[i].imag:.4g}{plus_minus(error[i])} at nu = {nu[i]:.3g}" for i in (zero, worst))
            yield f"Lattice Im Sigma: {', and least certain '.join(values)}"


def _write_order(context: Context, history: History, sigma: Complex) -> None:
    embedding, mu = history.embedding, history.field.mu
    moment = abs(embedding.magnetization(mu, sigma))
    context.out.put("lattice/ordering_vector", embedding.ordering, "direction")
    context.out.put("lattice/magnetization", moment)
    if context.errors:
        # m^2 is linear in the loop's gain, which has the relative error of Sigma. A gain well below 1 leaves no m.
        gain = min(history.gain(_MEASURABLE * history.remaining), 1.0)
        doubt = max(context.errors.sigma.error - (1 - gain), 0.0)
        of_sigma = np.sqrt(moment**2 + len(embedding.lattice.levels) ** 2 * doubt) - moment
        of_loop = history.remaining * _by_polarization(history, moment) if doubt else moment
        of_sums = abs(embedding.rival.magnetization(mu, sigma)) - moment
        context.out.put("lattice/magnetization_error", np.linalg.norm([of_sigma, of_loop, of_sums]))


def _by_polarization(history: History, moment: float) -> float:
    """The moment that goes with a change of the bath."""
    return 2 * moment / max(float(np.abs(history.embedding.polarization(history.iterations[-1].tried)).max()), 1e-300)


def _write_spectra(context: Context, history: History) -> None:
    """From the last iteration, whose settings suit real frequencies. A loop that lacks them takes the final PSFs."""
    embedding, lattice, out = history.embedding, history.embedding.lattice, context.out
    omega, mu, elements = embedding.omega, history.iterations[-1].tried.mu, embedding.elements

    def put(name: str, matrices: Array) -> None:
        if isinstance(elements, Symmetric):
            out.put_matrix(f"lattice/{name}", matrices, "nu")
        else:
            out.put_vector(f"lattice/{name}", diagonal(matrices), "nu")

    sigma = history.sharp or context.spectra.self_energy(omega)
    spectrum = local_spectrum(embedding, mu if history.sharp else history.field.mu, omega, sigma)
    if history.broadened:
        damped = elements.causal(history.sigma) - 1e-3j * embedding.temperature * elements.unit
        g = embedding.local_retarded(omega, mu, damped)
        spectrum = spectrum.judging(elements.matrices(g), elements.matrices(history.sigma))
    sigma = spectrum.sigma
    out.put("lattice/nu", omega, "nu")
    put("Sigma", sigma.values)
    put("A", spectrum.a)
    if context.errors:
        put("A_error", spectrum.a_error)
        put("Sigma_error", sigma.imag_error)
        put("Sigma_real_error", sigma.real_error)
        near = np.abs(omega) <= _NEAR_FERMI_LEVEL * embedding.temperature
        context.check_worst("lattice_resolution", context.spectra.relative_errors(omega, spectrum)[near], omega[near])
    zeta = embedding.zeta(omega + 1e-3j * embedding.temperature, mu, elements.causal(elements.of(sigma.values)))
    path, here, there = _path(lattice, embedding.ordering)
    context.out.put("lattice/k", path, "k, direction")
    zeta = zeta + 0.5j * np.outer(np.gradient(omega), elements.unit)  # or a sharp band would fall between the points
    out.put_vector("lattice/A_k", -at_momenta(here, there, zeta).imag / np.pi, "nu, k")


def _path(lattice: Lattice, ordering: Real | None) -> tuple[Real, Complex, Complex | None]:
    """Momenta, H(k), and with order H(k + Q). Without bands, the energy stands for the momentum."""
    if lattice.bands:
        path = momenta(lattice, None, _PATH_POINTS)
        return path, lattice.bands.at(path), None if ordering is None else lattice.bands.at(path + ordering)
    energies = np.linspace(*energy_range(lattice.densities[0]), _PATH_POINTS)
    matrices = np.multiply.outer(energies, np.eye(len(lattice.levels), dtype=complex))
    return energies[:, None], matrices, None if ordering is None else -matrices


@LatticeOutput.picture("dmft")
def dmft(result: Result) -> Figure:
    loop, (figure, (axes,)) = result["dmft"], drawing.panels(1, 3, "DMFT")
    for panel, name in zip(axes, ("change", "filling", "mu"), strict=True):
        values = np.round(loop[name], 12)
        drawing.curves(panel, 1 + np.arange(len(values)), {name: values}, ("iteration", name), log=False)
        drawing.whole_ticks(panel)
    axes[0].axhline(result.input["dmft"]["tolerance"], color="grey", linestyle=":")
    axes[0].set_yscale("log")
    return figure


@LatticeOutput.picture("lattice/A_k")
def lattice_spectrum(result: Result) -> Figure:
    """A(k, nu) summed over orbitals and spins, the local A, and Im Sigma."""
    found, (figure, (axes,)) = result["lattice"], drawing.panels(1, 3, "Lattice spectral function", (5.0, 3.8))
    nu, path, has_momenta = found["nu"], found["k"], result.input["lattice"]["kind"] not in ("bethe", "dos")
    total = np.sum([values[()].reshape(len(nu), len(path), -1) for values in found["A_k"].values()], axis=(0, 3))
    x, name = (distances(path), "k") if has_momenta else (path[:, 0], "ε")
    path_map(figure, axes[0], x, nu, total, (name, NU, f"A({name}, {NU})"))
    if has_momenta:
        name_corners(axes[0], path)
    functions = drawing.one_particle_curves(result, "lattice")
    for panel, label in zip(axes[1:], ("A", "Im Σ"), strict=True):
        drawing.curves(panel, nu, functions[label][0], (NU, f"{label}({NU})"), False, functions[label][1])
    return figure
