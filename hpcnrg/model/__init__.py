"""Impurities: their Hamiltonians and local operators."""

from hpcnrg.model.algebra import Operator
from hpcnrg.model.baths import Bath
from hpcnrg.model.flavours import SPINS, Flavours, Legs, Subset, spin_name
from hpcnrg.model.from_input import local_of, model_of, with_levels
from hpcnrg.model.local import ROUND_OFF, LocalHamiltonian
from hpcnrg.model.model import Model
