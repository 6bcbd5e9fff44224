"""Which components of the vertex an input asks for."""

from dataclasses import replace

from hpcnrg.config import VertexTable
from hpcnrg.errors import InputError
from hpcnrg.model import Legs, Model, Subset
from hpcnrg.vertex.estimators import Component


def components(model: Model, table: VertexTable) -> list[Component]:
    """Of the flavours that an exchange of equal orbitals maps to each other, the first are computed."""
    flavours = model.flavours
    for orbitals in table.components or ():
        if not flavours.quadruples([orbitals]):
            raise InputError(f"vertex.components has {orbitals}, which vanishes by symmetry. Remove it.")
    found: dict[tuple[Subset, ...], dict[Legs, Legs]] = {}
    for legs in flavours.quadruples(table.components):
        first = min(flavours.images(legs))
        found.setdefault(tuple(map(flavours.subset, first)), {})[legs] = first
    return [Component(table.estimator, model.local, subsets, entries) for subsets, entries in found.items()]


def with_spins(model: Model, chosen: list[Component], names: tuple[str, ...]) -> list[Component]:
    """The entries with these spins, or all if there are none such."""
    spins = model.flavours.spin_name
    narrowed = [replace(one, entries={x: y for x, y in one.entries.items() if spins(x) in names}) for one in chosen]
    return [one for one in narrowed if one.entries] or chosen


def probed(model: Model, chosen: list[Component]) -> list[Component]:
    """What errors and checks are stated for: up_dn, or the only component of a spinless model."""
    return with_spins(model, chosen, ("up_dn",))


def rivals(chosen: list[Component]) -> list[Component]:
    """What the symmetric estimator is compared with. It needs no further PSFs, and no further convolutions."""
    return [replace(one, estimator="asymmetric", every_q=True) for one in chosen if one.estimator == "symmetric"]
