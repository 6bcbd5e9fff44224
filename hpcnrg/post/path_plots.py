"""Pictures along a path of momenta."""

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.lattice.momenta import corner_name, distances
from hpcnrg.post import drawing
from hpcnrg.post.drawing import Axes, Figure

_MOST_LABELS = 9


def name_corners(axes: Axes, path: Real) -> None:
    steps = np.diff(path, axis=0)
    steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-30)
    corners = np.unique([0, *(1 + np.flatnonzero(np.abs(np.diff(steps, axis=0)).sum(axis=1) > 1e-6)), len(path) - 1])
    if len(corners) <= _MOST_LABELS:
        axes.set_xticks(distances(path)[corners], list(map(corner_name, path[corners])))


def path_map(figure: Figure, axes: Axes, x: Real, y: Real, values: Real, labels: tuple[str, str, str]) -> None:
    """`values` has axes (y, x). The colours saturate, since sharp peaks would hide all else."""
    scale = drawing.positive_scale(np.quantile(np.nan_to_num(values), 0.995, keepdims=True))
    drawing.colour_bar(figure, drawing.colour_map(axes, x, y, values.T, scale, labels[:2], linear=True), axes)
    axes.set_title(labels[2])
