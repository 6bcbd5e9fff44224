"""The groups model/ and observables/."""

from collections.abc import Iterator

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.constants import MatsubaraFit, RealFit
from hpcnrg.correlators import Matsubara
from hpcnrg.model import SPINS, Model
from hpcnrg.post import Automatic, Context, Requests, Setup
from hpcnrg.post.output import listed, plus_minus
from hpcnrg.spectra import response
from hpcnrg.store import Result, orbital_entries

_MOST_COMPONENTS = 4  # in the summary
_WARMEST = 0.2  # T / T_K
_CURVATURE = 3**0.5 * np.pi**3 / 4  # the Kondo model has chi(T) / chi(0) = 1 - this (T / T_K)^2


class Observables(Automatic):
    name = "observables"

    def wishes(self, setup: Setup) -> Requests:
        """An input without any table for an output is after the scalars, so T_K is worth its PSFs."""
        if _may_be_screened(setup) and all(isinstance(output, Automatic) for output in setup.input.outputs):
            return response.pair_requests(response.densities(setup.model)["spin"])
        return ()

    def write(self, context: Context) -> None:
        _write_model(context)
        out, exchanges = context.out, context.model.flavours.exchanges
        densities = np.mean([summary.local_density for summary in context.summaries], axis=0)
        for group, density in zip(("observables", "observables/one_hole"), densities, strict=False):
            for name, operators in _local_operators(context.model).items():
                means = np.einsum("...ij,ji", operators, density)
                means = np.mean([means[np.ix_(*[images] * means.ndim)] for images in exchanges], axis=0)
                out.put_orbitals(
                    f"{group}/{name}", out.with_gauge(means) if name == "pairing" else means, "", means.ndim
                )
        if context.model.local.spin_only:
            _write_local_spin(context)
        if context.errors:
            _write_errors(context)
        if context.model.local.emitters:
            out.put("observables/threshold", context.threshold)
        sigma = np.diag(context.propagator().matsubara(np.array([1])).sigma[0])
        weights = 1 / (1 - sigma.imag / (np.pi * context.temperature))
        out.put_vector("observables/Z", weights)
        if context.errors:
            out.put_vector("observables/Z_error", context.errors.of_quasiparticle_weight(weights))
        if _may_be_screened(context):
            _write_kondo_temperature(context)

    @classmethod
    def summary(cls, result: Result) -> Iterator[str]:
        found = result["observables"]
        names: tuple[str, ...] = ("n_up", "n_dn", "double_occupancy", "Z/up", "T_K", "one_hole/n_up")
        names += ("S_z", "exchange", "pairing", "singlet_doublet", "josephson_current")
        errors = {x: plus_minus(found.get("Z_error/up" if x == "Z/up" else f"{x}_error")) for x in names}
        yield "Observables: " + ", ".join(f"{x} = {listed(found[x])}{errors[x]}" for x in names if x in found)
        if "lowest_vertex" in found:
            yield _vertex(result)
        if "threshold" in found:
            yield f"Threshold, without eps_p: {found['threshold']:.6g}"


def _write_model(context: Context) -> None:
    flavours = context.model.flavours
    context.out.put("model/spin_symmetric", int(context.model.spin_symmetric))
    context.out.put_matrix("model/levels", context.model.local.levels)
    if flavours.orbitals == 1:
        return
    stored: dict[str, list[list[int]]] = {}
    for legs in sorted(legs for component in context.selected for legs in component.entries):
        stored.setdefault(flavours.spin_name(legs), []).append(list(map(flavours.orbital, legs)))
    for name, orbitals in stored.items():
        context.out.put(f"model/components/{name}", orbitals, "component, leg")


