"""The input file, parsed once into frozen, typed objects."""

from hpcnrg.config.base import (
    FERMIONIC_DEFAULT,
    IndexGrid,
    NotNegative,
    Positive,
    RealGrid,
    Span,
    Table,
    bosonic_indices,
    fermionic_indices,
    grid_points,
)
from hpcnrg.config.lattice import DmftTable, LatticeTable, Momenta
from hpcnrg.config.model import ModelTable
from hpcnrg.config.numerics import NrgTable, ParallelTable, PsfTable, VertexTable
from hpcnrg.config.real_axis import WidthTable, broadening_name, spectrum_widths
