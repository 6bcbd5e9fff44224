"""What all tables of the input share: checked numbers, grids, and errors that name a key."""

from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, model_validator

from hpcnrg.arrays import Integers, Real
from hpcnrg.errors import InputError

MAX_POINTS = 10**6
FERMIONIC_DEFAULT = 20
LARGEST = 1e30  # keeps fourth powers of energies and of their inverses finite

Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
Positive = Annotated[float, Field(gt=0, le=LARGEST)]
NotNegative = Annotated[float, Field(ge=0, le=LARGEST)]
Count = Annotated[int, Field(ge=1, le=10**9)]
Numbers = Annotated[list[Number], Field(min_length=1, max_length=MAX_POINTS)]
Indices = Annotated[list[Annotated[int, Field(ge=-(10**14), le=10**14)]], Field(min_length=1, max_length=MAX_POINTS)]
AnyTable = TypeVar("AnyTable", bound="Table")


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    def with_defaults(self: AnyTable, **defaults: Any) -> AnyTable:
        return self.model_copy(update={key: v for key, v in defaults.items() if getattr(self, key) is None})

    def require(self, table: str, key: str, when: str) -> None:
        if getattr(self, key) is None:
            raise InputError(f"{table}.{key} is missing: it is required {when}. Add it under [{table}].")

    def forbid(self, table: str, keys: set[str], when: str) -> None:
        for key in sorted(keys & self.model_fields_set):
            raise InputError(f"{table}.{key} has no meaning {when}. Remove it.")


class Span(Table):
    """Evenly spaced points. The "log" scale has `points` of them on each side of zero."""

    min: Number
    max: Number
    points: Annotated[int, Field(ge=1, le=MAX_POINTS)]
    scale: Literal["linear", "log"] = "linear"

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min > self.max or (self.min == self.max and self.points > 1):
            raise ValueError("min must be below max")
        if self.scale == "log" and self.min <= 0:
            raise ValueError('min must be positive on a "log" scale, which is mirrored to both signs')
        return self


def form(value: Any) -> str:
    return "[list]" if isinstance(value, list) else "[other]"


RealGrid = Annotated[Annotated[Numbers, Tag("[list]")] | Annotated[Span, Tag("[other]")], Discriminator(form)]
_Reach = Annotated[int, Field(ge=0, le=MAX_POINTS)]
IndexGrid = Annotated[Annotated[Indices, Tag("[list]")] | Annotated[_Reach, Tag("[other]")], Discriminator(form)]


def fermionic_indices(grid: list[int] | int) -> Integers:
    return np.array(grid) if isinstance(grid, list) else np.arange(-grid, grid)


def bosonic_indices(grid: list[int] | int) -> Integers:
    return np.array(grid) if isinstance(grid, list) else np.arange(-grid, grid + 1)


def grid_points(grid: Span | list[float] | None) -> Real:
    assert grid is not None
    if isinstance(grid, list):
        return np.array(grid, float)
    if grid.scale == "linear":
        points = np.linspace(grid.min, grid.max, grid.points)
        return (points - points[::-1]) / 2 if grid.min == -grid.max else points
    side = np.geomspace(grid.min, grid.max, grid.points)
    return np.concatenate([-side[::-1], side])
