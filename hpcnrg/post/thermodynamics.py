"""The group thermodynamics/."""

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.nrg.sites import steps
from hpcnrg.nrg.thermodynamics import entropy_and_susceptibility
from hpcnrg.post.context import Context


def write_thermodynamics(context: Context) -> None:
    table, calculation = context.input.thermodynamics, context.calculation
    assert table is not None
    temperatures, impurity = np.array(table.temperatures()), calculation.impurity
    conserves_spin = context.model.conserved.spin != "charge"

    def mean() -> Real:
        found = [
            entropy_and_susceptibility(
                impurity, context.levels(z), steps(chains, impurity.turns), temperatures, conserves_spin
            )
            for z, chains in enumerate(calculation.chains)
        ]
        return np.mean(found, axis=0)

    entropy, chi = context.library.comm.from_root(mean)
    context.out.put("thermodynamics/T", temperatures, "T")
    context.out.put("thermodynamics/entropy", entropy, "T")
    if conserves_spin:
        context.out.put("thermodynamics/chi", chi, "T")
