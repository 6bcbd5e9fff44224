"""The tables [lattice] and [dmft]. docs/lattice.md describes them."""

from typing import Annotated, Literal

from pydantic import Discriminator, Field, Tag

from hpcnrg.config.base import Number, Positive, Table
from hpcnrg.errors import InputError

_COMMON = {"kind", "mu", "filling", "order"}
_HOPPINGS = {"t", "t2", "t3", "nk"}
_KEYS = {"bethe": {"D"}, "square": _HOPPINGS, "cubic": _HOPPINGS, "dos": {"file", "column"}, "wannier": {"file", "nk"}}


def _form(momenta: object) -> str:
    if isinstance(momenta, str):
        return "[word]"
    return "[words]" if isinstance(momenta, list) and any(isinstance(q, str) for q in momenta) else "[vectors]"


_Vector = Annotated[list[Annotated[float, Field(ge=-1e3, le=1e3)]], Field(min_length=1, max_length=3)]
_Vectors = Annotated[list[_Vector], Field(min_length=1, max_length=10**5), Tag("[vectors]")]
_Names = Annotated[list[str], Tag("[words]")] | Annotated[str, Tag("[word]")]
Momenta = Annotated[_Vectors | _Names, Discriminator(_form)]


class LatticeTable(Table):
    kind: Literal["bethe", "square", "cubic", "dos", "wannier"] = "square"
    D: Positive | None = None
    t: Number | None = None
    t2: Number | None = None
    t3: Number | None = None
    file: str | None = None
    column: Annotated[int, Field(ge=2)] | None = None
    nk: Annotated[int, Field(ge=4, le=4096)] | None = None
    mu: Number | None = None
    filling: Positive | None = None
    order: Literal["none", "neel"] = "none"

    @property
    def is_ordered(self) -> bool:
        return self.order != "none"

    def completed(self, orbitals: int) -> "LatticeTable":
        when = f'for lattice.kind = "{self.kind}"'
        self.forbid("lattice", set(type(self).model_fields) - _KEYS[self.kind] - _COMMON, when)
        if self.mu is not None and self.filling is not None:
            raise InputError("lattice.mu and lattice.filling are both given. Remove one.")
        if self.filling is not None and not 1e-3 <= self.filling <= 2 * orbitals - 1e-3:
            raise InputError(
                f"lattice.filling counts the electrons of a site, so it must lie between 0 and {2 * orbitals}, "
                f"but is {self.filling:g}. Change it."
            )
        if "file" in _KEYS[self.kind]:
            self.require("lattice", "file", when)
            return self
        table = self.with_defaults(D=1.0) if self.kind == "bethe" else self.with_defaults(t=1.0, t2=0.0, t3=0.0)
        if not (table.D or table.t or table.t2 or table.t3):
            raise InputError('lattice.t is 0, so the sites are isolated. Change it, or use bath.kind = "none".')
        return table


class DmftTable(Table):
    tolerance: Annotated[float, Field(ge=1e-9, le=0.1)] | None = None
    max_iterations: Annotated[int, Field(ge=1, le=10**4)] = 60
    start: str | None = None
