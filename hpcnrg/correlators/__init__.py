"""From PSFs to correlators, in the three formalisms."""

from hpcnrg.correlators.broadening import Broadening, LogGaussian, broadening_of, for_bosons
from hpcnrg.correlators.connected import FirstPair, first_pair_for, subtract_disconnected
from hpcnrg.correlators.evaluate import Advance, few_point, four_point_psf, orders, scaled
from hpcnrg.correlators.formalism import Formalism
from hpcnrg.correlators.legs import Leg, OnPlanes
from hpcnrg.correlators.library import KEPT_BYTES, Library
from hpcnrg.correlators.matsubara import Matsubara
from hpcnrg.correlators.points import Axis, Frequencies, as_planes, frequency_sum
from hpcnrg.correlators.quadrature import RealRule, SumRule
from hpcnrg.correlators.real_frequency import Keldysh, ZeroTemperature
from hpcnrg.correlators.sharp import Sharp
from hpcnrg.correlators.steps import Arrays, Steps, Tally
