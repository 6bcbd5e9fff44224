"""The order in which the bath's sites join the impurity: largest energy scale first."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcnrg.bath.chain import Chain

_WAITS_BELOW = 0.25  # of the largest scale that any channel has left


class Addition(NamedTuple):
    """What one shell adds. `sites[c]` is channel c's (energy, hopping), or None if that channel gets no site.

    `scale` is the largest hopping from this addition on. `rise` is its ratio to the hopping before, if that is smaller.
    `sublattices[c]` alternates along channel c's chain, from -1 on its first site, and is 0 without a site.
    """

    sites: tuple[tuple[float, float] | None, ...]
    scale: float
    rise: float
    sublattices: tuple[int, ...]

    @property
    def hopping(self) -> float:
        return max(abs(site[1]) for site in self.sites if site)


def additions(chains: Sequence[Chain], turns: int = 1) -> list[Addition]:
    """A channel waits while another has much larger scales left, and ends at its first vanishing hopping.

    Its sites would otherwise multiply the low-lying states, and push out those that the other channel needs.
    The chains fall into `turns` equal runs, and each addition serves one of these.
    """
    queues, run = [_coupled_sites(chain) for chain in chains], len(chains) // turns
    added: list[tuple[tuple[float, float] | None, ...]] = []
    starts: dict[int, int] = {}  # run -> its first addition
    while any(queues):
        left = [np.abs(queue).max(initial=0.0) for queue in queues]
        turn = int(np.argmax(left)) // run
        first = starts.setdefault(turn, len(added)) == len(added)
        due = [c // run == turn and (scale >= _WAITS_BELOW * max(left) or first) for c, scale in enumerate(left)]
        added.append(tuple(queue.pop(0) if queue and now else None for queue, now in zip(queues, due, strict=True)))
    hoppings = [max(abs(site[1]) for site in sites if site) for sites in added]
    # The first hopping is the impurity's coupling, which is no scale of the bath.
    before = [np.inf, *(np.inf if n in starts.values() else hopping for n, hopping in enumerate(hoppings))]
    present = np.array([[site is not None for site in sites] for sites in added], int)
    sublattices = (present * (-1) ** present.cumsum(axis=0)).tolist()
    scales = [max(hoppings[n:]) for n in range(len(added))]
    return [Addition(x, scales[n], max(1.0, scales[n] / before[n]), tuple(sublattices[n])) for n, x in enumerate(added)]


def _coupled_sites(chain: Chain) -> list[tuple[float, float]]:
    length = int(np.argmin(np.append(chain.hoppings, 0.0) != 0))
    return list(zip(chain.energies[:length].tolist(), chain.hoppings[:length].tolist(), strict=True))
