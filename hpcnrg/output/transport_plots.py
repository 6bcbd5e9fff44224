"""The transport coefficients, with the distribution whose moments they are."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcnrg.arrays import Real
from hpcnrg.output import drawing
from hpcnrg.output.drawing import NU, OMEGA
from hpcnrg.output.summary import transport_coefficients
from hpcnrg.store.result import Result

_SHOWN = 12.0  # times T


def transport(result: Result) -> Figure:
    found, temperature = result["transport"], result.input["model"]["T"]
    figure, (axes,) = drawing.panels(1, 2 + ("optical" in found), "Transport", (4.4, 3.2))
    nu, name = found["nu"], "transmission" if "conductance" in found else "transport distribution"
    shown = np.abs(nu) <= _SHOWN * temperature
    _with_band(axes[0], nu[shown], found, "distribution", shown, (NU, name))
    window = found["distribution"][shown].max() / np.cosh(nu[shown] / (2 * temperature)) ** 2
    axes[0].plot(nu[shown], window, ":", color="grey")
    axes[0].set_title("dotted: the Fermi window", fontsize="medium")
    if "optical" in found:
        _with_band(axes[1], found["omega"], found, "optical", slice(None), (OMEGA, "optical conductivity, in e²/ħ"))
    axes[-1].axis("off")
    axes[-1].text(0.0, 0.5, "\n\n".join(transport_coefficients(found)), va="center", fontsize="small")
    return figure


def _with_band(axes: Axes, grid: Real, found: Result, name: str, places: object, labels: tuple[str, str]) -> None:
    errors = {name: found[f"{name}_error"][places]} if f"{name}_error" in found else {}
    drawing.curves(axes, grid, {name: found[name][places]}, labels, errors=errors)
