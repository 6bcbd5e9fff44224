"""Numbers as the summary prints them."""

import numpy as np

from hpcnrg.arrays import Array


def plus_minus(error: Array | None) -> str:
    return "" if error is None else f" +- {np.max(error):.2g}"


def listed(values: Array) -> str:
    text = ", ".join(f"{value:.6g}" for value in np.ravel(values))
    return f"[{text}]" if np.ndim(values) else text
