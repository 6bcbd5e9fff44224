"""The record of a diagonalized chain. Each sector is written by its owner, and shells are read one by one."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict
from functools import cache
from typing import Any

import numpy as np

from hpcnrg.arrays import Array, Precision, Real
from hpcnrg.nrg.density import Cooling, Summary
from hpcnrg.nrg.diagonalize import Growth, my_sectors
from hpcnrg.nrg.shell import Sector, Sectors, Segment, Shell, Shells
from hpcnrg.parallel.comm import Comm, flatten, unflatten
from hpcnrg.store import formats
from hpcnrg.store.records import Pieces, Record, compact, expanded
from hpcnrg.symmetry import Blocks, Irrep

_CACHE_BYTES = 16 * 2**20  # a chain this small stays in memory
UNSAVED_BYTES = 2**27  # of a draft, on all its ranks together
_CARRIED = "carried/"
Write = Callable[[dict[str, Any], dict[str, Real], Comm, Pieces | None], Record]


def block_list(blocks: Blocks) -> list:
    """For a record's index: where the blocks of an operator are in its one array."""
    return [(pair, block.shape) for pair, block in blocks.items()]


def listed_blocks(flat: Real, listing: list) -> Blocks:
    return unflatten(flat, {(tuple(bra), tuple(ket)): tuple(shape) for (bra, ket), shape in listing})


def pack_parts(name: str, blocks: Blocks, comm: Comm) -> tuple[dict[str, list], dict[str, Real]]:
    """Collective, for an operator that is the sum of the ranks' blocks. Its index, and this rank's array."""
    listings = {f"{name}/rank{rank}": listing for rank, listing in enumerate(comm.allgather(block_list(blocks)))}
    return listings, {f"{name}/rank{comm.rank}": flatten(blocks)}


def read_parts(record: Record, listings: Mapping[str, list], comm: Comm) -> Blocks:
    """This rank's share of them, whatever the number of ranks that wrote them."""
    total: Blocks = {}
    for key, flat in record.read(list(listings)[comm.rank :: comm.size]).items():
        for pair, block in listed_blocks(flat, listings[key]).items():
            total[pair] = total[pair] + block if pair in total else block
    return total


def read_summary(record: Record) -> Summary:
    return Summary(local_density=record.read(["local_density"])["local_density"], **record.meta["summary"])


def read_sectors(record: Record) -> list[Sectors]:
    shells = range(len(record.meta["sectors"]))
    found = []
    for n, (energies, weights) in zip(shells, record.read(f"{n}/levels" for n in shells).values(), strict=True):
        sectors, start = {}, 0
        for q, size, kept, runs in record.meta["sectors"][n]:
            segments = tuple(Segment(tuple(site), m, tuple(old), a, b) for site, m, old, a, b in runs)
            sectors[tuple(q)] = Sector(energies[start : start + size], kept, segments, weights[start : start + size])
            start += size
        found.append(sectors)
    return found


