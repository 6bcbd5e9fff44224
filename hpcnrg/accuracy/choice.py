"""The keys of [nrg] and [psf] that accuracy.target stands for (docs/accuracy.md)."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import ceil, log, sqrt
from typing import Any

from hpcnrg.accuracy.matsubara import Verdict
from hpcnrg.accuracy.needs import Demands
from hpcnrg.accuracy.rates import USUAL_TRUNCATION, misfits, round_off, usual_states
from hpcnrg.accuracy.real_frequency import ripple
from hpcnrg.constants import OrbitalFit
from hpcnrg.correlators import LogGaussian

_LAMBDAS = (14.0, 10.0, 8.0, 6.0, 5.0, 4.0, 3.0, 2.5, 2.0)
_AFFORDABLE_LAMBDAS = (2.0, 8.0, 14.0)  # by the number of orbitals: no memory holds the states for less
_MOST_SHIFTS, _MOST_REAL_SHIFTS = 32, 12
_MOST_ROUNDS = 4
_REFINEMENTS = (0.1, 0.4), (0.3, 0.6), (0.5, 0.7)  # by the number of orbitals: the factor on the error aimed at
# At real frequencies: how often to refine at most, and by how much that can lower an error each time
_VERTEX_REFINEMENT, _SPECTRAL_REFINEMENT = (1, 2.0), (2, 4.0)
# For sharp tables and a target of 0.01: the levels' spacing in ln(omega), and the factor on a spectrum's states
_VERTEX_SPACING, _SPECTRAL_SPACING, _SPECTRAL_STATES = 0.36, 0.28, 1.6
_MANY_STATES, _ROUND_OFF_SHARE = 1500, 0.1
_PLANNING = 400  # the states at which the products of a 4p sweep take as long as all else
_FEWEST_STATES = 0.2  # of the usual ones, for several orbitals
_FIRST_OF_THREE = 0.02  # the least truncation error that three orbitals aim at, before they refine
_LEAST_GAIN = 0.85
_SHARE = 0.65  # of the target, for each of the two errors that add in quadrature


@dataclass(frozen=True)
class Choice:
    """`keys` maps "table.key" to its value. They aim at the errors `discretization` and `rest`, as in `Verdict`.

    `missed` lists the errors of the earlier choices for this `target`, and `missed_real` those of the `sharp_tables`,
    which are the real-frequency tables that the keys were chosen for. They aim at the error `real`.
    """

    keys: dict[str, Any]
    target: float
    discretization: float
    rest: float
    missed: list[float] = field(default_factory=list)
    real: float = 0.5  # the loosest target
    missed_real: list[float] = field(default_factory=list)
    sharp_tables: list[str] = field(default_factory=list)

    @property
    def sharpness(self) -> float:
        return 0.01 / min(self.real, self.target)

    def misses(self, target: float) -> tuple[list[float], list[float]]:
        """Another target starts afresh."""
        return (self.missed, self.missed_real) if target == self.target else ([], [])

    def governs(self, table: str, target: float) -> bool:
        """A folder is not solved anew for a table that it was begun without, unless the target has been lowered."""
        return table in self.sharp_tables or target < self.target

    def free_keys(self, demands: Demands) -> dict[str, Any]:
        return {key: value for key, value in self.keys.items() if _is_free(demands, key)}

    def applied(self, demands: Demands) -> Demands:
        """With the keys that the input leaves out."""
        free = self.free_keys(demands)
        nrg, psf = ({key[4:]: x for key, x in free.items() if key.startswith(name)} for name in ("nrg.", "psf."))
        return replace(demands, nrg=demands.nrg.model_copy(update=nrg), psf=demands.psf.model_copy(update=psf))

    def describe(self, demands: Demands) -> str:
        chosen = [f"{key} = {value}" for key, value in self.free_keys(demands).items()]
        text = f"Chosen for accuracy.target = {self.target:g}: {', '.join(chosen) or 'nothing, as every key is given'}"
        if _is_free(demands, "nrg.keep") and self.rest > _SHARE * self.target:
            text += f"\nThese states are for an error of {self.rest / _SHARE:.0%}. Only a refinement aims lower."
        nrg = self.applied(demands).nrg
        few = _is_free(demands, "nrg.nz") and nrg.nz < _shifts_for_real_tables(demands, nrg.Lambda, self)
        if not demands.finite_baths and (few or nrg.Lambda > max(_lambdas(demands, self))):
            text += "\nThis folder's settings were chosen without the real-frequency tables. "
            text += "A new --out gets finer ones."
        return text


def _is_free(demands: Demands, key: str) -> bool:
    """A given number of states, and a given grid, mean what they mean without a target."""
    name, _, own = key.partition(".")
    rivals = {"keep", "keep_multiplets"} if own in ("keep", "truncation") else set()
    rivals |= {"Lambda", "nz", "sites"} if own in ("discretization", "orbital_symmetry") else set()
    return not ({own} | rivals) & getattr(demands, name).model_fields_set


def _first_aim(demands: Demands) -> Choice:
    """A vertex feels the discretization less than Sigma does, since its bare part is exact."""
    target = demands.target
    rest = max(_SHARE * target, _FIRST_OF_THREE if demands.channels == 3 else 0.0)
    return Choice({}, target, (1.2 if demands.needs.vertex else 0.75) * _SHARE * target, rest)


def first_choice(demands: Demands) -> Choice:
    return _choose(demands, _first_aim(demands))


def next_choice(demands: Demands, last: Choice, found: Verdict) -> Choice | None:
    """None if the target is met, or if the keys that are free do not lead there."""
    aim = _first_aim(demands)
    missed, missed_real = last.misses(aim.target)
    # Errors scatter, so one round without progress is allowed, unless a given key is the likely cause.
    patience = 1 if demands.psf.model_fields_set else 2
    stalled = len(missed) >= patience and found.error > 0.8 * missed[-patience]
    if found.error <= aim.target or len(missed) + 1 >= _MOST_ROUNDS or stalled:
        return None
    # An error that is small, or that the given keys fix, leaves the rest of the target to the other.
    small = _SHARE * aim.target
    regrid = found.discretization > small and (_is_free(demands, "nrg.nz") or _is_free(demands, "nrg.Lambda"))
    enlarge = found.rest > small and _is_free(demands, "nrg.keep")
    left = aim.target**2 - (0 if regrid else found.discretization**2) - (0 if enlarge else found.rest**2)
    if left <= 0:
        return None
    allowed = 0.8 * sqrt(left / 2 if regrid and enlarge else left)
    discretization = min(last.discretization, aim.discretization)
    if regrid:
        discretization = sum(misfits(last.applied(demands).calculation())) * allowed / found.discretization
    least, most = _REFINEMENTS[demands.channels - 1]
    rest = min(aim.rest, last.rest * (min(max(allowed / found.rest, least), most) if enlarge else 1.0))
    finer = Choice({}, aim.target, discretization, rest, [*missed, found.error], last.real, missed_real)
    return _if_other(demands, last, finer)


def next_real_choice(demands: Demands, last: Choice, errors: Mapping[str, float]) -> Choice | None:
    """For these relative errors of the sharp tables. None if no finer choice promises to meet the target for one.

    They fall with Lambda, the spacing, the bins and the truncation, and nothing tells which. So all are refined.
    """
    aim, costly = _first_aim(demands), demands.needs.costly or demands.channels > 1
    rounds, gain = _VERTEX_REFINEMENT if costly else _SPECTRAL_REFINEMENT
    (missed_matsubara, missed), aimed = last.misses(aim.target), min(last.real, last.target)
    reach = gain * max(aimed, aim.target)  # a lowered target gains by itself
    hopeful = [x for table, x in errors.items() if last.governs(table, aim.target) and aim.target < x <= reach]
    if not hopeful or len(missed) >= rounds or (missed and max(hopeful) > 0.8 * missed[-1]):
        return None
    factor = min(0.5 if costly else min(max(0.7 * aim.target / max(hopeful), 1 / gain), 0.5), aim.target / aimed)
    discretization, rest = min(aim.discretization, last.discretization), min(aim.rest, factor * last.rest)
    finer = Choice({}, aim.target, discretization, rest, missed_matsubara, factor * aimed, [*missed, max(hopeful)])
    return _if_other(demands, last, finer)


def _if_other(demands: Demands, last: Choice, aim: Choice) -> Choice | None:
    choice = _choose(demands, aim)
    return None if choice.applied(demands) == last.applied(demands) else choice


def _choose(demands: Demands, aim: Choice) -> Choice:
    """The cheapest discretization that is good enough, or else the best."""
    options, aim = [], replace(aim, sharp_tables=demands.needs.sharp_tables)
    for Lambda in _lambdas(demands, aim):
        choice, error = _with_shifts(demands, aim, Lambda)
        nrg = choice.applied(demands).nrg
        # A larger Lambda shortens the chain, and needs fewer states.
        planning = _PLANNING if demands.needs.vertex and nrg.discretization == "fitted" else 0
        cost = nrg.nz / log(Lambda) * (choice.keys["nrg.keep"] ** 2 + planning**2)
        options.append((max(error, aim.discretization), cost, choice))
    choice = min(options, key=lambda option: option[:2])[2]
    return replace(choice, keys=choice.keys | {"psf.precision": _precision(demands, choice)})


def _precision(demands: Demands, choice: Choice) -> str:
    """Single precision where it gains, and where its error is lost in the others."""
    calculation = choice.applied(demands).calculation()
    gains = demands.needs.vertex or calculation.truncation.states >= _MANY_STATES
    harmless = round_off(calculation) < _ROUND_OFF_SHARE * min(choice.rest, choice.real)
    return "single" if gains and harmless and not (demands.finite_baths or demands.amputates) else "double"


def _lambdas(demands: Demands, aim: Choice) -> list[float]:
    if not _is_free(demands, "nrg.Lambda") or demands.finite_baths:
        return [demands.nrg.Lambda]
    largest = min(needs.largest_lambda for needs in demands.needs.values())
    for table in demands.needs.sharp_tables:
        limits = demands.needs[table].sharp_lambdas
        largest = min(largest, next(Lambda for sharpness, Lambda in limits if aim.sharpness <= sharpness))
    if demands.channels > 1 and not demands.needs.real_frequencies:
        largest = _LAMBDAS[0]  # the fit makes up for it
    largest = max(largest, _AFFORDABLE_LAMBDAS[demands.channels - 1])
    return [largest, *(Lambda for Lambda in _LAMBDAS if Lambda < largest)]


def _with_shifts(demands: Demands, aim: Choice, Lambda: float) -> tuple[Choice, float]:
    """The fewest values of z that reach the aim, and their discretization error."""
    nz, fewer = _shifts_for_real_tables(demands, Lambda, aim), None
    while True:
        choice = replace(aim, keys={"nrg.Lambda": Lambda, "nrg.nz": nz, **_states_and_bins(demands, aim, Lambda)})
        if demands.finite_baths:
            return replace(choice, keys={k: v for k, v in choice.keys.items() if k not in ("nrg.Lambda", "nrg.nz")}), 0
        calculation = choice.applied(demands).calculation()
        first, second = misfits(calculation)
        if fewer and calculation.nrg.discretization == "fitted" and first + second > _LEAST_GAIN * fewer[1]:
            return fewer  # the fit has left little for more values of z to do
        fewer = choice, first + second
        room = max(aim.discretization - second, second / 3)  # more values of z do nothing for the second order
        if first <= room or nz == _MOST_SHIFTS or not _is_free(demands, "nrg.nz"):
            return choice, first + second
        is_fitted = calculation.nrg.discretization == "fitted"
        enough = nz * sqrt(first / room) if nz > 1 and not is_fitted else nz + 1  # the band edge's error is 1/nz^2
        nz = min(max(nz + 1, round(enough)), _MOST_SHIFTS)


def _states_and_bins(demands: Demands, aim: Choice, Lambda: float) -> dict[str, Any]:
    """Truncation errors fall as the states to the power 2.5, and binning errors with the fourth power of the bins."""
    finer, widths = USUAL_TRUNCATION / aim.rest, demands.needs.resolved
    orbitals = demands.channels
    states = usual_states(Lambda, orbitals) * finer**0.4
    if orbitals > 1:  # their errors fall far more slowly
        more = OrbitalFit.states_two if orbitals == 2 else OrbitalFit.states_three
        states = usual_states(Lambda, orbitals) * max(more * finer ** (0.4 * orbitals), _FEWEST_STATES)
    bins = max(6 * finer**0.25, 5 if orbitals > 1 else 0)
    # Several orbitals have so many states of low weight that leaving them out is worth an error.
    tolerance = min(1e-9 / finer, 1e-8) if orbitals == 1 else min(2e-7 / finer, 1e-6)
    if not demands.model.has_impurity:  # the electrons are free
        states /= 3
    if demands.finite_baths:
        states = max(states, 1024)  # exact up to five sites
    if widths:
        narrowest = min(broadening.width(reach) / reach for broadening, reach in widths)
        bins = max(1.5 * bins, min(log(10) / (0.65 * narrowest), 24), 12)
    sharp_vertex = any(needs.multipoint and needs.multipoint.sharp for needs in demands.needs.values())
    if sharp_vertex:
        bins = max(bins, min(12 * max(aim.sharpness, 1.0) ** 0.25, 20))
    elif demands.needs.sharp_tables and not demands.needs.vertex and orbitals == 1:
        states *= _SPECTRAL_STATES
    if not demands.needs.vertex:
        tolerance = 1e-14 if orbitals == 1 else min(2e-9 / finer, 1e-8)
    return _chains(demands) | {
        "nrg.keep": 10 * ceil(states / 10),
        # A core hole disturbs all scales alike, and a finite bath need not have falling scales.
        "nrg.truncation": "fixed" if demands.model.has_core_hole or demands.finite_baths else "adaptive",
        "psf.bins_per_decade": min(max(round(2 * bins) / 2, 4.0), 128.0),
        "psf.binning": "cubic" if widths or sharp_vertex else "rational",
        "psf.tolerance": float(f"{tolerance:.0e}"),
    }


def _chains(demands: Demands) -> dict[str, Any]:
    """One orbital can afford a small Lambda. The fit pays there only for a vertex, on Matsubara axes."""
    several, needs = demands.channels > 1, demands.needs
    # Intervals would miss the band of a spin, or the edge of a gap, by several per cent.
    if (demands.model.spin or demands.mixes) and not demands.finite_baths:
        return {"nrg.discretization": "fitted"}
    if demands.finite_baths or not (several or (needs.vertex and not needs.real_frequencies)):
        return {}
    only_pairs = several and not (needs.costly or demands.model.has_core_hole)
    return {"nrg.discretization": "fitted"} | ({"nrg.orbital_symmetry": "rotation"} if only_pairs else {})


def _shifts_for_real_tables(demands: Demands, Lambda: float, aim: Choice) -> int:
    """Enough for each output, and that no broadening leaves a ripple."""
    every = demands.needs.values()
    widths = demands.needs.resolved + [(LogGaussian(x.sigma, 1e-6), 1.0) for x in every if x.sigma is not None]
    nz = max(max(needs.least_shifts, ceil(needs.shifts_per_ln_lambda * log(Lambda))) for needs in every)
    if demands.channels > 1:  # with one z their grids are not shifted, and need far more states
        nz = max(nz, 2)
    if demands.needs.sharp_tables:
        costly = demands.needs.costly or demands.channels > 1
        spacing = (_VERTEX_SPACING if costly else _SPECTRAL_SPACING) / aim.sharpness**0.25
        nz = max(nz, min(ceil(log(Lambda) / spacing), _MOST_REAL_SHIFTS))
    while nz < _MOST_REAL_SHIFTS and any(ripple(b, Lambda, nz, reach) > aim.target / 2 for b, reach in widths):
        nz += 1
    return nz
