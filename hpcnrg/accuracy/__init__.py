"""How large the errors of a run are, and which settings make them small enough."""

from hpcnrg.accuracy.choice import Choice, first_choice, next_choice, next_real_choice
from hpcnrg.accuracy.matsubara import Errors, Verdict
from hpcnrg.accuracy.needs import SPECTRAL_LAMBDAS, AllNeeds, Demands, Lambdas, Needs
from hpcnrg.accuracy.rates import Estimate, checks_of_chains, negligible, orbital_asymmetry
from hpcnrg.accuracy.spectra import LOW_FREQUENCIES, Spectra, Spectrum, Susceptibility, local_spectrum
from hpcnrg.accuracy.vertices import MatsubaraVertex, RealVertex, Solved, Vertex
