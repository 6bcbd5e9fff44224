"""The paper's results as small pictures for docs/paper.md, and one for docs/dual_fermions.md."""

import io

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import hpcnrg
from hpcnrg.outputs import psfs
from hpcnrg.outputs.xray import rixs, xas
from hpcnrg.post import drawing
from hpcnrg.post.drawing import NU, NU_PRIME
from hpcnrg.post.plots import vertex_picture
from hpcnrg.vertex.estimators import attach_legs
from tools.evidence import keldysh, xray
from tools.evidence.runs import ROOT, STORE, solved


def save(figure: Figure, name: str) -> None:
    buffer, path = io.BytesIO(), ROOT / "docs" / "figures" / f"{name}.png"
    figure.savefig(buffer, dpi=min(80, 1000 / figure.get_figwidth()))
    path.parent.mkdir(exist_ok=True)
    Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)
    print(f"  {path.relative_to(ROOT)}")


def _mirrored(side: np.ndarray) -> list[float]:
    return [*(-side[::-1]).tolist(), *side.tolist()]


def matsubara() -> None:
    """PSF maps, and the Matsubara vertex and connected correlator at strong coupling."""
    n = np.unique(np.geomspace(1, 2000, 45).astype(int)) - 1
    result = solved("paper", "02", {"matsubara.n": [*(-1 - n[::-1]).tolist(), *n.tolist()]})
    save(psfs.psf_4p(result), "psf")
    save(vertex_picture(result, "matsubara"), "matsubara")


def weak_coupling() -> None:
    """The retarded connected correlator beside second-order perturbation theory."""
    result, theory = keldysh.weak_coupling_run({})
    nu = result["keldysh/nu"]
    g = theory.g(nu + 1e-30j)
    legs = np.moveaxis([[0 * g, g.conj()], [g, 2j * g.imag * np.tanh(nu / (2 * theory.T))]], 2, 0)
    same, opposite = theory.keldysh(0.0, nu)
    figure, axes = drawing.panels(2, 4, "G_con, k = 2111, at U/Δ = 1/2", (3.9, 3.2))
    for (spins, vertex), columns in zip(
        (("up_dn", opposite + theory.bare_keldysh), ("up_up", same)), (0, 2), strict=True
    ):
        both = {
            "NRG": result[f"keldysh/G_con/{spins}"][0],
            "second order": attach_legs(vertex, [legs[:, None], legs[:, None], legs[None], legs[None]]),
        }
        for row, (source, values) in zip(axes, both.items(), strict=True):
            for panel, (part, plane) in zip(
                row[columns:], drawing.parts(values[..., 1, 0, 0, 0]).items(), strict=False
            ):
                scale = drawing.signed_scale(np.abs(both["NRG"][..., 1, 0, 0, 0]))
                drawing.colour_bar(figure, drawing.colour_map(panel, nu, nu, plane, scale, (NU, NU_PRIME)), panel)
                panel.set_title(f"{source}: {part} {drawing.arrows(spins)}")
    save(figure, "weak_coupling")
    save(vertex_picture(result, "zero_temperature"), "weak_zero_temperature")


def strong_coupling() -> None:
    """The zero-temperature and Keldysh maps at U/Delta = 5."""
    nu = _mirrored(np.geomspace(1e-4, 1.0, 50))
    result = solved("keldysh", "05", {"keldysh.nu": nu, "zero_temperature.nu": nu})
    for group in ("zero_temperature", "keldysh"):
        save(vertex_picture(result, group), group)


def spectra() -> None:
    """XAS and RIXS of both models."""
    for name, result in (("mahan", solved("mahan", "06")), ("core_hole", xray.core_hole_with_lifetime(1e-4))):
        save(xas(result), f"{name}_xas")
        save(rixs(result), f"{name}_rixs")


def pseudogap() -> None:
    """The dual fermions' spectra at three temperatures, and the coldest along a path."""
    temperatures = solved("pseudogap", "20", {"accuracy.target": 0.01})["scan/values"]
    figure, (axes,) = drawing.panels(1, 3, "The half-filled square lattice at U = 4", (4.2, 3.2))
    for T in temperatures:
        result = hpcnrg.load(STORE / "pseudogap" / "points" / f"model.T={T:g}")
        for panel, k, name in zip(axes, ([0.5, 0.0], [0.25, 0.25]), ("(π, 0)", "(π/2, π/2)"), strict=False):
            place = np.abs(result["dual_fermions/k"] - k).sum(axis=1).argmin()
            hpcnrg.plot(result, "dual_fermions/A_k", panel, at={"k": place}, window=(-2, 2), label=f"T = {T:g}")
            panel.set_title(name)
    axes[0].legend(frameon=False)
    hpcnrg.plot(result, "A_k", axes[2], window=(-4, 4), bands=True, vmax=0.5)
    save(figure, "pseudogap")
