"""The history of the stored files, in today's terms. No other module knows what an earlier release wrote."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hpcnrg.arrays import Array, Real
from hpcnrg.nrg.shell import Sector
from hpcnrg.parallel.comm import unflatten
from hpcnrg.store.records import Record, expanded
from hpcnrg.symmetry import Irrep

Physics = Mapping[str, Any]  # input key -> value, for all that the PSFs depend on


class Settled(NamedTuple):
    """What an input leaves open, and a folder has settled when it was begun. The defaults are those of a new folder."""

    charge_symmetry: str = "auto"
    tolerance: float | None = None
    keeps_tails: bool = False  # the faint ones of a table
    ignores_scatter: tuple[int, ...] = ()  # the orbitals whose fit of Matsubara data does so
    levels: tuple[float, ...] = ()  # those of a G0 are rounded to these, and to the field
    field: float = 0.0
    mu: float | None = None
    hoppings: str = ""  # a digest, which tells whether a _wsvec.dat was used

    @classmethod
    def of(cls, physics: Physics) -> "Settled":
        """A key that came with a later release is written only where it applies, so its absence is the old way."""
        if not physics:
            return cls()
        baths = [key.removesuffix(".kind") for key in sorted(physics) if key[:4] == "bath" and key.endswith(".kind")]
        return cls(
            charge_symmetry=physics.get("nrg.charge_symmetry", "u1"),
            tolerance=physics.get("psf.tolerance"),
            keeps_tails=physics.get("bath.kind") == "table" and "bath.tails" not in physics,
            ignores_scatter=tuple(a for a, name in enumerate(baths) if f"{name}.noise" not in physics),
            levels=tuple(np.ravel(physics.get("model.eps_d", [])).tolist()),
            field=physics.get("model.field", 0.0),
            mu=physics.get("lattice.mu"),
            hoppings=physics.get("lattice.file (its values)", ""),
        )


def shell_matrices(record: Record, n: int, sectors: Mapping[int, Sector]) -> list[Array]:
    """The eigenvectors and the density matrix of these sectors, in turn. Format 1 has both in one array."""
    shapes = [{"vectors": (len(s),) * 2, "density": (s.kept,) * 2} for s in sectors.values()]
    if f"{n}/0" not in record.pieces:
        keys = {f"{n}/{i}/{kind}": own[kind] for i, own in zip(sectors, shapes, strict=True) for kind in own}
        return [expanded(stored, keys[key]) for key, stored in record.read(keys).items()]
    flats = record.read(f"{n}/{i}" for i in sectors).values()
    return [matrix for flat, own in zip(flats, shapes, strict=True) for matrix in unflatten(flat, own).values()]


def carried_parts(meta: dict[str, Any]) -> dict[str, dict[str, list]]:
    """For each operator of an unfinished chain: its arrays, with their blocks. In format 2, one array has them all."""
    if "parts" in meta:
        return dict(meta["parts"])
    listings = ((f"{name}{i}", x) for name, own in meta["carried"].items() for i, x in enumerate(own))
    return {name: {f"carried/{name}": listing} for name, listing in listings}


def stack_parts(name: str, listing: dict[str, Any]) -> dict[str, list]:
    """The same for the plain operator of a sweep."""
    return dict(listing["parts"]) if "parts" in listing else {name: listing["blocks"]}


def sweep_meta(meta: dict[str, Any], composites: Mapping[str, tuple[Irrep, int]]) -> dict[str, Any]:
    """Format 1 has only the composites and the sums of a forward pass. The steps before that are taken again."""
    if "stacks" in meta:
        return meta
    stacks, shell = {}, meta["next_shell"] - 1
    for name, (irrep, members) in composites.items():
        blocks = [(pair, (rows, members, columns)) for pair, rows, columns in meta[name]["blocks"]]
        stacks[name] = meta[name] | {"irrep": irrep, "shell": shell, "members": members, "blocks": blocks}
    return {"next_step": 0, "next_shell": meta["next_shell"], "has_terms": True, "stacks": stacks}


def sweep_tasks(meta: dict[str, Any], wanted: list[str]) -> list[str]:
    """In format 1, a sweep serves only the task that it is named for."""
    return list(meta.get("tasks", wanted))


def sweep_sums(meta: dict[str, Any], wanted: list[str]) -> list[str]:
    """Before format 3, a 2p sweep always has the sums on both grids."""
    return list(meta.get("sums", wanted))


def choice_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """Of accuracy.json. The second release chose nothing for real frequencies."""
    return {"real": fields["target"], "missed_real": [], "sharp_tables": []} | fields


def scan_physics(physics: Physics) -> dict[str, Any]:
    """A scan stores the defaults too, and so lacks the keys that came later."""
    return {"nrg.discretization": "intervals", "psf.precision": "double"} | dict(physics)


def loop_meta(meta: dict[str, Any]) -> dict[str, Any]:
    """The second release did not store where a DMFT loop began, and could not do a lost one again."""
    return {"start": None, "knows_start": "start" in meta, "identity": {}, "grid_sizes": {}} | meta


def is_spin_symmetric(result: Mapping[str, Any], given: Mapping[str, Any]) -> bool:
    """For a result of the first release, that follows from its input."""
    if "model/spin_symmetric" in result:
        return bool(result["model/spin_symmetric"])
    model, bath = given["model"], given["bath"]
    return model["kind"] != "mahan" and not model["field"] and not bath.keys() & {"column_dn", "values_dn"}


def shell_hoppings(result: Mapping[str, Any]) -> Real:
    """The largest hopping that each shell adds. A result of the first release has only those of its chains."""
    if "nrg/hoppings" in result:
        return np.asarray(result["nrg/hoppings"])
    return np.asarray(np.max([np.abs(chains[-1]) for chains in result["bath/hoppings"].values()], axis=0))
