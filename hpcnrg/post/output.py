"""What an output is. Its methods stand in the order in which a run calls them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np

from hpcnrg.accuracy import Needs
from hpcnrg.arrays import Array, Real
from hpcnrg.calculation import Calculation
from hpcnrg.config import Table
from hpcnrg.post.drawing import Figure
from hpcnrg.store import Result

if TYPE_CHECKING:
    from hpcnrg.post import Context, Input, Limit, Setup

Requests = Iterable[Sequence[Real]]  # operator orders whose PSFs are needed
Drawer = Callable[[Result], Figure]


class Cost(NamedTuple):
    """One part of an output. If it does not fit, the refusal names its `keys`."""

    keys: str = ""
    operations: float = 0.0  # at the dgemm rate, as in `TimeFit`
    readings: float = 0.0  # passes over all stored 4p PSFs
    stored: float = 0.0  # bytes in the result
    memory: float = 0.0  # bytes on each rank
    chains: Callable[[], Calculation] | None = None  # that it diagonalizes itself


class Picture(NamedTuple):
    """plots/NAME.png is drawn if the result has `path`. One that is `on_demand` waits for `hpcnrg plot`."""

    name: str
    path: str
    draw: Drawer
    on_demand: bool


class Output(Table):
    """The table [`name`] of the input, and all that follows from it. A subclass's fields are the table's keys.

    `limits` say which of its checks call for a warning. `grids` maps an axis to its frequencies, if the names differ.
    """

    name: ClassVar[str]
    limits: ClassVar[Mapping[str, "Limit"]] = {}
    grids: ClassVar[Mapping[str, str]] = {}
    pictures: ClassVar[Sequence[Picture]] = ()
    needs_lattice: ClassVar[bool] = False

    @classmethod
    def of(cls, settings: "Input") -> Self | None:
        """If the input asks for it."""
        return getattr(settings, cls.name)

    def completed(self, settings: "Input") -> Self:
        """Refuses an input that it does not fit, and fills in the defaults that follow from that."""
        return self

    def needs(self, settings: "Input") -> Needs:
        return Needs()

    def resolved(self, calculation: Calculation) -> Self:
        """With the defaults that follow from the model and the numerical settings."""
        return self

    def requests(self, setup: "Setup") -> Requests:
        """The PSFs of Sigma, and of a vertex that it `needs`, come unasked. It may refuse the model here."""
        return ()

    def wishes(self, setup: "Setup") -> Requests:
        """PSFs that a run computes too, but that `hpcnrg post` can do without."""
        return ()

    def costs(self, setup: "Setup") -> Iterable[Cost]:
        return ()

    def write_sections(self, context: "Context") -> None:
        """A resumed job skips the sections that are done. A large output cuts itself into several."""
        context.sections.write(self.name, lambda: self.write(context))

    def write(self, context: "Context") -> None:
        """Collective. Puts its arrays into `context.out`, and its checks into `context.checks`."""
        raise NotImplementedError

    def warnings(self, context: "Context") -> Iterable[str]:
        """Those that `limits` cannot express."""
        return ()

    @classmethod
    def summary(cls, result: Result) -> Iterable[str]:
        """Its lines at the end of a run."""
        return ()

    @classmethod
    def picture(cls, path: str, name: str = "", on_demand: bool = False) -> Callable[[Drawer], Drawer]:
        """A decorator that adds to its `pictures`. The default name is the function's."""

        def add(draw: Drawer) -> Drawer:
            cls.pictures = [*cls.pictures, Picture(name or draw.__name__, path, draw, on_demand)]
            return draw

        return add


class Automatic(Output):
    """An output without a table. Every run has it, unless it overrides `of`."""

    @classmethod
    def of(cls, settings: "Input") -> Self | None:
        return cls()


def plus_minus(error: Array | None) -> str:
    """For the summary, as is the next."""
    return "" if error is None else f" +- {np.max(error):.2g}"


def listed(values: Array) -> str:
    text = ", ".join(f"{value:.6g}" for value in np.ravel(values))
    return f"[{text}]" if np.ndim(values) else text
