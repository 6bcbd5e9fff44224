"""What a dot lets through between two normal leads, in e^2/h, where G alone tells it (docs/transport.md).

If both leads have the same matrix up to a factor, with the shares x and 1 - x of their sum Delta, then

    phi = 4 x (1 - x) tr (Delta pi A)              Meir and Wingreen, Phys. Rev. Lett. 68, 2512 (1992)

Without any interaction, any two have Landauer's phi = 4 tr (Delta_1 G Delta_2 G^+). A [bath] counts as two equal leads.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcnrg.arrays import Array, Complex, Real, as_diagonal, kron
from hpcnrg.errors import InputError
from hpcnrg.model import Model
from hpcnrg.model.baths import Lead
from hpcnrg.spectra.propagator import dyson, t_matrix

_IN_PROPORTION = 1e-2  # the error is of second order in this
_WINDOW = 6.0  # times T


@dataclass(frozen=True, eq=False)
class Transmission:
    """`leads` are two, or one that counts as two equal ones, or none for the whole bath."""

    model: Model
    leads: Sequence[Lead]
    is_elastic: bool = False

    @classmethod
    def of(cls, model: Model, between: Sequence[int] | None, temperature: float) -> "Transmission":
        """`between` has the numbers of the leads. The default is the first two normal ones."""
        normal = [lead for lead in model.leads if not lead.gap]
        if len(normal) < min(len(model.leads), 2) or (model.leads and not normal):
            raise InputError(
                "[transport] needs two normal leads. The Andreev current into a superconductor does not follow from G "
                "alone, and that between two is observables/josephson_current. Add a lead, or remove the table."
            )
        chosen = [model.leads[number] for number in between] if between else normal[:2]
        if len(chosen) < 2 or _in_proportion(chosen, temperature):
            return cls(model, chosen)
        if not model.interacts and not model.local.paired:
            return cls(model, chosen, True)
        raise InputError(
            f"[transport]: the conductance between lead[{chosen[0].number}] and lead[{chosen[1].number}] does not "
            "follow from G alone, since their couplings are not in proportion. It would need the vertex. Give both the "
            "same `to`, up to a factor, or remove the table."
        )

    def at(self, z: Array, sigma: Complex) -> Real:
        """z lies just above the real axis."""
        model, g = self.model, dyson(self.model, z, sigma)
        if model.local.spin_only:  # its band is the lead, and -Im G0 = pi rho
            return _trace(-dyson(model, z, 0 * sigma).imag, -t_matrix(g, sigma).imag)
        if not self.leads:
            return _trace(-model.hybridization_matrices(z).imag, -g.imag)
        g = g[:, : model.flavours.electrons, : model.flavours.electrons]
        first, second = _delta(self.leads[0], z), _delta(self.leads[-1], z)
        if len(self.leads) == 1:
            return _trace(first, -g.imag)
        if self.is_elastic:
            return 4 * _trace(first @ g, second @ g.conj().swapaxes(1, 2)).real
        one, other = np.einsum("nff->n", first), np.einsum("nff->n", second)
        return np.asarray(4 * one * other / np.maximum(one + other, 1e-150) ** 2 * _trace(first + second, -g.imag))


def _trace(left: Array, right: Array) -> Real:
    return np.asarray(np.einsum("nfg,ngf->n", left, right))


def _delta(lead: Lead, z: Complex) -> Real:
    """Axes (z, flavour, flavour)."""
    by_spin = np.transpose([-lead.bath.hybridization(spin, z).imag for spin in (0, 1)])
    return kron(np.outer(lead.amplitudes, lead.amplitudes), as_diagonal(by_spin))


def _in_proportion(leads: Sequence[Lead], temperature: float) -> bool:
    """Within the Fermi window, where the voltage acts."""
    z = temperature * (np.linspace(-_WINDOW, _WINDOW, 25) + 1e-12j)
    first, second = (_delta(lead, z) for lead in leads)
    first, second = (x / (np.linalg.norm(x) or 1.0) for x in (first, second))
    return bool(
        np.abs(first - second).max() <= _IN_PROPORTION * np.abs(first).max() or not (first.any() and second.any())
    )
