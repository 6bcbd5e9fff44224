"""Fitting the tables of hpcnrg/constants.py anew. A command prints what it finds, and changes no file.

A case gives the ratios of a model's predictions to the truth. Their logarithms are taken as linear in those of the
constants, which may move by a factor of two. Every other case is fitted, and the rest judge the outcome.
HPCNRG_CASES=N takes only the first N cases.
"""

import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from unittest.mock import patch

import numpy as np
import scipy

import hpcnrg
from hpcnrg.accuracy.rates import Rates, usual_truncation
from hpcnrg.constants import (
    GapFit,
    LadderFit,
    MatsubaraFit,
    MemoryFit,
    OrbitalFit,
    RealFit,
    StatesFit,
    ThermalFit,
    TimeFit,
    XrayFit,
)
from hpcnrg.driver.budget import Forecast, forecast
from hpcnrg.driver.cost import Machine
from hpcnrg.driver.job import Job
from hpcnrg.driver.machine import dgemm_rate
from hpcnrg.outputs import read_input
from tools.evidence import calibration, devices, free, identities, materials, phases, real_errors, report
from tools.evidence.memory import HUND, measured
from tools.evidence.runs import RANKS, STORE, Changes, context_of, input_file, single_examples, solved_input

Case = Callable[[], np.ndarray]
_STEP = 0.1  # in the logarithm of a constant
_COVERED = 0.95  # the share of points at which a stated error should exceed the true one
_INERTIA = 0.02  # a constant that the cases hardly feel stays where it is


def _of_errors(logarithms: np.ndarray) -> float:
    """Least where that share is covered: a smoothed quantile loss."""
    return float(np.mean((1 - _COVERED) * logarithms + np.logaddexp(0, -20 * logarithms) / 20))


def _of_costs(logarithms: np.ndarray) -> float:
    return float(np.mean(logarithms**2))


def _logarithms(table: type, values: dict[str, float], cases: list[Case]) -> list[np.ndarray]:
    with patch.multiple(table, **values):
        return [np.log(np.clip(np.ravel(case()), 1e-6, 1e6)) for case in cases]


def fit(table: type, all_cases: Iterator[Case], loss: Callable[[np.ndarray], float]) -> dict[str, float]:
    cases = list(islice(all_cases, int(os.environ.get("HPCNRG_CASES", 10**6))))
    old = {name: value for name, value in vars(table).items() if isinstance(value, float)}
    before = _logarithms(table, old, cases)
    raised = [_logarithms(table, {name: value * np.exp(_STEP)}, cases[::2]) for name, value in old.items()]
    slopes = [(np.array(by_name) - own).T / _STEP for own, *by_name in zip(before[::2], *raised, strict=True)]

    def total(moves: np.ndarray) -> float:
        losses = [loss(own + slope @ moves) for own, slope in zip(before[::2], slopes, strict=True)]
        return float(np.mean(losses) + _INERTIA * moves @ moves)

    moves = scipy.optimize.minimize(total, np.zeros(len(old)), bounds=[(-np.log(2), np.log(2))] * len(old)).x
    new = {name: value * np.exp(move) for (name, value), move in zip(old.items(), moves, strict=True)}
    for column, name in enumerate(old):
        felt = any(np.abs(slope[:, column]).max() > 1e-6 for slope in slopes)
        report.value(f"{table.__name__}.{name} = {old[name]:g}", f"{new[name]:.3g}" if felt else "no case feels it")
    for label, found in (("present", before), ("new", _logarithms(table, new, cases))):
        for part, own in (("fitted", found[::2]), ("kept out", found[1::2])):
            above, median = np.mean([np.mean(x >= 0) for x in own]), np.exp(np.median(list(map(np.median, own))))
            text = f"loss {np.mean(list(map(loss, own))):.3f}, median ratio {median:.2f}, above 1 at {above:.0%}"
            report.value(f"the {label} values, on {len(own)} {part} cases", text)
    return new


