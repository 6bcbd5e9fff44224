"""The few heavy operations of the sweeps. Everything else is written against the array namespace `xp`.

A stack has the axes (bra, label, ket). A label is a frequency slice times the members of the families
involved, with the slice as its slow part.
"""

from dataclasses import dataclass
from typing import Any, Protocol

from hpcnrg.arrays import Array, DeviceArray, Integers, Real


@dataclass(frozen=True)
class Sharing:
    """How the transition energies of one block spread over the grid.

    Element (i, j) gives `weights[i, j, t]` to slice `first[i, j] + t`, for t = 0..3. `first` never
    decreases with j, because states are sorted by energy. Both arrays are on the host.
    """

    first: Integers
    weights: Real


Sliced = Any  # a block O[i, member, j] w_a(E_j - E_i), in whatever form the kernels like


class PairSum(Protocol):
    """S[b, right label, left label] = sum_ij L[i, left, j] w_b(i, j) R[i, right, j]."""

    def add(self, left: DeviceArray, right: DeviceArray, sharing: Sharing, factor: float) -> None: ...

    def total(self) -> DeviceArray: ...


class TriangleSum(Protocol):
    """T[c label, a label, d label] = sum_ijl P[i, a, j] X[j, d, l] Q[i, c, l]."""

    def add(
        self,
        inner: Sliced,
        middle: DeviceArray,
        dense: DeviceArray | None,
        sparse: Sliced | None,
        factor: float,
        inner_is_p: bool,
    ) -> None:
        """`inner` is Q, or P if `inner_is_p`. The other one has the columns of `dense`, then `sparse`."""

    def total(self) -> DeviceArray: ...


class Kernels(Protocol):
    xp: Any

    def asarray(self, host: Array) -> DeviceArray: ...

    def to_host(self, array: DeviceArray) -> Real: ...

    def zeros(self, shape: tuple[int, ...]) -> DeviceArray: ...

    def empty(self, shape: tuple[int, ...]) -> DeviceArray: ...

    def multiply(self, out: DeviceArray, a: DeviceArray, b: DeviceArray, factor: float, add: bool) -> None:
        """out = factor a b, or out += factor a b, for matrices."""

    def slice(self, block: DeviceArray, sharing: Sharing) -> Sliced: ...

    def add_product(self, out: DeviceArray, slices: range, sliced: Sliced, right: DeviceArray) -> None:
        """out[i, (a, member, member'), l] += sum_j sliced[i, (a, member), j] right[j, member', l]."""

    def pair_sum(self, b: range, right_labels: int, left_labels: int) -> PairSum: ...

    def triangle_sum(self, slices: range, c_members: int, a_members: int, d_labels: int) -> TriangleSum:
        """`slices` is the range of both a and c. Dense operands start at its first slice."""
