"""The summary that ends a run, and its pictures. docs/results.md lists them."""

from pathlib import Path

from hpcnrg import hdf5
from hpcnrg.outputs import OUTPUTS
from hpcnrg.post import drawing
from hpcnrg.post.output import Drawer
from hpcnrg.store import Result, browse

_PICTURES = [picture for kind in OUTPUTS for picture in kind.pictures]


def summary(folder: Path) -> str:
    with browse(folder) as result:
        present = [kind for kind in OUTPUTS if kind.name in result.input or kind.name in result]
        lines = [line for kind in present for line in kind.summary(result)]
        lines.append("Checks: " + ", ".join(f"{name} = {value:.1g}" for name, value in result["checks"].items()))
    lines += [f"Warning: {warning}" for warning in result.warnings] or ["All checks are good."]
    if not any(kind.name in result.input for kind in OUTPUTS):
        lines.append("The input asks for no functions. Add a table such as [matsubara].")
    return "\n".join(lines)


def drawers(result: Result, overview: bool = True) -> dict[str, Drawer]:
    """The pictures that this result has, by name."""
    return {x.name: x.draw for x in _PICTURES if drawing.has_own(result, x.path) and (overview or not x.on_demand)}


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
            for name in {picture.name for picture in _PICTURES} - drawers(result).keys():
                (target / f"{name}.png").unlink(missing_ok=True)  # of an earlier result in this folder
    return written
