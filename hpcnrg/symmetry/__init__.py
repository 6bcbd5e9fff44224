"""Symmetry groups, and operators as irreducible tensors."""

from hpcnrg.symmetry.invariants import components, crossing_matrix, pair_channels, triangle_channels
from hpcnrg.symmetry.space import Blocks, Family, LocalSpace
from hpcnrg.symmetry.symmetry import CHARGE, HOLES, SPIN, Irrep, Symmetry
