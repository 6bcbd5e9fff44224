"""The table [model]."""

from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Discriminator, Field, Tag, field_serializer

from hpcnrg.arrays import Real
from hpcnrg.config.base import LARGEST, Number, Numbers, Positive, Table, form
from hpcnrg.errors import InputError, counted

MAX_ORBITALS = 3
_MOST_STATES = 1024  # of a local spin with the local orbitals of its bands
Levels = Annotated[Annotated[Numbers, Tag("[list]")] | Annotated[Number, Tag("[other]")], Discriminator(form)]
_Rows = Annotated[list[Numbers], Tag("[list]")]
_Hopping = Annotated[_Rows | Annotated[Number, Tag("[other]")], Discriminator(form)]
_Names = Annotated[list[str], Field(min_length=1), Tag("[list]")]
_CountOrNames = Annotated[_Names | Annotated[int, Field(ge=1), Tag("[other]")], Discriminator(form)]


class Kind(NamedTuple):
    """The keys of a model, and what the rest of the program must know of it.

    `in_band`, the local orbital is the band's own first site, and [bath] gives only the band's shape.
    """

    required: tuple[str, ...]
    allowed: tuple[str, ...] = ()
    core_hole: bool = False
    impurity: bool = True
    in_band: bool = False


_KINDS = {
    "anderson": Kind(("U",), ("eps_d", "field")),
    "mahan": Kind(("U_p",), core_hole=True, impurity=False, in_band=True),
    "anderson-core-hole": Kind(("U_p", "U"), ("eps_d", "field"), core_hole=True),
    "kanamori": Kind(("orbitals", "U"), ("J", "U_prime", "terms", "eps_d", "field", "hopping")),
    "kanamori-core-hole": Kind(
        ("U_p", "orbitals", "U"), ("J", "U_prime", "terms", "eps_d", "field", "hopping"), core_hole=True
    ),
    "kondo": Kind(("J",), ("spin", "channels", "field"), in_band=True),
    "custom": Kind(("hamiltonian", "orbitals")),
}


