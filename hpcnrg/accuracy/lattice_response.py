"""The errors of chi(q) on both axes (docs/accuracy.md). Arrays have axes (channel, omega, q)."""

import numpy as np

from hpcnrg.accuracy.matsubara import Errors
from hpcnrg.accuracy.vertices import RealVertex
from hpcnrg.arrays import Real
from hpcnrg.constants import LadderFit
from hpcnrg.correlators import Advance, scaled
from hpcnrg.ladders.dual import CHANNELS
from hpcnrg.ladders.lattice_response import LatticeResponse, MatsubaraResponse, RetardedResponse
from hpcnrg.lattice.momenta import from_zero

_RIVAL_FINENESS = 0.75  # of its sums over nu and k


def ladder_rate(errors: Errors, of_loop: float) -> float:
    """The relative error of P F. `of_loop` is the error of Sigma in the DMFT loop."""
    return float(np.hypot(errors.vertex.error if errors.vertex else 0.0, LadderFit.of_loop * of_loop))


def matsubara_error(found: MatsubaraResponse, errors: Errors, of_loop: float) -> Real:
    """The ladder magnifies all errors but those of its own sums."""
    rate = ladder_rate(errors, of_loop)
    size = np.maximum(np.abs(found.chi), np.abs(found.bubble))
    distance = np.maximum(1 - np.maximum(found.eigenvalue, 0.0) * (1 + rate), rate + 1e-300)
    return np.linalg.norm([rate * size / distance, found.box_error, found.momentum_error], axis=0)


def retarded(
    solver: LatticeResponse, vertex: RealVertex, omega: Real, static: Real, advance: Advance
) -> tuple[RetardedResponse, Real | None]:
    """Collective. `static` is the Matsubara chi, with axes (channel, q). The last q must be zero."""
    if not (vertex.spectra.errors and vertex.rival):
        return solver.retarded(omega, vertex.formalism, advance, 1.0), None
    with_zero, places = np.unique(np.append(omega, 0.0), return_inverse=True)
    both = solver.retarded(with_zero, vertex.formalism, scaled(advance, 0.6), 1.0)
    found, at_zero = RetardedResponse._make(x[:, places[:-1]] for x in both), both.chi[:, places[-1:]]
    rival = solver.retarded(omega, vertex.rival, scaled(advance, 0.4), _RIVAL_FINENESS)
    local = np.array([vertex.spectra.susceptibility(name, omega).values for name in CHANNELS])[:, :, None]
    size = np.abs(found.chi)

    # The ladder magnifies the errors of its rungs as it magnifies chi.
    of_vertex = vertex.rate * np.maximum(size, np.abs(found.bubble)) * np.maximum(size / np.abs(local), 1.0)
    # What chi lacks of its static value, it is taken to lack in proportion at other frequencies.
    of_static = np.abs(at_zero - static[:, None]) * np.minimum(size / np.abs(at_zero), 1.0) ** 2
    # All that is left at q = 0 is an error, which fades with the distance from there.
    of_conservation = size[..., -1:] * np.exp(-((from_zero(solver.q) / LadderFit.near_zero) ** 2))
    terms = vertex.by_rival * np.abs(found.chi - rival.chi), found.box_error, of_vertex, of_static, of_conservation
    return found, np.linalg.norm(terms, axis=0)
