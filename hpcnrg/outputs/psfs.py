"""The group psf/: a 2p PSF, and the two cuts through 4p PSFs that the paper shows."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.correlators import Library, four_point_psf, subtract_disconnected
from hpcnrg.post import Automatic, Context, drawing
from hpcnrg.post.drawing import Figure
from hpcnrg.store import Result

_PSF_DECADES = 5
_CUTS = ("full", "connected")


class Psfs(Automatic):
    name = "psfs"

    def write(self, context: Context) -> None:
        library, out, grid = context.library, context.out, context.library.grid
        out.put("psf/energies", grid.energies, "e")
        out.put("psf/fine_energies", library.fine_grid.energies, "e")
        weights = [library.few_point([d, d.T], fine=True).mean(axis=0) for d in context.model.local.annihilators]
        out.put_vector("psf/two_point", np.transpose(weights), "e")
        for component in context.components:
            for legs, computed in component.entries.items():
                same = len(set(map(context.model.flavours.spin, legs))) == 1
                cuts = partial(_cuts, library, context.model.local.legs(computed), same)
                for name, cut in library.steps.once(f"psf {legs}", cuts).items():
                    out.put_component(f"psf/{name}", legs, cut, "e1 = e3, e2" if same else "e1, e3")


def _cuts(library: Library, operators: Sequence[Real], same_spins: bool) -> dict[str, Real]:
    psf = four_point_psf(library, operators)
    cut = np.einsum("aba->ab", psf) if same_spins else psf[:, library.grid.below]  # a view
    full = cut.copy()
    subtract_disconnected(psf[..., None], library, [operators])
    return {"full": full, "connected": cut.copy()}


@Psfs.picture("psf/two_point", on_demand=True)
def psf_2p(result: Result) -> Figure:
    """The unbroadened weights of S[d, d^+]."""
    figure, ((axes,),) = drawing.panels(1, 1, "2p PSF S[d, d†]", (6.0, 3.5))
    lines = drawing.entries(result, "psf/two_point")
    drawing.curves(axes, result["psf/fine_energies"], lines, ("ε", "weight per grid point"))
    return figure


@Psfs.picture("psf/full", on_demand=True)
def psf_4p(result: Result) -> Figure:
    """Cuts through S[d_s, d_s^+, d_s', d_s'^+] and its connected part, as in the paper."""
    energies, cuts = result["psf/energies"], {name: drawing.entries(result, f"psf/{name}") for name in _CUTS}
    shown = [label for label in cuts["full"] if label in cuts["connected"]][: drawing.MOST_ROWS]
    figure, axes = drawing.panels(len(shown), 2, "4p PSFs S[d, d†, d, d†]: weight per grid point", (4.8, 3.8))
    for row, label in zip(axes, shown, strict=True):
        same = len(set(label.split()[0])) == 1
        labels, where = (("ε₁ = ε₃", "ε₂"), "") if same else (("ε₁", "ε₃"), " at ε₂ = 0")
        scale = drawing.signed_scale(cuts["full"][label], _PSF_DECADES)
        for panel, name in zip(row, _CUTS, strict=True):
            mesh = drawing.colour_map(panel, energies, energies, cuts[name][label], scale, labels)
            panel.set_title(f"{name} {label}{where}")
        drawing.colour_bar(figure, mesh, row)
    return figure