class ChainDraft:
    """A chain that a group of ranks is working on. What has been saved leaves the memory."""

    def __init__(self, record: Record | None, comm: Comm, write: Write, precision: Precision) -> None:
        self._record, self._comm, self._write = record, comm, write
        self._unsaved: dict[str, Real] = {}
        self._group_bytes, self._number_bytes = 0, np.dtype(precision).itemsize
        self.growth, self.cooling = Growth(), Cooling()
        if record:
            meta, parts = record.meta, formats.carried_parts(record.meta)
            creators, orbital, densities = (
                [read_parts(record, listings, comm) for key, listings in parts.items() if key.startswith(name)]
                for name in ("creators", "orbital", "densities")
            )
            for blocks in (*creators, *orbital):
                blocks.update({pair: block.astype(precision) for pair, block in blocks.items()})
            self.growth = Growth(read_sectors(record), meta["shifts"], creators, orbital)
            self.cooling = Cooling(meta["cooled"], densities, meta["discarded_weight"])

    @property
    def is_large(self) -> bool:
        """Whether it is time to free the memory. The same on all ranks."""
        return self._group_bytes > UNSAVED_BYTES

    def add_vectors(self, vectors: dict[Irrep, Real]) -> None:
        """Those of the shell that has just grown."""
        self._add(len(self.growth.levels) - 1, self.growth.levels[-1], "vectors", vectors)

    def add_density(self, shell: Shell) -> None:
        """That of the shell that has just been cooled."""
        self._add(len(self.growth.levels) - self.cooling.done, shell.sectors, "density", shell.density)

    def _add(self, n: int, sectors: Sectors, kind: str, blocks: dict[Irrep, Real]) -> None:
        self._unsaved |= {f"{n}/{i}/{kind}": compact(blocks[q]) for i, q in enumerate(sectors) if q in blocks}
        for s in sectors.values():
            self._group_bytes += self._number_bytes * len(s) ** 2 if kind == "vectors" else 8 * s.kept**2
        if self._comm.rank == 0:
            levels = [[s.energies, 0 * s.energies if s.weights is None else s.weights] for s in sectors.values()]
            self._unsaved[f"{n}/levels"] = np.concatenate(levels, 1)

    def my_vectors(self, n: int) -> dict[Irrep, Array]:
        sectors = self.growth.levels[n]
        mine = set(my_sectors({q: len(sector) for q, sector in sectors.items()}, self._comm))
        keys = {q: f"{n}/{i}/vectors" for i, q in enumerate(sectors) if q in mine}
        stored = self._record.read(set(keys.values()) - set(self._unsaved)) if self._record else {}
        found = self._unsaved | stored
        return {q: expanded(found[key], (len(sectors[q]),) * 2) for q, key in keys.items()}

    def save(self) -> None:
        """Collective."""
        growth, cooling = self.growth, self.cooling
        carried = {"creators": growth.creators, "orbital": growth.orbital, "densities": cooling.densities}
        meta: dict[str, Any] = {"next_shell": len(growth.levels), "shifts": growth.shifts, "parts": {}}
        meta |= {"cooled": cooling.done, "discarded_weight": cooling.discarded_weight}
        for name, blocks in ((f"{kind}{i}", x) for kind, own in carried.items() for i, x in enumerate(own)):
            meta["parts"][name], arrays = pack_parts(f"{_CARRIED}{name}", blocks, self._comm)
            self._unsaved |= arrays
        self._commit(meta, self._earlier() or {})

    def finish(self, summary: Summary) -> None:
        """Collective."""
        facts = asdict(summary)
        local_density = facts.pop("local_density")
        self._unsaved |= {"local_density": local_density} if self._comm.rank == 0 else {}
        self._commit({"summary": facts}, self._earlier())

    def _earlier(self) -> Pieces | None:
        pieces = self._record.pieces.items() if self._record else None
        return None if pieces is None else {key: piece for key, piece in pieces if not key.startswith(_CARRIED)}

    def _commit(self, meta: dict[str, Any], earlier: Pieces | None) -> None:
        listed = [[(q, len(s), s.kept, s.segments) for q, s in sectors.items()] for sectors in self.growth.levels]
        self._record = self._write({"sectors": listed, **meta}, self._unsaved, self._comm, earlier)
        self._unsaved, self._group_bytes = {}, 0


def stored_shells(record: Record) -> Shells:
    levels = read_sectors(record)

    def read(n: int, wanted: Collection[Irrep]) -> Shell:
        chosen = {i: q for i, q in enumerate(levels[n]) if q in wanted}
        blocks = formats.shell_matrices(record, n, {i: levels[n][q] for i, q in chosen.items()})
        return Shell(levels[n], *(dict(zip(chosen.values(), blocks[kind::2], strict=True)) for kind in range(2)))

    if 8 * sum(len(s) ** 2 for sectors in levels for s in sectors.values()) >= _CACHE_BYTES:
        return Shells(levels, read)
    whole = cache(lambda n: read(n, levels[n]))
    return Shells(levels, lambda n, _: whole(n))
