"""Stated errors at real frequencies against true ones. Every other case was kept out of the fit of their factors."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

import hpcnrg
from tests.truth.continuum import FalicovKimball, FalicovKimballLattice, Free
from tools.evidence import report
from tools.evidence.runs import RANKS, STORE
from tools.evidence.solvable import (
    PEAKED,
    SLOPED,
    Case,
    Comparison,
    Tables,
    box,
    falicov_kimball,
    fermi_liquid,
    semicircle,
    weak_asymptotics,
    weak_lattice,
    weak_spectra,
    weak_vertex,
)

MODELS = [
    weak_spectra("box, cold", Free(box(0.1), 1e-4)),
    weak_spectra("box, cool", Free(box(0.1), 0.01)),
    weak_spectra("box, warm", Free(box(0.1), 0.1)),
    weak_spectra("narrow level, cold", Free(box(0.01), 5e-5)),
    weak_spectra("narrow level, warm", Free(box(0.02), 0.02)),
    weak_spectra("narrow level, hot", Free(box(0.02), 0.2)),
    weak_spectra("semicircle, cool", Free(semicircle(0.5), 0.003)),
    weak_spectra("semicircle, warm", Free(semicircle(0.3), 0.15)),
    weak_spectra("doped, cold", Free(box(0.1), 2e-4, (0.05, 0.05))),
    weak_spectra("doped, warm", Free(box(0.05), 0.02, (-0.06, -0.06))),
    weak_spectra("far from half filling", Free(box(0.05), 0.002, (0.15, 0.15))),
    weak_spectra("doped semicircle", Free(semicircle(0.4), 0.02, (0.2, 0.2))),
    weak_spectra("field, cold", Free(box(0.08), 3e-4, (-0.04, 0.04))),
    weak_spectra("field, warm", Free(box(0.05), 0.03, (-0.08, 0.08))),
    weak_spectra("doped in a field", Free(box(0.1), 0.005, (-0.02, 0.12))),
    weak_spectra("doped in a field, warm", Free(semicircle(0.3), 0.05, (0.0, -0.2))),
    weak_spectra("sloped bath", Free(SLOPED, 0.004, (0.05, 0.05))),
    weak_spectra("peaked bath", Free(PEAKED, 0.01)),
    fermi_liquid(0.5, 0.004, 5e-4),
    fermi_liquid(1.0, 0.002, 1e-3),
    fermi_liquid(1.5, 0.004, 3e-4),
    fermi_liquid(2.0, 0.004, 1e-3),
    fermi_liquid(2.5, 0.001, 1e-4),
    fermi_liquid(3.0, 0.002, 5e-4),
    falicov_kimball("Falicov-Kimball, symmetric", FalicovKimball(box(0.1), 0.002, 0.3, -0.15, -0.3)),
    falicov_kimball("Falicov-Kimball, strong", FalicovKimball(box(0.05), 0.01, 0.5, -0.25, -0.5)),
    falicov_kimball("Falicov-Kimball, doped", FalicovKimball(box(0.1), 0.05, 0.4, -0.1, -0.25)),
    falicov_kimball("Falicov-Kimball, semicircle", FalicovKimball(semicircle(0.3), 0.03, 0.6, -0.4, -0.7)),
    falicov_kimball("Falicov-Kimball lattice, metal", FalicovKimballLattice({}, 0.08, 0.5, -0.25, -0.5)),
    falicov_kimball("Falicov-Kimball lattice, doped", FalicovKimballLattice({}, 0.15, 0.8, -0.1, -0.5)),
    weak_lattice(0.005),
    weak_lattice(0.1),
]
TARGET, LOOSE = {"accuracy": {"target": 0.01}}, {"accuracy": {"target": 0.03}}
FEW_STATES = {"nrg": {"Lambda": 5.0, "nz": 3, "keep": 200}, "psf": {"bins_per_decade": 9}}
VERTICES = [
    (weak_vertex("F, cold", Free(box(0.1), 1e-3)), TARGET),
    (weak_vertex("F, warm", Free(semicircle(0.3), 0.05)), LOOSE),
    (weak_asymptotics("K1, warm", Free(box(0.05), 0.05)), TARGET),
    (weak_asymptotics("K1, doped", Free(box(0.1), 0.01, (0.08, 0.08))), LOOSE),
    (weak_asymptotics("K1, in a field", Free(box(0.1), 0.02, (-0.05, 0.05))), FEW_STATES),
    (weak_vertex("F, narrow level", Free(box(0.03), 0.004)), FEW_STATES),
]
# Besides a target of 0.01, each of the MODELS gets one of these, in turn.
OTHER_SETTINGS: list[Tables] = [
    LOOSE,
    {"nrg": {"Lambda": 4.0, "nz": 2, "keep": 900}},
    {"nrg": {"Lambda": 3.0, "nz": 4, "keep": 300}},
    {"nrg": {"Lambda": 8.0, "nz": 4, "keep": 400}},
    {"nrg": {"Lambda": 5.0, "nz": 1, "keep": 200}},
]


def cases() -> list[tuple[Case, bool]]:
    """Each with whether it was kept out of the fit."""
    runs = [(model, keys, i) for i, model in enumerate(MODELS) for keys in (TARGET, OTHER_SETTINGS[i % 5])]
    found = []
    for model, keys, i in runs + [(model, keys, i) for i, (model, keys) in enumerate(VERTICES)]:
        label = ", ".join(f"{key} {value}" for table in keys.values() for key, value in table.items())
        found.append((replace(model, name=f"{model.name}; {label}", tables=model.tables | keys), i % 2 == 1))
    return found


def folder(case: Case) -> str:
    return "real_" + "".join(letter if letter.isalnum() else "_" for letter in case.name)


def judged(number: int) -> tuple[list[Comparison], bool]:
    """The comparisons of a case, and whether its run warns of an error at real frequencies."""
    case, _ = cases()[number]
    with warnings.catch_warnings(action="ignore"):
        result = hpcnrg.run(case.tables, STORE / folder(case))
    return list(case.compare(result)), any("_error for where" in warning for warning in result.warnings)


def ratios_of(comparisons: list[Comparison]) -> np.ndarray:
    """Stated over true errors. Components that vanish by causality have neither."""
    pairs = [(one.stated[one.found != 0], np.abs(one.found - one.true)[one.found != 0]) for one in comparisons]
    return np.concatenate([stated / np.maximum(true, 1e-300) for stated, true in pairs])


def _score(name: str, ratios: list[np.ndarray]) -> None:
    """Each run counts alike, however many points it has."""
    report.at_least(
        f"{name}, {len(ratios)} runs: share of points covered", np.mean([np.mean(x >= 1) for x in ratios]), 0.9
    )
    report.at_most(f"{name}: median of stated over true", float(np.median(list(map(np.median, ratios)))), 5)


def real_errors() -> None:
    """Spectra and the Keldysh vertex against perturbation theory, the Bethe ansatz and a solvable model."""
    with ProcessPoolExecutor(RANKS) as pool:
        runs = list(zip(cases(), pool.map(judged, range(len(cases()))), strict=True))
    unwarned = 0.0
    for (case, _), (comparisons, warned) in runs:
        ratios, worst = ratios_of(comparisons), max(np.max(np.abs(x.found - x.true) / x.scale) for x in comparisons)
        unwarned = max(unwarned, worst * (not warned))
        text = f"covers {np.mean(ratios >= 1):.0%}, median {np.median(ratios):.1f}, worst {worst:.2%}"
        report.value(case.name, text + ", warns" * warned)
    for quantity in sorted({one.quantity for _, (comparisons, _) in runs for one in comparisons}):
        own = ([one for one in comparisons if one.quantity == quantity] for _, (comparisons, _) in runs)
        _score(quantity, [ratios_of(comparisons) for comparisons in own if comparisons])
    for name, kept_out in (("fitted", False), ("kept out", True)):
        _score(name, [ratios_of(comparisons) for (_, out), (comparisons, _) in runs if out == kept_out])
    report.at_most("largest error without a warning", 100 * unwarned, 5, "%")
