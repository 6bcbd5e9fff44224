"""For the device: operations wait in a queue, and all that they need from the host then crosses at once."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcnrg.arrays import Array, DeviceArray


class Buffer:
    """The data of a batch. Its `array` comes to be when the queue reaches it, and goes with its last use."""

    array: DeviceArray = None


class Queue:
    def __init__(self, xp: Any, place: dict[str, Any]) -> None:
        self._xp, self._place = xp, place
        self._waiting: deque[tuple[Callable[..., None], tuple]] = deque()
        self._outgoing: dict[int, Array] = {}

    def put(self, action: Callable[..., None], *arguments: Any) -> None:
        """The action will get device arrays for the NumPy arrays among its arguments, also inside named tuples."""
        _mapped(lambda array: self._outgoing.setdefault(id(array), array), arguments)
        self._waiting.append((action, arguments))

    def run(self) -> None:
        """One transfer for each type of number, and then all launches."""
        xp, sent, outgoing, self._outgoing = self._xp, {}, self._outgoing, {}
        for kind in {array.dtype for array in outgoing.values()}:
            alike = {key: array for key, array in outgoing.items() if array.dtype == kind}
            flat, start = xp.asarray(np.concatenate([x.ravel() for x in alike.values()]), **self._place), 0
            for key, array in alike.items():
                sent[key], start = xp.reshape(flat[start : start + array.size], array.shape), start + array.size
        while self._waiting:
            action, arguments = self._waiting.popleft()
            action(*_mapped(lambda array: sent[id(array)], arguments))


def _mapped(function: Callable[[Array], Any], item: Any) -> Any:
    if isinstance(item, np.ndarray):
        return function(item)
    if isinstance(item, tuple):
        return getattr(item, "_make", tuple)(_mapped(function, part) for part in item)
    return item
