"""The order in which the bath's sites join the impurity: largest energy scale first."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcnrg.bath.chain import Chain

_WAITS_BELOW = 0.25  # of the largest scale that any flavour has left


@dataclass(frozen=True)
class Step:
    """What one shell adds. `sites[f]` is flavour f's (energy, hopping), or None if that flavour gets no site.

    `scale` is the largest hopping from this step on. `rise` is its ratio to the hopping before, if that is smaller.
    """

    sites: tuple[tuple[float, float] | None, ...]
    scale: float
    rise: float


def steps(chains: Sequence[Chain]) -> list[Step]:
    """A flavour waits while another has much larger scales left, and ends at its first vanishing hopping.

    Its sites would otherwise multiply the low-lying states, and push out those that the other flavour needs.
    """
    queues = [_coupled_sites(chain) for chain in chains]
    added: list[tuple[tuple[float, float] | None, ...]] = []
    while any(queues):
        left = [np.abs(queue).max(initial=0.0) for queue in queues]
        due = [scale >= _WAITS_BELOW * max(left) or not added for scale in left]
        added.append(tuple(queue.pop(0) if queue and now else None for queue, now in zip(queues, due, strict=True)))
    hoppings = [max(abs(site[1]) for site in sites if site) for sites in added]
    # The first hopping is the impurity's coupling, which is no scale of the bath.
    rises = [max(1.0, max(hoppings[n:]) / hoppings[n - 1]) if n > 1 else 1.0 for n in range(len(added))]
    return [Step(sites, max(hoppings[n:]), rises[n]) for n, sites in enumerate(added)]


def _coupled_sites(chain: Chain) -> list[tuple[float, float]]:
    length = int(np.argmin(np.append(chain.hoppings, 0.0) != 0))
    return list(zip(chain.energies[:length].tolist(), chain.hoppings[:length].tolist(), strict=True))