def _write_errors(context: Context) -> None:
    """The rate of Sigma acts on how far a mean is from that at infinite T, unless it is as near to its bound."""
    assert context.errors is not None
    model, errors = context.model, context.errors
    rate = np.hypot(errors.sigma.error, MatsubaraFit.discretization * errors.rates.discretization)
    by_z = np.array([summary.local_density for summary in context.summaries])
    for holes, group in enumerate(("observables", "observables/one_hole")[: by_z.shape[1]]):
        for name, operators in _local_operators(model).items():
            means, hot = (
                np.einsum("...ij,zji->z...", operators, by_z[:, holes]),
                np.einsum("...ii", operators) / by_z.shape[-1],
            )
            mean, bounds = means.mean(axis=0), np.linalg.eigvalsh(operators)[..., [0, -1]]
            size = np.minimum(np.abs(mean - hot), 3 * np.abs(bounds - mean[..., None]).min(axis=-1))
            error = np.hypot(MatsubaraFit.local_mean * rate * size, np.ptp(means, axis=0) / (2 * len(means)))
            context.out.put_orbitals(f"{group}/{name}_error", error, "", error.ndim)


def _write_local_spin(context: Context) -> None:
    """<S_z>, and <S . s> with the local orbital of each band."""
    fock = context.model.local.fock
    for name, operators in (("S_z", fock.moment_z), ("exchange", fock.exchanges())):
        by_z = np.array(list(map(context.library.means, operators)))
        found = {name: by_z.mean(axis=1)}
        if context.errors:
            of_rate = MatsubaraFit.local_mean * context.errors.sigma.error * found[name]
            found[f"{name}_error"] = np.hypot(of_rate, np.ptp(by_z, axis=1) / (2 * by_z.shape[1]))
        for path, values in found.items():
            if name == "S_z":
                context.out.put(f"observables/{path}", values[0])
            else:
                context.out.put_orbitals(f"observables/{path}", values, "", 1)


def _may_be_screened(setup: Setup) -> bool:
    model = setup.model
    return not setup.input.lattice and model.relaxes and model.flavours.spin_flip and model.flavours.spins == 2


def _write_kondo_temperature(context: Context) -> None:
    """If the spin is screened, and some output has asked for the PSFs of its susceptibility."""
    model, library = context.model, context.library
    spin = response.densities(model)["spin"]
    if not library.has(response.pair_requests(spin)):
        return
    chi = response.susceptibilities(library, Matsubara(), spin, np.zeros(1, int)).real.item()
    if chi > 0 and (warmth := 4 * chi * context.temperature) < _WARMEST:
        context.out.put("observables/T_K", 1 / (4 * chi))
        if context.errors:
            rate = np.hypot(context.errors.sigma.error, context.spectra.rate(RealFit.chi_discretization, 1.0))
            context.out.put("observables/T_K_error", (rate + _CURVATURE * warmth**2) / (4 * chi))


def _local_operators(model: Model) -> dict[str, Real]:
    """With one or two orbital axes in front."""
    d = np.array(model.local.electrons).reshape(model.flavours.orbitals, -1, *model.local.matrix.shape)
    n = d.swapaxes(2, 3) @ d
    found = {f"n_{name}": n[:, spin] for spin, name in enumerate(SPINS[: model.flavours.spins])}
    if model.flavours.spins == 2:
        found["double_occupancy"] = n[:, 0] @ n[:, 1]
    if model.local.paired:  # its mean is real
        pair = d[:, 1] @ d[:, 0]
        found["pairing"] = (pair + pair.swapaxes(1, 2)) / 2
    if model.flavours.orbitals > 1:
        z, lowering = (n[:, 0] - n[:, 1]) / 2, d[:, 1].swapaxes(1, 2) @ d[:, 0]
        raising = lowering.swapaxes(1, 2)
        found["spin_correlation"] = z[:, None] @ z + (raising[:, None] @ lowering + lowering[:, None] @ raising) / 2
    return found


def _visible(value: complex) -> complex:
    return value if abs(value.imag) > 1e-4 * abs(value.real) else value.real


def _vertex(result: Result) -> str:
    vertices = result["observables/lowest_vertex"]
    name = max(vertices)  # up_dn, or the spinless up_up
    entries = orbital_entries(result, f"observables/lowest_vertex/{name}")
    values = [f"F_{name}{list(entry) or ''} = {_visible(vertices[name][entry]):.5g}" for entry in entries]
    error = plus_minus(result["observables"].get("lowest_vertex_error"))
    return f"Vertex at omega = 0, nu = -nu' = pi T: {', '.join(values[:_MOST_COMPONENTS])}{error}"
