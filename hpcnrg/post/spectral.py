"""The groups spectral/, xas/ and rixs/."""

import numpy as np

from hpcnrg.calculation import Setup
from hpcnrg.config.schema import grid_points
from hpcnrg.correlators.broadening import LogGaussian
from hpcnrg.correlators.evaluate import four_point_psf
from hpcnrg.post.context import Context, Requests, spin_name
from hpcnrg.spectra import response, xray


def requests(setup: Setup) -> Requests:
    emitters = setup.model.emitters
    for operator in response.densities(setup.model.annihilators).values() if setup.input.spectral else ():
        yield from response.susceptibility_requests(operator)
    if setup.input.xas:
        yield from (xray.absorption_operators(emitters[s]) for s in setup.spins)
    if setup.input.rixs:
        yield from (xray.scattering_operators(emitters[s], emitters[t]) for s, t in setup.spin_pairs)


def write_spectral(context: Context) -> None:
    table, out, grid = context.setup.input.spectral, context.out, context.library.fine_grid
    assert table is not None and table.sigma is not None and table.gamma is not None
    omega, broadening = grid_points(table.omega), LogGaussian(table.sigma, table.gamma)
    out.put("spectral/omega", omega, "omega")
    context.check_resolution("spectral", broadening, grid, np.abs(omega).max())
    position = np.linspace(-1, 1, 2 * grid.above + 1) * (grid.step * grid.above + 3 * table.sigma)
    everywhere = grid.temperature * np.sinh(position)
    weights, gains = [], []
    for spin in context.setup.spins:
        propagator = context.propagator(spin, real_axis=True)
        solution = propagator.retarded(omega, broadening)
        for name, values in (("A", -solution.g.imag / np.pi), ("G", solution.g), ("Sigma", solution.sigma)):
            out.put(f"spectral/{name}/{spin_name(spin)}", values, "omega")
        whole = propagator.retarded(everywhere, broadening).g
        weights.append(np.trapezoid(-whole.imag / np.pi * grid.temperature * np.cosh(position), position))
        gains.append((solution.sigma.imag * np.abs(solution.g)).max())
    context.checks["spectral_weight_error"] = float(np.abs(np.array(weights) - 1).max())
    context.checks["positive_im_sigma"] = max(0.0, *gains)
    for name, operator in response.densities(context.setup.model.annihilators).items():
        chi = response.retarded_susceptibility(context.library, operator, omega, broadening, context.setup.bath.relaxes)
        out.put(f"spectral/chi/{name}", chi, "omega")


def write_xas(context: Context) -> None:
    setup, library, table = context.setup, context.library, context.setup.input.xas
    assert table is not None
    omega = grid_points(table.omega_in)
    broadening = xray.lifetime_broadening(table.Gamma_p, table.b or 0.0, setup.input.temperature)
    error = context.check_spectrum("xas", broadening, library.fine_grid, np.abs(omega).max())
    if context.errors:
        context.checks["xas_error"] = error
    context.out.put("xas/omega_in", omega, "omega_in")
    context.out.put("xas/threshold", context.threshold)
    for spin in setup.spins:
        psf = library.few_point(xray.absorption_operators(setup.model.emitters[spin]), fine=True).mean(axis=0)
        intensity = xray.absorption(psf, library.fine_grid, omega, broadening)
        context.out.put(f"xas/intensity/{spin_name(spin)}", intensity, "omega_in")


def write_rixs(context: Context) -> None:
    setup, library, out, table = context.setup, context.library, context.out, context.setup.input.rixs
    assert table is not None
    omega_in, omega_loss = grid_points(table.omega_in), grid_points(table.omega_loss)
    broadening = xray.lifetime_broadening(table.Gamma_p, table.b or 0.0, setup.input.temperature)
    incoming = context.check_spectrum("rixs", broadening, library.grid, np.abs(omega_in).max())
    losses = xray.lifetime_broadening(0.0, broadening.sigma, setup.input.temperature)
    outgoing = context.check_spectrum("rixs_loss", losses, library.grid, np.abs(omega_loss).max())
    out.put("rixs/omega_in", omega_in, "omega_in")
    out.put("rixs/omega_loss", omega_loss, "omega_loss")
    out.put("rixs/threshold", context.threshold)
    spectra = {}
    for s, t in setup.spin_pairs:
        psf = four_point_psf(library, xray.scattering_operators(setup.model.emitters[s], setup.model.emitters[t]))
        spectra[spin_name(s, t)], elastic = xray.scattering(psf, library.grid, omega_in, omega_loss, broadening)
        out.put(f"rixs/elastic/{spin_name(s, t)}", elastic, "omega_in")
    largest = np.max(list(spectra.values()), axis=(0, 2))[:, None]
    context.checks["negative_rixs"] = max(
        0.0, *((-i / np.where(largest > 0, largest, np.inf)).max() for i in spectra.values())
    )
    if context.errors:  # the incoming frequency enters twice
        context.checks["rixs_error"] = float(np.linalg.norm([2 * incoming, outgoing, context.checks["negative_rixs"]]))
    for name, intensity in spectra.items():
        out.put(f"rixs/intensity/{name}", intensity, "omega_in, omega_loss")
        out.put(
            f"rixs/normalized/{name}",
            intensity / np.where(largest > 0, largest, np.inf),
            "omega_in, omega_loss",
        )
