"""The groups dmft/ and lattice/, but for the susceptibilities."""

import numpy as np

from hpcnrg.accuracy.spectra import local_spectrum
from hpcnrg.arrays import Complex, Real, as_diagonal, causal, diagonal
from hpcnrg.errors import InputError
from hpcnrg.lattice.gap import gap_around_zero
from hpcnrg.lattice.history import History
from hpcnrg.lattice.lattice import Lattice, energy_range, propagators
from hpcnrg.lattice.momenta import momenta
from hpcnrg.post.context import Context

_PATH_POINTS = 201
_ANOTHER_SOLUTION = 0.1  # of checks/self_consistency
_NEAR_FERMI_LEVEL = 10.0  # times T. No table asks for these spectra, so only this part of them can give a warning


def write_lattice(context: Context) -> None:
    history, out = context.calculation.history, context.out
    assert history is not None
    embedding, mu = history.embedding, history.field.mu
    out.put("dmft/change", [one.change for one in history.iterations], "iteration")
    out.put("dmft/mu", [one.tried.mu for one in history.iterations], "iteration")
    out.put("dmft/filling", [one.filling for one in history.iterations], "iteration")
    solution = context.propagator().matsubara(embedding.multiples)
    sigma, impurity = diagonal(solution.sigma), diagonal(solution.g)
    out.put("lattice/mu", mu)
    out.put("lattice/filling", embedding.filling(mu, sigma))
    context.layout.put_orbitals("lattice/levels", embedding.shifts(mu), "", 1)
    local = embedding.local_matsubara(embedding.multiples, mu, sigma)
    context.checks["dmft_change"] = history.iterations[-1].change
    context.checks["self_consistency"] = float(np.abs(local - impurity).max() / np.abs(local).max())
    if history.identity and context.checks["self_consistency"] > _ANOTHER_SOLUTION:
        raise InputError(
            "the DMFT loop that was done again has not found the bath of this folder's PSFs. Delete its folder dmft/, "
            "and run again with the dmft.start that the lost loop had. Or choose another --out."
        )
    if embedding.lattice.bands:
        coarser = embedding.rival.local_matsubara(embedding.multiples[:1], mu, sigma[:1])
        context.checks["local_momenta"] = float(np.abs(coarser / local[:1] - 1).max())
    if context.errors:
        _write_errors(context, history, sigma)
    if context.errors and history.converged:
        context.checks["dmft_sigma_error"] = history.error
    _write_spectra(context, history)


def _write_errors(context: Context, history: History, sigma: Complex) -> None:
    """Of mu if the filling is given, and else of the filling."""
    assert context.errors is not None
    embedding, mu = history.embedding, history.field.mu
    wanted, filling = embedding.table.filling, embedding.filling(mu, sigma)
    of_sums = max(abs(embedding.rival.filling(mu, sigma) - filling), (embedding.lattice.goal or 0.0) / 50)
    if gap := gap_around_zero(embedding.omega, history.field.baths, embedding.temperature):
        of_mu, of_filling = gap.uncertainty, filling - round(filling)
    else:  # mu - Sigma places the Fermi surface
        step = embedding.temperature + 1e-2 * embedding.lattice.half_bandwidth
        slope = max(abs(embedding.filling(mu + step, sigma) - filling) / step, of_sums / embedding.scale, 1e-300)
        of_sigma = context.errors.of_sigma(np.array([1])).max()
        of_mu, of_filling = np.hypot(of_sigma, of_sums / slope), filling - wanted if wanted else slope * of_sigma
    context.out.put("lattice/mu_error", of_mu if wanted else 0.0)
    context.out.put("lattice/filling_error", np.hypot(of_sums, of_filling))


def _write_spectra(context: Context, history: History) -> None:
    """From the last iteration, whose settings suit real frequencies. A loop that lacks them takes the final PSFs."""
    embedding, lattice, layout = history.embedding, history.embedding.lattice, context.layout
    omega, mu = embedding.omega, history.iterations[-1].tried.mu
    sigma = history.sharp or context.spectra.self_energy(omega)
    spectrum = local_spectrum(embedding, mu if history.sharp else history.field.mu, omega, sigma)
    if history.broadened:
        damped = causal(history.sigma) - 1e-3j * embedding.temperature
        spectrum = spectrum.judging(
            as_diagonal(embedding.local_retarded(omega, mu, damped)), as_diagonal(history.sigma)
        )
    sigma, a = spectrum.sigma, diagonal(spectrum.a)
    context.out.put("lattice/nu", omega, "nu")
    layout.put_vector("lattice/Sigma", diagonal(sigma.values), "nu")
    layout.put_vector("lattice/A", a, "nu")
    if context.errors:
        layout.put_vector("lattice/A_error", diagonal(spectrum.a_error), "nu")
        layout.put_vector("lattice/Sigma_error", diagonal(sigma.imag_error), "nu")
        layout.put_vector("lattice/Sigma_real_error", diagonal(sigma.real_error), "nu")
        near = np.abs(omega) <= _NEAR_FERMI_LEVEL * embedding.temperature
        context.check_worst("lattice_resolution", context.spectra.relative_errors(omega, spectrum)[near], omega[near])
    zeta = embedding.zeta(omega + 1e-3j * embedding.temperature, mu, causal(diagonal(sigma.values)))
    path, matrices = _path(lattice)
    context.out.put("lattice/k", path, "k, direction")
    zeta = zeta + 0.5j * np.gradient(omega)[:, None]  # or a sharp band would fall between the points
    g = np.stack([[np.einsum("kaa->ka", propagators(matrices, x)) for x in zeta[:, s::2]] for s in (0, 1)], axis=-1)
    layout.put_vector("lattice/A_k", -g.reshape(len(omega), len(path), -1).imag / np.pi, "nu, k")


def _path(lattice: Lattice) -> tuple[Real, Complex]:
    """Momenta and H(k). Without bands, the energy stands for the momentum."""
    if lattice.bands:
        path = momenta(lattice, None, _PATH_POINTS)
        return path, lattice.bands.at(path)
    energies = np.linspace(*energy_range(lattice.densities[0]), _PATH_POINTS)
    return energies[:, None], np.multiply.outer(energies, np.eye(len(lattice.levels), dtype=complex))
