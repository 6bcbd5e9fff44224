"""From flavours to the paths and axes of result.h5: spins are part of the path, and orbitals are the last axes."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from hpcnrg.arrays import Array
from hpcnrg.model import SPINS, Flavours, Legs
from hpcnrg.store import ORBITAL_AXES, ResultWriter


class FlavourWriter(NamedTuple):
    """One orbital gets no orbital axes. Components that are not stored read as `missing`.

    With pairing, the values are those for a real one. Each d then gets half of the phase `gauge` back.
    """

    file: ResultWriter
    flavours: Flavours
    missing: float = 0.0
    gauge: float = 0.0

    def put(self, path: str, values: Any, axes: str = "") -> None:
        """`axes` names the array's axes, separated by commas."""
        self.file.put(path, values, axes)

    def put_orbitals(self, path: str, values: Array, axes: str, count: int) -> None:
        """The last `count` axes are orbitals."""
        several = self.flavours.orbitals > 1
        self.file.put(path, values if several else values.reshape(values.shape[:-count]), self._axes(axes, count))

    def put_vector(self, path: str, values: Array, axes: str = "") -> None:
        """The last axis is the flavour."""
        for spin in self._spins:
            self.put_orbitals(
                f"{path}/{SPINS[spin]}", values[..., spin : self.flavours.electrons : self.flavours.spins], axes, 1
            )

    def put_matrix(self, path: str, values: Array, axes: str = "") -> None:
        """The last two axes are flavours. Between d_up and d_dn^+, G and Sigma have their anomalous parts."""
        step, end, (group, _, name) = self.flavours.spins, self.flavours.electrons, path.rpartition("/")
        quantity, *suffix = name.split("_")
        if self.flavours.paired and quantity in ("G", "Sigma"):
            anomalous = (
                values[..., :end:2, end::2] if "error" in suffix else self.with_gauge(values[..., :end:2, end::2])
            )
            self.put_orbitals(f"{group}/{'_'.join([quantity, 'anomalous', *suffix])}", anomalous, axes, 2)
        values = values[..., :end, :end]
        for s, t in product(self._spins, repeat=2):
            if s == t or self.flavours.spins_mix:
                self.put_orbitals(f"{path}/{self.flavours.spin_name((s, t))}", values[..., s::step, t::step], axes, 2)

    def put_component(
        self, path: str, legs: Legs, values: Array, axes: str = "", layer: tuple[int, int] | None = None
    ) -> None:
        """With `layer` = (index, count), one of the entries along the first of the `axes`."""
        path, orbitals = f"{path}/{self.flavours.spin_name(legs)}", self.flavours.orbitals
        if orbitals == 1 and not layer:
            return self.file.put(path, values, axes)
        index, count = ([layer[0]], [layer[1]]) if layer else ([], [])
        own = [self.flavours.orbital(f) for f in legs] if orbitals > 1 else []
        shape = (*count, *values.shape, *[orbitals] * len(own))
        place: tuple[Any, ...] = (*index, *[slice(None)] * values.ndim, *own)
        return self.file.put_part(path, shape, place, values, self._axes(axes, 4), self.missing)

    def with_gauge(self, values: Array, pairs: int = 1) -> Array:
        """For a function that removes so many pairs."""
        return values * np.exp(1j * pairs * self.gauge) if self.gauge else values

    def put_nambu(self, path: str, legs: Legs, values: Array, axes: str, layer: tuple[int, int]) -> None:
        """As `put_component`. Each orbital axis runs over the electrons, and then over the holes."""
        flavours, (index, count) = self.flavours, layer
        if np.iscomplexobj(values):
            values = self.with_gauge(values, int(np.dot([-1, 1, -1, 1], np.array(legs) >= flavours.electrons)))
        shape, place = (count, *values.shape, *[2 * flavours.orbitals] * 4), (index, *[slice(None)] * values.ndim)
        names = f"{axes}, {', '.join(f'nambu_{axis}' for axis in ORBITAL_AXES)}"
        own: tuple[Any, ...] = (*place, *map(flavours.orbital, legs))
        self.file.put_part(f"{path}/{flavours.spin_name(legs)}", shape, own, values, names, self.missing)

    @property
    def _spins(self) -> list[int]:
        return np.unique([self.flavours.spin(f) for f in self.flavours.distinct]).tolist()

    def _axes(self, axes: str, count: int) -> str:
        return ", ".join(filter(None, (axes, *ORBITAL_AXES[:count]))) if self.flavours.orbitals > 1 else axes
