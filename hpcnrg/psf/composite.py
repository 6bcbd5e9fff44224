"""The product of two neighbouring operators of the trace, with a frequency index for the state between them."""

from functools import cached_property

import numpy as np

from hpcnrg.arrays import Mask
from hpcnrg.kernels.batch import Batch, Rectangles
from hpcnrg.psf.environment import ShellOperator
from hpcnrg.psf.stack import NOWHERE, Stack, hull
from hpcnrg.symmetry import Irrep


class Composite:
    """X_AB, X_BC or X_CD in one shell and one channel. `old` is what the shell before has left of it."""

    def __init__(self, outer: ShellOperator, inner: ShellOperator, channel: Irrep, old: Stack | None) -> None:
        self.view, self.outer, self.channel, self._old = outer.view, outer, channel, old
        self.members, self.pairs = outer.members * inner.members, self.view.layout.pairs(channel)
        self.old_slices = (old and old.slices) or NOWHERE
        self._paths = self.view.layout.paths(outer.irrep, inner.irrep, channel)
        self._inner = inner.blocks.take(self._paths.right)

    @cached_property
    def present(self) -> Mask:
        """Whether each block can differ from zero. With a core hole, half of them cannot."""
        grows = np.bincount(self._paths.result, minlength=len(self.pairs.bra)) > 0
        return grows | self.view.reached(self._old.blocks, self.channel) if self._old else grows

    def slices_with(self, *more: range) -> range:
        return hull(self.old_slices, *more)

    def zeros(self, rectangles: Rectangles, slices: range) -> Batch:
        return self.view.zeros(rectangles, slices, self.members)

    def lifted(self, rectangles: Rectangles) -> Batch:
        if self._old is None:
            return self.zeros(rectangles, NOWHERE)
        return self.view.lift(self._old.blocks, self.channel, rectangles)

    def add_product(self, out: Batch, slices: range, outer: Batch) -> None:
        """Add a part of the outer operator, sliced, times the inner one."""
        view, paths = self.view, self._paths
        own, sliced = view.team.own(slices), outer.take(paths.left)
        view.kernels.add_sliced(out.take(paths.result), own, sliced, self._inner, paths.factors, view.plain)

    def add_environment(self, out: Batch) -> None:
        """Add Y times the inner operator."""
        paths = self._paths
        later = self.outer.environment.take(paths.left)
        self.view.kernels.multiply(out.take(paths.result), later, self._inner, paths.factors)

    def continued(self, lifted: Batch, rectangles: Rectangles, slices: range, outer: Batch) -> Batch:
        """The lifted composite plus this shell's product."""
        out = self.zeros(rectangles, slices)
        self.view.kernels.add(out, lifted)
        self.add_product(out, slices, outer)
        return out

    def stack(self, slices: range, blocks: Batch) -> Stack:
        return Stack(self.channel, self.view.n, self.members, slices, blocks)
