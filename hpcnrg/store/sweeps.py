"""The checkpoint of a forward sweep. Arrays are keyed by slice, so any team can resume it."""

from typing import Any

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.parallel.comm import flatten, unflatten
from hpcnrg.psf.four_point import FourPointSweep, SweepState
from hpcnrg.psf.stack import Stack
from hpcnrg.store.records import Record


def _composites(sweep: FourPointSweep, state: SweepState) -> list[tuple[str, list[Stack], int]]:
    a, b, c, d = map(len, sweep.families)
    return [("ab", state.ab, a * b), ("bc", state.bc, b * c), ("cd", state.cd, c * d)]


def _histograms(sweep: FourPointSweep, state: SweepState) -> list[tuple[str, Any, int]]:
    a, b, c, _ = map(len, sweep.families)
    pairs = [(f"pairs{i}", histogram, a * b) for i, histogram in enumerate(state.pairs)]
    return pairs + [(f"triangles{i}", histogram, b * c) for i, histogram in enumerate(state.triangles)]


def pack_sweep(sweep: FourPointSweep, state: SweepState) -> tuple[dict[str, Any], dict[str, Real]]:
    """Collective over the team. The first rank of each block group speaks for it."""
    team, host = sweep.team, sweep.chain.kernels.to_host
    meta: dict[str, Any] = {"next_shell": state.next_shell}
    arrays = {}
    for name, stacks, members in _composites(sweep, state):
        for i, stack in enumerate(stacks):
            blocks = {pair: host(block) for pair, block in stack.blocks.items()}
            shapes = [(pair, block.shape[0], block.shape[2]) for pair, block in blocks.items()]
            meta[f"{name}{i}"] = {"slices": (stack.slices.start, stack.slices.stop), "blocks": shapes}
            for place, index in enumerate(team.own(stack.slices)):
                part = slice(place * members, (place + 1) * members)
                arrays[f"{name}{i}/{index}"] = flatten({pair: block[:, part] for pair, block in blocks.items()})
    for name, histogram, members in _histograms(sweep, state):
        total = host(histogram) if team.blocks.size == 1 else team.blocks.sum(host(histogram).copy())
        for place, index in enumerate(sweep.own):
            arrays[f"{name}/{index}"] = total[:, :, place * members : (place + 1) * members]
    return meta, arrays if team.blocks.rank == 0 else {}


def read_sweep(sweep: FourPointSweep, record: Record) -> SweepState:
    team, device = sweep.team, sweep.chain.kernels.asarray
    state = sweep.initial_state()
    state.next_shell = record.meta["next_shell"]
    for name, stacks, members in _composites(sweep, state):
        for i, stack in enumerate(stacks):
            layout = record.meta[f"{name}{i}"]
            stack.slices = range(*layout["slices"])
            shapes = {(tuple(p[0]), tuple(p[1])): (rows, members, columns) for p, rows, columns in layout["blocks"]}
            flats = record.read(f"{name}{i}/{index}" for index in team.own(stack.slices)).values()
            slices = [unflatten(flat, shapes) for flat in flats]
            for pair, (rows, _, columns) in shapes.items():
                parts = [np.zeros((rows, 0, columns)), *(blocks[pair] for blocks in slices)]
                stack.blocks[pair] = device(np.concatenate(parts, axis=1))
    for name, histogram, members in _histograms(sweep, state) if team.blocks.rank == 0 else ():
        for place, index in enumerate(sweep.own):
            (values,) = record.read([f"{name}/{index}"]).values()
            histogram[:, :, place * members : (place + 1) * members] = device(values)
    return state
