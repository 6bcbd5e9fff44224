"""What an output asks of a run, and all that accuracy.target has to meet."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf

from hpcnrg.calculation import Calculation
from hpcnrg.config import ModelTable, NrgTable, PsfTable, WidthTable
from hpcnrg.correlators import Broadening

# Up to each sharpness, which is 0.01 over the error aimed at: the largest Lambda
Lambdas = Sequence[tuple[float, float]]
SPECTRAL_LAMBDAS = ((2.1, 4.0), (8.0, 3.0), (inf, 2.5))


@dataclass(frozen=True)
class Needs:
    """The defaults suit 2p functions of Matsubara frequencies."""

    vertex: bool = False  # F, and so 4p PSFs
    composites: bool = False  # the 2p and 3p terms of the symmetric estimator
    densities_only: bool = False  # the components [a, a, c, c] of those are enough
    converged_bath: bool = False  # it is left out after a DMFT loop that has not converged
    real_frequencies: bool = False
    largest_lambda: float = 10.0  # real-frequency functions lose their high-energy detail to a larger one, whatever nz
    sharp_lambdas: Lambdas = ()  # for a table without broadening. The target then holds for its checks/NAME_error
    least_shifts: int = 1  # of z
    shifts_per_ln_lambda: float = 0.0
    spectrum: WidthTable | None = None  # the broadening that G and Sigma get in all other outputs
    multipoint: WidthTable | None = None  # that of its 3p and 4p functions
    resolved: tuple[Broadening, float] | None = None  # the 4p grid must resolve this kernel up to this frequency
    fermionic: list[int] | int | None = None  # the Matsubara indices that other outputs follow
    sigma: float | None = None  # the width of a log-Gaussian that must leave no ripple of the levels

    @classmethod
    def of_spectrum(cls, widths: WidthTable) -> "Needs":
        """With so many values of z, the default sigma is about 1/2."""
        needs = cls(real_frequencies=True, largest_lambda=4.0, shifts_per_ln_lambda=2.8, spectrum=widths)
        return replace(needs, sharp_lambdas=SPECTRAL_LAMBDAS) if widths.sharp else replace(needs, sigma=widths.sigma)


class AllNeeds(dict[str, Needs]):
    """By output."""

    def __init__(self, by_output: Mapping[str, Needs]) -> None:
        super().__init__(by_output)
        self.vertex = any(needs.vertex for needs in self.values())
        self.costly = self.vertex or any(needs.composites for needs in self.values())
        self.real_frequencies = any(needs.real_frequencies for needs in self.values())
        self.sharp_tables = [name for name, needs in self.items() if needs.sharp_lambdas]
        self.resolved = [needs.resolved for needs in self.values() if needs.resolved]
        self.spectrum = next((needs.spectrum for needs in self.values() if needs.spectrum), None)
        self.fermionic = next((needs.fermionic for needs in self.values() if needs.fermionic is not None), None)


@dataclass(frozen=True)
class Demands:
    """`nrg` and `psf` are the tables as the user gave them, and `build` makes the calculation of other ones."""

    target: float
    model: ModelTable
    nrg: NrgTable
    psf: PsfTable
    channels: int
    mixes: bool  # the bath is a matrix
    finite_baths: bool
    amputates: bool  # F is found by dividing by propagators, which magnifies round-off
    needs: AllNeeds
    build: Callable[[NrgTable, PsfTable], Calculation]

    def calculation(self) -> Calculation:
        return self.build(self.nrg, self.psf)