def _rerun(source: Path | dict, name: str) -> Callable[[], hpcnrg.Result]:
    """Solves it now. The function post-processes the same PSFs with the constants of the moment."""

    def solved() -> hpcnrg.Result:
        with warnings.catch_warnings(action="ignore"):
            return hpcnrg.run(source, STORE / name)

    def again() -> hpcnrg.Result:
        with patch.object(Job, "refined", return_value=None):
            return solved()

    solved()
    return again


def _rerun_keys(name: str, keys: Changes) -> Callable[[], hpcnrg.Result]:
    solved_input(name, keys)  # on all ranks
    return _rerun(input_file(name, keys), name)


def matsubara() -> None:
    """MatsubaraFit, on the runs of `tools/validate calibration`."""

    def ratios(name: str, run: Callable[[], hpcnrg.Result], exact: hpcnrg.Result | None) -> np.ndarray:
        result = run()
        stated = np.array([result["checks/vertex_error"], result["checks/sigma_error"]])
        return stated / calibration.true_errors(name, result, exact)

    def cases() -> Iterator[Case]:
        for name, (model, settings) in calibration.CASES.items():
            exact = calibration.reference(name)
            for i, keys in enumerate(settings):
                run = _rerun_keys(f"{calibration.folder(name)}_{i}", model | calibration.BOX | keys)
                yield partial(ratios, name, run, exact)

    fit(MatsubaraFit, cases(), _of_errors)


def orbitals() -> None:
    """OrbitalFit, on the runs of `tools/validate orbital_errors`."""

    def ratios(case: materials.Case, run: Callable[[], hpcnrg.Result]) -> np.ndarray:
        result = run()
        return np.array(result["checks/sigma_error"] / abs(case.miss(result)))

    numbered = enumerate(materials.orbital_cases())
    fit(OrbitalFit, (partial(ratios, x, _rerun_keys(f"orbital_errors_{i}", x.keys)) for i, x in numbered), _of_errors)


def real() -> None:
    """RealFit, on the runs of `tools/validate real_errors`."""

    def ratios(case: real_errors.Case, run: Callable[[], hpcnrg.Result]) -> np.ndarray:
        return real_errors.ratios_of(list(case.compare(run())))

    fitted, kept_out = ([case for case, out in real_errors.cases() if out == which] for which in (False, True))
    in_turn = (case for pair in zip(fitted, kept_out, strict=True) for case in pair)
    fit(RealFit, (partial(ratios, x, _rerun(x.tables, real_errors.folder(x))) for x in in_turn), _of_errors)


def ladders() -> None:
    """LadderFit, on the runs of `tools/validate irreducible`, a retarded chi near q = 0, and dual fermions."""

    def ratios(path: str, run: Callable[[], hpcnrg.Result], fine: hpcnrg.Result) -> np.ndarray:
        coarse = run()
        return np.array(
            [coarse[f"{path}_error"][x] / (np.abs(coarse[path][x] - y) + 1e-12) for x, y in fine[path].items()]
        )

    def cases() -> Iterator[Case]:
        response = {"q": [[0.02, 0.0], [0.05, 0.0], [0.5, 0.5]], "omega": [0.2, 1.0, 3.0]}
        retarded = {"model": {"U": 4.0, "T": 0.4}, "lattice.t": 1.0, "susceptibility": response}, "lattice/chi_retarded"
        monte_carlo = _rerun_keys("dual_monte_carlo", phases.MONTE_CARLO)
        yield (
            lambda: (
                (found := monte_carlo())["dual_fermions/Sigma_error"]
                / np.abs(found["dual_fermions/Sigma"] - phases.MONTE_CARLO_SIGMA)
            )
        )
        *others, last = enumerate(identities.ladder_cases())
        for number, (keys, path) in (*others, (last[0] + 1, retarded), last):
            fine = solved_input(f"irreducible_{number}_0.003", keys | {"accuracy.target": 0.003})
            yield partial(
                ratios, path, _rerun_keys(f"irreducible_{number}_0.03", keys | {"accuracy.target": 0.03}), fine
            )

    fit(LadderFit, cases(), _of_errors)


