"""Which pictures a result gets, and writing them. docs/results.md lists them."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from hpcnrg import hdf5
from hpcnrg.output import lattice_plots, overview_plots, spectra_plots, transport_plots, vertex_plots
from hpcnrg.output.drawing import distinct_spins
from hpcnrg.store.result import Result, browse

Drawer = Callable[[Result], Figure]

# the picture's name -> the group that it shows, and the function that draws it
_ASKED_FOR: dict[str, tuple[str, Drawer]] = {
    "matsubara_vertex": ("matsubara/F", partial(vertex_plots.vertex, group="matsubara")),
    "matsubara_functions": ("matsubara", spectra_plots.matsubara_functions),
    "spectral_functions": ("spectral", spectra_plots.spectral_functions),
    "susceptibilities": ("spectral", spectra_plots.susceptibilities),
    "zero_temperature_vertex": ("zero_temperature", partial(vertex_plots.vertex, group="zero_temperature")),
    "keldysh_vertex": ("keldysh", partial(vertex_plots.vertex, group="keldysh")),
    **{f"{x}_cuts": (f"{x}/Sigma", partial(vertex_plots.cuts, group=x)) for x in ("keldysh", "zero_temperature")},
    "asymptotics": ("asymptotics", vertex_plots.asymptotics),
    **{
        f"keldysh_components_{spins}": (f"keldysh/F/{spins}", partial(vertex_plots.keldysh_components, spins=spins))
        for spins in ("up_dn", "up_up", "dn_up", "dn_dn")
    },
    "xas": ("xas", spectra_plots.xas),
    "rixs": ("rixs", spectra_plots.rixs),
    "thermodynamics": ("thermodynamics", spectra_plots.thermodynamics),
    "dmft": ("dmft", lattice_plots.convergence),
    "lattice_spectrum": ("lattice/A_k", lattice_plots.spectrum),
    "lattice_susceptibilities": ("lattice/chi", lattice_plots.susceptibilities),
    "lattice_structure_factor": ("lattice/chi_retarded", lattice_plots.structure_factor),
    "transport": ("transport", transport_plots.transport),
}
_OVERVIEW: dict[str, tuple[str, Drawer]] = {
    "psf_2p": ("psf/two_point", overview_plots.two_point_psf),
    "psf_4p": ("psf/full", overview_plots.four_point_psfs),
    "energy_flow": ("nrg/levels", overview_plots.energy_flow),
    "hybridization": ("checks/hybridization", overview_plots.hybridization),
}


def drawers(result: Result, overview: bool = True) -> dict[str, Drawer]:
    """The pictures that this result has, by name."""
    copies = {f"keldysh/F/{spins}" for spins in ("dn_up", "dn_dn") if spins not in distinct_spins(result, "keldysh/F")}
    pictures = _ASKED_FOR | (_OVERVIEW if overview else {})
    return {name: draw for name, (group, draw) in pictures.items() if group in result and group not in copies}


def plot(folder: Path, overview: bool = True) -> list[Path]:
    """Write folder/plots/*.png for the outputs that the input asks for. `overview` adds PSFs, flow and bath."""
    target, written = (folder.parent if folder.is_file() else folder) / "plots", []
    with browse(folder) as result:
        for name, draw in drawers(result, overview).items():
            figure, path = draw(result), target / f"{name}.png"
            with hdf5.writing(path):
                target.mkdir(exist_ok=True)
                figure.savefig(path, dpi=100)
            written.append(path)
        with hdf5.writing(target):
            for name in (_ASKED_FOR | _OVERVIEW).keys() - drawers(result).keys():
                (target / f"{name}.png").unlink(missing_ok=True)  # of an earlier result in this folder
    return written
