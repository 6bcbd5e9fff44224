"""Whether a change has left every number alone: all examples, here and at the commit HPCNRG_BEFORE."""

import os
import subprocess
import sys

import numpy as np

import hpcnrg
from tools.evidence import report
from tools.evidence.release import released_source, seconds_of_run
from tools.evidence.runs import ROOT, STORE, Changes, overrides, single_examples

FEW = {"nrg.nz": 2, "nrg.keep": 60, "psf.bins_per_decade": 6}
SEVERAL = {"nrg.nz": 1, "nrg.keep": 300, "psf.bins_per_decade": 2, "model.T": 0.01}
# The examples that are scaled down. The others choose their settings, and some of those refine them.
SMALLER: dict[str, Changes] = {
    "04": FEW | {"keldysh.nu.points": 15, "zero_temperature.nu.points": 15, "asymptotics.nu": [0.0, 0.1]},
    "05": FEW | {"keldysh.nu.points": 21},
    "07": FEW,
    "08": FEW | {"nrg.nz": 1},
    "11": FEW | {"susceptibility.points": 12, "matsubara.n": 3, "vertex.irreducible": True},
    "12": SEVERAL | {"matsubara.n": 3},
    "13": SEVERAL | {"spectral.omega.points": 20},
    "14": FEW | {"susceptibility.points": 4, "susceptibility.omega": [0.05, 0.4, 2.1], "dmft.tolerance": 0.01},
    "15": FEW | {"transport.omega": [0.0, 0.1, 2.0]},
}


def largest_change(old: hpcnrg.Result, new: hpcnrg.Result) -> float:
    """Of any array, over its largest value. Checks are often round-off, so they count from 1."""
    if list(old) != list(new) or any(old.axes(path) != new.axes(path) for path in old):
        return np.inf
    changes = [0.0]
    for path in old:
        before, now = (np.nan_to_num(x[path], nan=-1.0, posinf=-2.0) for x in (old, new))
        size = max(np.abs(before).max(initial=0), 1.0 if path.startswith("checks/") else 1e-300)
        changes.append(np.abs(now - before).max(initial=0.0) / size if np.shape(now) == np.shape(before) else np.inf)
    return float(np.max(changes))


def unchanged() -> None:
    """The arrays, inputs, warnings and time of each example on one rank. HPCNRG_BEFORE is HEAD by default."""
    commit = subprocess.check_output(["git", "rev-parse", os.environ.get("HPCNRG_BEFORE", "HEAD")], cwd=ROOT, text=True)
    sources, total = {"before": released_source(commit[:7]), "now": ROOT}, np.zeros(2)
    for path in single_examples():
        options, names = overrides(SMALLER.get(path.name[:2], {})), [f"{x}_{path.stem}" for x in sources]
        times = [
            seconds_of_run(tree, name, path, 1, *options) for name, tree in zip(names, sources.values(), strict=True)
        ]
        old, new = (hpcnrg.load(STORE / name) for name in names)
        report.at_most(
            f"{path.stem}: from {times[0]:.1f} s to {times[1]:.1f} s; change", largest_change(old, new), 1e-12
        )
        same = old.input == new.input and sorted(old.warnings) == sorted(new.warnings)
        report.value("  the input with its defaults, and the warnings", "same" if same else "other", "same", same)
        total += times
    for path in sorted((ROOT / "run").glob("*.py")):
        old, new = (
            subprocess.check_output([sys.executable, path], env=os.environ | {"PYTHONPATH": str(x)})
            for x in sources.values()
        )
        report.value(f"{path.stem}: what it prints", "same" if old == new else "other", "same", old == new)
    report.at_most(f"the time of all, over {total[0]:.0f} s", total[1] / total[0], 1.05)
