"""The errors of a lattice's chemical potential and filling."""

import numpy as np

from hpcnrg.accuracy.matsubara import Errors
from hpcnrg.arrays import Complex
from hpcnrg.dmft.history import History


def mu_and_filling_errors(history: History, errors: Errors, sigma: Complex) -> tuple[float, float]:
    """A mu that is given has none."""
    embedding, mu = history.embedding, history.field.mu
    wanted, filling = embedding.table.filling, embedding.filling(mu, sigma)
    of_sums = max(abs(embedding.rival.filling(mu, sigma) - filling), (embedding.lattice.goal or 0.0) / 50)
    if gap := embedding.gap(history.field.baths):
        of_mu, of_filling = gap.uncertainty, filling - round(filling)
    else:  # mu - Sigma places the Fermi surface
        step = embedding.temperature + 1e-2 * embedding.lattice.half_bandwidth
        slope = max(abs(embedding.filling(mu + step, sigma) - filling) / step, of_sums / embedding.scale, 1e-300)
        of_sigma = errors.of_sigma(np.array([1])).max()
        of_mu, of_filling = np.hypot(of_sigma, of_sums / slope), filling - wanted if wanted else slope * of_sigma
    return float(of_mu) if wanted else 0.0, float(np.hypot(of_sums, of_filling))