class ModelTable(Table):
    kind: Literal[*_KINDS] = "anderson"  # type: ignore[valid-type]
    orbitals: _CountOrNames | None = None
    hamiltonian: Any = None
    U: Number | None = None
    J: Levels | None = None
    U_prime: Number | None = None
    terms: Literal["full", "no-pair-hopping", "density"] | None = None
    eps_d: Levels | None = None
    field: Number = 0.0
    hopping: _Hopping | None = None
    spin: Annotated[float, Field(ge=0.5, le=127.5, multiple_of=0.5)] | None = None
    channels: Annotated[int, Field(ge=1, le=MAX_ORBITALS)] | None = None
    U_p: Number | None = None
    T: Positive | None = None
    beta: Annotated[float, Field(ge=1e-30, le=LARGEST)] | None = None

    @field_serializer("hamiltonian")
    def _spelt(self, hamiltonian: object) -> str | None:
        return None if hamiltonian is None else repr(hamiltonian)

    @property
    def has_core_hole(self) -> bool:
        return _KINDS[self.kind].core_hole

    @property
    def has_impurity(self) -> bool:
        return _KINDS[self.kind].impurity

    @property
    def in_band(self) -> bool:
        return _KINDS[self.kind].in_band

    def require_impurity(self, table: str, remedy: str = "Remove the table") -> None:
        if not self.has_impurity:
            raise InputError(f'[{table}] needs an impurity, which model.kind = "{self.kind}" lacks. {remedy}.')

    @property
    def orbital_count(self) -> int:
        return len(self.orbitals) if isinstance(self.orbitals, list) else self.orbitals or self.channels or 1

    @property
    def levels(self) -> list[float]:
        """eps_d for each orbital."""
        return self.eps_d if isinstance(self.eps_d, list) else [self.eps_d or 0.0] * self.orbital_count

    @property
    def exchanges(self) -> list[float]:
        """J for each channel."""
        return self.J if isinstance(self.J, list) else [self.J or 0.0] * self.orbital_count

    @property
    def hoppings(self) -> Real:
        """Between any two orbitals. One number is for each and the next."""
        if isinstance(self.hopping, list):
            return np.array(self.hopping, float)
        return (self.hopping or 0.0) * (np.eye(self.orbital_count, k=1) + np.eye(self.orbital_count, k=-1))

    @property
    def half_filling_level(self) -> float:
        U, J = self.U or 0.0, self.exchanges[0]
        between = U - 2 * J if self.U_prime is None else self.U_prime
        return -(U + (self.orbital_count - 1) * (2 * between - J)) / 2

    def completed(self, on_lattice: bool = False, awaits_file: bool = False) -> "ModelTable":
        """On a lattice, the chemical potential sets the filling. A file that is yet to be read may have the level."""
        if self.beta is None:
            self.require("model", "T", "unless model.beta is given")
        elif self.T is not None:
            raise InputError("model.T and model.beta are both given. Remove one.")
        self._check_keys()
        self._check_counts()
        table = self.model_copy(update={"T": self.T or 1 / (self.beta or 1), "beta": None})
        if self.U is None:
            return table.with_defaults(spin=0.5, channels=1) if "spin" in _KINDS[self.kind].allowed else table
        if "J" in _KINDS[self.kind].allowed:
            J = self.exchanges[0]
            table = table.with_defaults(J=J, U_prime=self.U - 2 * J, terms="full")
        if on_lattice:
            return table.with_defaults(eps_d=0.0)
        return table if awaits_file else table.with_defaults(eps_d=self.half_filling_level)

    def _check_keys(self) -> None:
        when, kind = f'for model.kind = "{self.kind}"', _KINDS[self.kind]
        if self.kind == "custom" and isinstance(self.hamiltonian, str | None):
            raise InputError('model.kind = "custom" needs model.hamiltonian, an operator from Python (docs/python.md).')
        if not self.has_core_hole:
            self.forbid("model", {"U_p"}, f"{when}, which has no core hole")
        harmless = {"kind", "T", "beta"} | (set() if self.field else {"field"})
        self.forbid("model", set(type(self).model_fields) - harmless - {*kind.allowed, *kind.required}, when)
        for key in kind.required:
            self.require("model", key, when)

    def _check_counts(self) -> None:
        count = self.orbital_count
        if isinstance(self.orbitals, list) != (self.kind == "custom"):
            form = "a list of the coupled orbitals' names" if self.kind == "custom" else "their number"
            raise InputError(f'model.orbitals must be {form} for model.kind = "{self.kind}". Change it.')
        if count > MAX_ORBITALS:
            raise InputError(
                f"model.orbitals: at most {MAX_ORBITALS} orbitals can have a bath, not {count}. Use fewer."
            )
        if isinstance(self.eps_d, list) and len(self.eps_d) != count:
            raise InputError(
                f"model.eps_d has {len(self.eps_d)} levels, but the model has {counted(count, 'orbital')}. "
                "Give one for each, or one number for all."
            )
        if isinstance(self.J, list) and (len(self.J) != count or not self.in_band):
            raise InputError('model.J must be one number, or for "kondo" a list with one for each channel. Change it.')
        if self.spin and 4**count * (2 * self.spin + 1) > _MOST_STATES:
            longest = (_MOST_STATES / 4**count - 1) / 2
            raise InputError(f"model.spin can be at most {longest:g} with {counted(count, 'channel')}. Lower it.")
        if isinstance(self.hopping, list):
            is_square = list(map(len, self.hopping)) == [count] * count
            if not is_square or np.any(self.hoppings != self.hoppings.T) or np.diag(self.hoppings).any():
                raise InputError(
                    f"model.hopping must be one number, or a symmetric {count} x {count} matrix with zeros on its "
                    "diagonal. Change it."
                )
