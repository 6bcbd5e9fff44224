"""The order in which the bath's sites join the impurity: largest energy scale first."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpcnrg.bath.block_chain import WAITS_BELOW, BlockChain
from hpcnrg.bath.chain import Chain

_WITHIN_GAP = 1.5  # times the gap: hoppings below it
_BEFORE_PAIR = 0.4  # of the states
BathChains = Sequence[Chain] | BlockChain  # one for each channel, or one for all
_Sites = tuple[tuple[float, float] | None, ...]
Bond = tuple[int, int, float]  # from a channel's new site to the last one of a channel, with its hopping


class Addition(NamedTuple):
    """What one shell adds. `sites[c]` is channel c's (energy, hopping), or None if that channel gets no site.

    `scale` is the largest hopping from this addition on. `rise` is its ratio to the hopping before, if that is smaller.
    `sublattices[c]` alternates along channel c's chain, from -1 on its first site, and is 0 without a site.
    A matrix bath has `crossings` between channels too. The shell before keeps a `share` of the usual states.
    """

    sites: _Sites
    scale: float
    rise: float
    sublattices: tuple[int, ...]
    crossings: tuple[Bond, ...] = ()
    share: float = 1.0

    @property
    def bonds(self) -> list[Bond]:
        return [(c, c, site[1]) for c, site in enumerate(self.sites) if site] + list(self.crossings)

    @property
    def hopping(self) -> float:
        return max(abs(hopping) for _, _, hopping in self.bonds)


def additions(chains: BathChains, turns: int = 1) -> list[Addition]:
    added = list(_of_block_chain(chains)) if isinstance(chains, BlockChain) else _in_turns(chains, turns)
    present = np.array([[site is not None for site in one.sites] for one in added], int)
    counts, hoppings = present.cumsum(axis=0), [one.hopping for one in added]
    # The first hopping is the impurity's coupling, which is no scale of the bath.
    before = [np.inf, *(np.inf if (counts[n] == 1)[present[n] > 0].all() else x for n, x in enumerate(hoppings))]
    scales, sublattices = [max(hoppings[n:]) for n in range(len(added))], (present * (-1) ** counts).tolist()
    added = [
        one._replace(scale=scales[n], rise=max(1.0, scales[n] / before[n]), sublattices=tuple(sublattices[n]))
        for n, one in enumerate(added)
    ]
    return _in_pairs(added, chains.gap) if isinstance(chains, BlockChain) and chains.gap else added


def _in_pairs(added: list[Addition], gap: float) -> list[Addition]:
    """Between two superconductors of unlike phase, the last sites pair up with a hopping that is part of the gap.

    A cut within a pair would shift the excited states by that much. So fewer are kept ahead of it, and all within it.
    """
    found = [one._replace(rise=1.0) if one.scale < _WITHIN_GAP * gap else one for one in added]
    for n, one in enumerate(added[2:], 2):
        if _WITHIN_GAP * gap > one.scale and one.hopping > added[n - 1].hopping and found[n - 1].rise == 1:
            found[n] = one._replace(scale=max(one.scale, gap), rise=np.inf, share=_BEFORE_PAIR)
            found[n - 1] = found[n - 1]._replace(share=_BEFORE_PAIR)
    return found


def _of_block_chain(chain: BlockChain) -> Iterator[Addition]:
    for shell in chain.shells:
        own = {site.channel: (site.energy, float(site.hoppings[site.channel])) for site in shell}
        bonds = ((site.channel, old, hopping) for site in shell for old, hopping in enumerate(site.hoppings.tolist()))
        crossings = tuple((new, old, hopping) for new, old, hopping in bonds if new != old and hopping)
        yield Addition(tuple(map(own.get, range(len(chain.start)))), 0.0, 1.0, (), crossings)


def _in_turns(chains: Sequence[Chain], turns: int) -> list[Addition]:
    """A channel waits while another has much larger scales left, and ends at its first vanishing hopping.

    Its sites would otherwise multiply the low-lying states, and push out those that the other channel needs.
    The chains fall into `turns` equal runs, and each addition serves one of these.
    """
    queues, run = [_coupled_sites(chain) for chain in chains], len(chains) // turns
    added: list[_Sites] = []
    starts: dict[int, int] = {}  # run -> its first addition
    while any(queues):
        left = [np.abs(queue).max(initial=0.0) for queue in queues]
        turn = int(np.argmax(left)) // run
        first = starts.setdefault(turn, len(added)) == len(added)
        due = [c // run == turn and (scale >= WAITS_BELOW * max(left) or first) for c, scale in enumerate(left)]
        added.append(tuple(queue.pop(0) if queue and now else None for queue, now in zip(queues, due, strict=True)))
    return [Addition(sites, 0.0, 1.0, ()) for sites in added]


def _coupled_sites(chain: Chain) -> list[tuple[float, float]]:
    length = int(np.argmin(np.append(chain.hoppings, 0.0) != 0))
    return list(zip(chain.energies[:length].tolist(), chain.hoppings[:length].tolist(), strict=True))
