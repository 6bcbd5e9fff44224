"""The checkpoint of a sweep. Arrays are keyed by slice, so any team can resume it."""

from typing import Any

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.parallel.comm import flatten
from hpcnrg.psf.stack import Stack, labels
from hpcnrg.psf.sweep import Sweep, SweepState
from hpcnrg.store import formats
from hpcnrg.store.records import Record
from hpcnrg.store.shells import block_list, listed_blocks, pack_parts, read_parts
from hpcnrg.symmetry import Blocks


def pack_sweep(sweep: Sweep, state: SweepState) -> tuple[dict[str, Any], dict[str, Real]]:
    """Collective over the team. The first rank of each block group speaks for it, but for blocks that are spread."""
    team, own = sweep.team, sweep.team.own(range(len(sweep.chain.grid)))
    listings, arrays, spread = dict[str, Any](), {}, dict[str, Real]()
    for name, stack in state.stacks.items():
        blocks, members = sweep.chain.blocks(stack.shell, stack.irrep, stack.blocks), stack.members
        slices = None if stack.slices is None else (stack.slices.start, stack.slices.stop)
        shapes = [(pair, (rows, members, columns)) for pair, (rows, _, columns) in block_list(blocks)]
        listings[name] = {"irrep": stack.irrep, "shell": stack.shell, "members": members}
        listings[name] |= {"slices": slices, "blocks": [] if sweep.spreads_blocks else shapes}
        if sweep.spreads_blocks:
            listings[name]["parts"], mine = pack_parts(name, blocks, team.blocks)
            spread |= mine
        elif stack.slices is None and team.slices.rank == 0:
            arrays[name] = flatten(blocks)
        for place, index in enumerate(team.own(stack.slices or range(0))):
            part = slice(place * members, (place + 1) * members)
            arrays[f"{name}/{index}"] = flatten({pair: block[:, part] for pair, block in blocks.items()})
    if state.has_terms:
        for name, terms in state.sums.items():
            total = terms.total() if team.blocks.size == 1 else team.blocks.sum(terms.total().copy())
            for key, part in _parts(sweep, name, own).items():
                arrays[key] = total[:, :, part]
    meta = {"next_step": state.next_step, "next_shell": state.next_shell, "has_terms": state.has_terms}
    return meta | {"stacks": listings, "sums": list(state.sums)}, spread | (arrays if team.blocks.rank == 0 else {})


def _parts(sweep: Sweep, name: str, own: range) -> dict[str, slice]:
    """The arrays of a sum that this rank has, and their places on its last axis."""
    if members := sweep.sliced.get(name):
        return {f"{name}/{index}": slice(place * members, (place + 1) * members) for place, index in enumerate(own)}
    return {name: slice(None)}


def read_sweep(sweep: Sweep, record: Record) -> SweepState:
    """It starts afresh if the record lacks one of its sums."""
    team, state = sweep.team, sweep.initial_state()
    if set(state.sums) - set(formats.sweep_sums(record.meta, list(state.sums))):
        return state
    meta = formats.sweep_meta(record.meta, sweep.composites)
    state.next_step, state.next_shell, state.has_terms = meta["next_step"], meta["next_shell"], meta["has_terms"]
    state.stacks = {name: _read_stack(sweep, record, name, listing) for name, listing in meta["stacks"].items()}
    if state.has_terms and team.blocks.rank == 0:
        for name, terms in state.sums.items():
            for key, part in _parts(sweep, name, team.own(range(len(sweep.chain.grid)))).items():
                terms.resume(record.read([key])[key], part)
    return state


def _read_stack(sweep: Sweep, record: Record, name: str, listing: dict[str, Any]) -> Stack:
    irrep, shell, members = tuple(listing["irrep"]), listing["shell"], listing["members"]
    if sweep.spreads_blocks:
        mine = read_parts(record, formats.stack_parts(name, listing), sweep.team.blocks)
        return Stack(irrep, shell, members, None, sweep.chain.batch(shell, irrep, mine, range(members)))
    slices = listing["slices"] and range(*listing["slices"])
    own = range(1) if slices is None else sweep.team.own(slices)
    keys = [name] if slices is None else [f"{name}/{index}" for index in own]
    parts = [listed_blocks(flat, listing["blocks"]) for flat in record.read(keys).values()]
    blocks: Blocks = {}
    for (bra, ket), (rows, _, columns) in listing["blocks"]:
        pair = tuple(bra), tuple(ket)
        blocks[pair] = np.concatenate([np.zeros((rows, 0, columns)), *(part[pair] for part in parts)], axis=1)
    return Stack(irrep, shell, members, slices, sweep.chain.batch(shell, irrep, blocks, labels(own, members)))
