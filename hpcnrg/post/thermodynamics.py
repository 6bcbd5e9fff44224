"""The group thermodynamics/."""

import numpy as np

from hpcnrg.accuracy.thermodynamics import Thermodynamics, own_calculation
from hpcnrg.post.context import Context

_FREE_SPIN = np.array([np.log(4), 1 / 4])  # what the errors of S and of T chi are measured by


def write_thermodynamics(context: Context) -> None:
    table, out = context.input.thermodynamics, context.out
    assert table is not None
    temperatures = np.array(table.temperatures())
    solver = Thermodynamics(
        own_calculation(context.calculation, temperatures.min()), temperatures, context.library.steps
    )
    values, errors = solver.solve()
    names = ["entropy", "chi"] if context.model.conserved.spin != "charge" else ["entropy"]
    out.put("thermodynamics/T", temperatures, "T")
    for name, own, error, unit in zip(names, values, errors, (1.0, temperatures), strict=False):
        out.put(f"thermodynamics/{name}", own / unit, "T")
        if context.errors:
            out.put(f"thermodynamics/{name}_error", error / unit, "T")
    if context.errors:
        context.checks["thermodynamics_error"] = float((errors.max(axis=1) / _FREE_SPIN)[: len(names)].max())
