"""One correlator of given local operators: the PSFs that it needs, and its values at frequencies of any shape."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.correlators import Formalism, Leg, Library, as_planes, evaluate


@dataclass(frozen=True, eq=False)
class Correlator:
    """`densities` are the local density matrices, one for each z.

    The connected correlator is that of the operators minus their means, and for four operators minus the
    three products of pairs. Means differ between the values of z, so each z is connected on its own.
    """

    operators: list[Real]
    fermionic: list[bool]
    connected: bool
    densities: Real

    def _operators_by_z(self) -> dict[int | None, list[Real]]:
        """The key None stands for all z at once."""
        if not self.connected or all(self.fermionic):
            return {None: self.operators}
        identity = np.eye(len(self.operators[0]))
        return {z: [o - np.vdot(rho, o) * identity for o in self.operators] for z, rho in enumerate(self.densities)}

    def requests(self) -> Iterator[Sequence[Real]]:
        for operators in self._operators_by_z().values():
            yield from evaluate.orders([[operator] for operator in operators])
            if self.connected and len(operators) == 4:
                yield from evaluate.orders([operators, operators])

    def at(self, library: Library, formalism: Formalism, given: list[Array]) -> Complex:
        """Collective. `given` are all frequencies but the last, in one shape. Keldysh indices follow that shape."""
        shape, (plane, stacked) = given[0].shape, as_planes(given)
        planes = [[Leg([], f, odd) for f, odd in zip(row, self.fermionic, strict=True)] for row in stacked]
        indices = (formalism.indices,) * len(self.operators)
        total, by_z = np.zeros((len(planes), *plane, *indices), complex), self._operators_by_z()
        for z, operators in by_z.items():
            source = library if z is None else library.only(z)
            legs = [[replace(leg, operators=[o]) for leg, o in zip(row, operators, strict=True)] for row in planes]
            if len(operators) == 4:
                (values,) = evaluate.four_point(source, formalism, [legs], self.connected)
            else:
                values = [evaluate.few_point(source, formalism, row, connected=False) for row in legs]
            for layer, value in zip(total, values, strict=True):
                layer += value / len(by_z)
        return total.reshape(shape + indices if formalism.indices > 1 else shape)
