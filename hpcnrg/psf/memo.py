"""Lifted operators, remembered from one PSF of a chain to the next. Small problems spend their time lifting them."""

from collections.abc import Hashable

from hpcnrg.nrg.transport import DeviceBlocks

_NUMBERS = 2**22


class OperatorMemo:
    """Keeps the first operators that it is given. Sweeps go round in cycles, so replacing the oldest gains nothing."""

    def __init__(self) -> None:
        self.known: dict[Hashable, DeviceBlocks] = {}
        self._numbers = 0

    @property
    def has_room(self) -> bool:
        return self._numbers < _NUMBERS

    def add(self, key: Hashable, blocks: DeviceBlocks) -> None:
        self.known[key] = blocks
        self._numbers += sum(block.size for block in blocks.values())
