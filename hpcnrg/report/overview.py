"""The summary that ends a run, and its pictures. docs/results.md lists them."""

from pathlib import Path

from hpcnrg import hdf5
from hpcnrg.outputs import OUTPUTS
from hpcnrg.post import drawing
from hpcnrg.post.output import Drawer
from hpcnrg.report import scans
from hpcnrg.store import Result, browse, is_scan

_PICTURES = [picture for kind in OUTPUTS for picture in kind.pictures]


def summary(folder: Path) -> str:
    with browse(folder) as result:
        if is_scan(result):
            return "\n".join([*scans.summary(result), *(f"Warning: {warning}" for warning in result.warnings)])
        present = [kind for kind in OUTPUTS if kind.name in result.input or kind.name in result]
        lines = [line for kind in present for line in kind.summary(result)]
        lines.append("Checks: " + ", ".join(f"{name} = {value:.1g}" for name, value in result["checks"].items()))
    lines += [f"Warning: {warning}" for warning in result.warnings] or ["All checks are good."]
    if not any(kind.name in result.input for kind in OUTPUTS):
        lines.append("The input asks for no functions. Add a table such as [matsubara].")
    return "\n".join(lines)


def drawers(result: Result, overview: bool = True) -> dict[str, Drawer]:
    """The pictures that this result has, by name."""
    if is_scan(result):
        return {"scan": scans.picture}
    return {x.name: x.draw for x in _PICTURES if drawing.has_own(result, x.path) and (overview or not x.on_demand)}


def plot(folder: Path, overview: bool = True, format: str = "png", target: Path | None = None) -> list[Path]:
    """Write folder/plots/* for the outputs that the input asks for. `overview` adds PSFs, flow and bath."""
    own = plots_folder(folder)
    with browse(folder) as result:
        found = drawers(result, overview)
        written = [saved(draw(result), (target or own) / f"{name}.{format}", 100) for name, draw in found.items()]
        with hdf5.writing(own):
            for name in {picture.name for picture in _PICTURES} - drawers(result).keys():
                (own / f"{name}.png").unlink(missing_ok=True)  # of an earlier result in this folder
    return written


def plots_folder(folder: Path) -> Path:
    return (folder.parent if folder.is_file() else folder) / "plots"


def saved(figure: drawing.Figure, path: Path, dpi: int = 300) -> Path:
    """In a PDF or SVG only colour maps have pixels, and always fine ones."""
    with hdf5.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=dpi if path.suffix == ".png" else 300)
    return path
