"""dmft/loop.h5: the checkpoint of a DMFT loop."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcnrg.lattice.embedding import Embedding, MeanField
from hpcnrg.lattice.history import History, Iteration, SelfEnergy
from hpcnrg.store import records
from hpcnrg.store.records import Record

FOLDER = "dmft"
_FACTS = ("error", "converged", "refined")


def loop_path(root: Path) -> Path:
    return root / FOLDER / "loop.h5"


def open_loop(root: Path) -> Record | None:
    return Record.open(loop_path(root)) if loop_path(root).is_file() else None


def write_history(root: Path, history: History, meta: Mapping[str, Any]) -> None:
    iterations = history.iterations
    arrays = {
        "omega": history.embedding.omega,
        "baths": np.array([[one.tried.baths, one.found.baths] for one in iterations]),
        "scalars": np.array([[one.tried.mu, one.found.mu, *one[2:]] for one in iterations]),
        "sigma": np.array([history.sigma.real, history.sigma.imag]),
    }
    if sharp := history.sharp:
        arrays["sharp"] = np.array([sharp.values.real, sharp.values.imag, sharp.imag_error, sharp.real_error])
    facts = {name: getattr(history, name) for name in _FACTS}
    facts |= {
        "iterations": len(iterations),
        "change": iterations[-1].change,
        "centre": history.embedding.half_filling_mu,
    }
    records.write(loop_path(root), {**meta, **facts}, arrays)


def read_history(record: Record, embedding: Embedding) -> History:
    """On the grid of `embedding`."""
    omega, baths, scalars, sigma = record.read(["omega", "baths", "scalars", "sigma"]).values()
    if len(omega) != len(embedding.omega) or not np.allclose(omega, embedding.omega, rtol=1e-9, atol=0):
        baths = np.apply_along_axis(lambda row: np.interp(embedding.omega, omega, row, 0, 0), -1, baths)
    iterations = [
        Iteration(MeanField(tried, before), MeanField(found, after), change, filling, bool(restarts))
        for (tried, found), (before, after, change, filling, restarts) in zip(baths, scalars.tolist(), strict=True)
    ]
    history = History(embedding, iterations[-1].found, iterations, sigma[0] + 1j * sigma[1])
    if "sharp" in record.pieces:
        real, imaginary, imag_error, real_error = record.read(["sharp"])["sharp"]
        history = replace(history, sharp=SelfEnergy(real + 1j * imaginary, imag_error, real_error))
    return replace(history, **{name: record.meta[name] for name in _FACTS})
