"""The fit of one orbital's Matsubara data, and what the user should know of it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.bath.fit import Fit
from hpcnrg.config.matsubara_data import MatsubaraData

_UNIT_WEIGHT = 0.02
_ROUND_OFF = 1e-8


class Fitted(NamedTuple):
    """One fit for both spins, or one for each. That of matrices is for their trace, and a G0 has a `level_matrix`."""

    data: MatsubaraData
    fits: list[Fit]
    level_matrix: Real | None = None

    @classmethod
    def of(cls, data: MatsubaraData, heeds_scatter: bool) -> "Fitted":
        spins = ((nu.tobytes(), values.tobytes()) for nu, values in data.spins)
        return cls(data, [_fit(*spin, data.has_level, heeds_scatter) for spin in spins])

    @property
    def levels(self) -> list[float]:
        """Of each spin, if the data have them."""
        return [self.fits[0].level, self.fits[-1].level] if self.data.has_level else []

    @property
    def checks(self) -> dict[str, float]:
        misfit, unseen = max(fit.misfit for fit in self.fits), max(fit.unseen for fit in self.fits)
        return {"bath_misfit": misfit, "bath_beyond_data": unseen}

    @property
    def notes(self) -> list[str]:
        archived, found = self.data.archived, []
        if archived and self.level_matrix is not None:
            how = f"as i nu - levels - 1/G0. Its levels are {self.level_matrix.tolist()}."
            found.append(f"the hybridization is taken from {archived.name}, {how}")
        elif archived and self.levels:
            levels = " and ".join(dict.fromkeys(f"{round(level, 6) + 0.0:.6g}" for level in self.levels))
            how = f"as i nu - level - 1/G0. Its level is {levels}."
            found.append(f"the hybridization is taken from {archived.name}, {how}")
        elif archived:
            found.append(f"the hybridization is taken from {archived.name}.")
        elif self._may_be_propagator:
            found.append("the data fall as 1/(i nu), as a G or G0 would. They are taken as a hybridization.")
        if any(fit.noisy for fit in self.fits):
            found.append("the data are noisy, and the fit follows them only as far as their noise allows.")
        return found

    @property
    def warnings(self) -> list[str]:
        archived, found = self.data.archived, []
        if archived and archived.meaning == "unknown" and self._may_be_propagator:
            found.append(
                f"{archived.name} falls as 1/(i nu), as a G or G0 would, and its name does not say what it is. It is "
                "taken as a hybridization. If it is G0, rename it to G0_iw."
            )
        if archived and archived.mixing > _ROUND_OFF:
            found.append(
                f"{archived.name} comes with off-diagonal elements of up to {100 * archived.mixing:.2g} %, which are "
                "left out. That is harmless if they are noise."
            )
        return found

    @property
    def _may_be_propagator(self) -> bool:
        weights = (float(np.trapezoid(fit.bath, fit.omega)) / np.pi for fit in self.fits)
        return all(abs(weight - 1) < _UNIT_WEIGHT for weight in weights)


@lru_cache(maxsize=8)
def _fit(nu: bytes, values: bytes, has_level: bool, heeds_scatter: bool) -> Fit:
    """Choosing the settings builds the same bath many times."""
    return Fit.of(np.frombuffer(nu), np.frombuffer(values, complex), has_level, heeds_scatter)