def thermodynamics() -> None:
    """ThermalFit, on the runs of `tools/validate thermodynamics`."""

    def ratios(run: Callable[[], hpcnrg.Result], true: np.ndarray) -> np.ndarray:
        result = run()
        return free.entropy_and_moment(result, "_error") / np.abs(free.entropy_and_moment(result) - true)

    def cases() -> Iterator[Case]:
        for number, tables in enumerate(free.THERMAL_CASES):
            run = _rerun(tables | free.TARGET, f"thermal_{number}")
            temperatures = hpcnrg.load(STORE / f"thermal_{number}")["thermodynamics/T"]
            yield partial(ratios, run, free.true_thermodynamics(tables, temperatures))

    fit(ThermalFit, cases(), _of_errors)


def gap() -> None:
    """GapFit, on the runs of `tools/validate gap_errors`."""

    def ratios(run: Callable[[], hpcnrg.Result], true: float) -> np.ndarray:
        return devices.stated_over_true(run(), true)

    fit(GapFit, (partial(ratios, _rerun_keys(name, keys), x) for name, keys, x in devices.gap_cases()), _of_errors)


def xray() -> None:
    """XrayFit, on the runs of `tools/validate xray_calibration`."""

    def ratios(run: Callable[[], hpcnrg.Result], exact: hpcnrg.Result) -> np.ndarray:
        result, paths = run(), calibration.XRAY_RESULTS
        true = {name: np.abs(result[x] - exact[x]).max() / np.abs(exact[x]).max() for name, x in paths.items()}
        return np.array([result[f"checks/{name}_error"] / error for name, error in true.items()])

    def cases() -> Iterator[Case]:
        for name, (model, (finest, *others)) in calibration.XRAY_CASES.items():
            exact = solved_input(f"{calibration.folder(name)}_0", model | finest)
            for i, keys in enumerate(others, 1):
                yield partial(ratios, _rerun_keys(f"{calibration.folder(name)}_{i}", model | keys), exact)

    fit(XrayFit, cases(), _of_errors)


def states() -> None:
    """StatesFit, on the truncation rate of Sigma for one and two orbitals."""
    one = {"model": {"U": 0.2, "T": 1e-4}, "bath.Delta": 0.04}
    settings = [(one, Lambda, keep) for Lambda in (4.0, 8.0, 12.0) for keep in (200, 400, 800)]
    settings += [(HUND, Lambda, keep) for Lambda in (8.0, 12.0) for keep in (2000, 4000)]

    def cases() -> Iterator[Case]:
        for number, (model, Lambda, keep) in enumerate(settings):
            solved_input(
                f"states_{number}", model | {"nrg": {"Lambda": Lambda, "keep": keep, "truncation": "adaptive"}}
            )
            with context_of(f"states_{number}") as context:
                rate = Rates.of(context.calculation, context.library).truncation
            yield partial(lambda calculation, true: usual_truncation(calculation) / true, context.calculation, rate)

    fit(StatesFit, cases(), _of_costs)


def _examples(ratio: Callable[[Forecast, float, float], float]) -> Iterator[Case]:
    machine = Machine(flops=dgemm_rate())

    def case(path: Path) -> np.ndarray:
        return np.array(ratio(forecast(*read_input(path), RANKS, np.inf, machine), *measured(path)))

    return (partial(case, path) for path in single_examples())


def time() -> None:
    """TimeFit, on the runs of `tools/bench estimates`."""
    fit(TimeFit, _examples(lambda found, seconds, _: sum(found.seconds.values()) / seconds), _of_costs)


def memory() -> None:
    """MemoryFit, on the same."""
    fit(MemoryFit, _examples(lambda found, _, peak: found.memory / peak), _of_costs)


COMMANDS = [matsubara, orbitals, real, ladders, thermodynamics, gap, xray, states, time, memory]
