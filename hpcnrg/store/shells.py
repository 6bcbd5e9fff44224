"""The checkpoint of a diagonalized chain. Each sector is written by its owner, and shells are read one by one."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.nrg.density import Summary
from hpcnrg.nrg.shell import Sector, Segment, Shell
from hpcnrg.parallel.comm import Comm, flatten, unflatten
from hpcnrg.store.records import Record

_CACHE_BYTES = 16 * 2**20  # a chain this small stays in memory


def pack_shells(shells: Sequence[Shell], summary: Summary, comm: Comm) -> tuple[dict[str, Any], dict[str, Real]]:
    arrays, layout = {}, []
    for n, shell in enumerate(shells):
        layout.append([(q, len(s), s.kept, s.segments) for q, s in shell.sectors.items()])
        if comm.rank == 0:
            arrays[f"{n}/levels"] = np.concatenate(
                [np.array([s.energies, s.weights]) for s in shell.sectors.values()], 1
            )
        for i, q in enumerate(shell.sectors):
            if q in shell.vectors:
                arrays[f"{n}/{i}"] = flatten({"vectors": shell.vectors[q], "density": shell.density[q]})
    facts = asdict(summary)
    if comm.rank == 0:
        arrays["local_density"] = facts["local_density"]
    del facts["local_density"]
    return {"sectors": layout, "summary": facts}, arrays


def read_summary(record: Record) -> Summary:
    return Summary(local_density=record.read(["local_density"])["local_density"], **record.meta["summary"])


def read_sectors(record: Record, n: int) -> dict[tuple[int, ...], Sector]:
    energies, weights = record.read([f"{n}/levels"])[f"{n}/levels"]
    sectors, start = {}, 0
    for q, size, kept, runs in record.meta["sectors"][n]:
        segments = tuple(Segment(tuple(site), m, tuple(old), a, b) for site, m, old, a, b in runs)
        sectors[tuple(q)] = Sector(energies[start : start + size], kept, segments, weights[start : start + size])
        start += size
    return sectors


class StoredShells(Sequence[Shell]):
    def __init__(self, record: Record) -> None:
        self._record = record
        self._cache: dict[int, Shell] = {}
        self._small = 8 * sum(size**2 for shell in record.meta["sectors"] for _, size, _, _ in shell) < _CACHE_BYTES

    def __len__(self) -> int:
        return len(self._record.meta["sectors"])

    def __getitem__(self, n: Any) -> Any:
        if n in self._cache:
            return self._cache[n]
        if not 0 <= n < len(self):
            raise IndexError(n)
        shell = Shell(read_sectors(self._record, n), {})
        flats = self._record.read(f"{n}/{i}" for i in range(len(shell.sectors))).values()
        for (q, sector), flat in zip(shell.sectors.items(), flats, strict=True):
            blocks = unflatten(flat, {"vectors": (len(sector),) * 2, "density": (sector.kept,) * 2})
            shell.vectors[q], shell.density[q] = blocks["vectors"], blocks["density"]
        if self._small:
            self._cache[n] = shell
        return shell
