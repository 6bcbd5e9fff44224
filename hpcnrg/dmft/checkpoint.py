"""dmft/loop.h5: the checkpoint of a DMFT loop. It has a spare copy, since all PSFs depend on its bath."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcnrg.dmft.embedding import Embedding, MeanField
from hpcnrg.dmft.history import History
from hpcnrg.dmft.mixing import Iteration
from hpcnrg.spectra.propagator import SelfEnergy
from hpcnrg.store import Damaged, Record, formats, records

FOLDER = "dmft"
_FACTS = ("error", "converged", "refined", "identity", "grid_sizes")


def loop_paths(root: Path) -> tuple[Path, Path]:
    return root / FOLDER / "loop.h5", root / FOLDER / "spare.h5"


def open_loop(root: Path, report: Callable[[Damaged], None] = lambda _: None) -> Record | None:
    """The first copy that is whole. Each damaged one is reported."""
    for path in filter(Path.is_file, loop_paths(root)):
        try:
            record = Record.open(path)
            record.verify()
            return record
        except Damaged as damage:
            report(damage)
    return None


def mend_loop(root: Path) -> None:
    """Only for the holder of the lock: write again a copy that is damaged or missing."""
    if record := open_loop(root):
        for path in loop_paths(root):
            try:
                Record.open(path).verify()
            except Damaged:
                records.write(path, record.meta, record.read(list(record.pieces)))


def write_history(root: Path, history: History, meta: Mapping[str, Any]) -> None:
    iterations = history.iterations
    arrays = {"omega": history.embedding.omega, "sigma": np.array([history.sigma.real, history.sigma.imag])}
    arrays["baths"] = np.array([[one.tried.baths, one.found.baths] for one in iterations])
    arrays["scalars"] = np.array([[one.tried.mu, one.found.mu, *one[2:]] for one in iterations])
    if sharp := history.sharp:
        arrays["sharp"] = np.array([sharp.values.real, sharp.values.imag, sharp.imag_error, sharp.real_error])
    facts = {name: getattr(history, name) for name in _FACTS}
    facts |= {"iterations": len(iterations), "change": iterations[-1].change}
    facts |= {"mu": history.field.mu, "centre": history.embedding.half_filling_mu}
    for path in loop_paths(root):
        records.write(path, {**meta, **facts}, arrays)


def read_history(record: Record, embedding: Embedding) -> History:
    """On the grid of `embedding`."""
    omega, baths, scalars, sigma = record.read(["omega", "baths", "scalars", "sigma"]).values()
    if len(omega) != len(embedding.omega) or not np.allclose(omega, embedding.omega, rtol=1e-9, atol=0):
        baths = np.apply_along_axis(lambda row: np.interp(embedding.omega, omega, row, 0, 0), -1, baths)
    iterations = []
    for (tried, found), (before, after, change, filling, restarts) in zip(baths, scalars.tolist(), strict=True):
        iterations.append(Iteration(MeanField(tried, before), MeanField(found, after), change, filling, bool(restarts)))
    field = replace(iterations[-1].found, mu=record.meta.get("mu", iterations[-1].found.mu))
    history = History(embedding, field, iterations, sigma[0] + 1j * sigma[1])
    if "sharp" in record.pieces:
        real, imaginary, imag_error, real_error = record.read(["sharp"])["sharp"]
        history = replace(history, sharp=SelfEnergy(real + 1j * imaginary, imag_error, real_error))
    return replace(history, **{name: formats.loop_meta(record.meta)[name] for name in _FACTS})
