"""The table [model]."""

from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Discriminator, Field, Tag, field_serializer

from hpcnrg.config.base import LARGEST, Number, Numbers, Positive, Table, form
from hpcnrg.errors import InputError, counted

MAX_ORBITALS = 3
Levels = Annotated[Annotated[Numbers, Tag("[list]")] | Annotated[Number, Tag("[other]")], Discriminator(form)]
_Names = Annotated[list[str], Field(min_length=1), Tag("[list]")]
_CountOrNames = Annotated[_Names | Annotated[int, Field(ge=1), Tag("[other]")], Discriminator(form)]


class Kind(NamedTuple):
    """The keys of a model, and what the rest of the program must know of it.

    Without an `impurity`, the local orbital is the band's own first site, and [bath] gives only the band's shape.
    """

    required: tuple[str, ...]
    allowed: tuple[str, ...] = ()
    core_hole: bool = False
    impurity: bool = True


_KINDS = {
    "anderson": Kind(("U",), ("eps_d", "field")),
    "mahan": Kind(("U_p",), core_hole=True, impurity=False),
    "anderson-core-hole": Kind(("U_p", "U"), ("eps_d", "field"), core_hole=True),
    "kanamori": Kind(("orbitals", "U"), ("J", "U_prime", "terms", "eps_d", "field")),
    "kanamori-core-hole": Kind(("U_p", "orbitals", "U"), ("J", "U_prime", "terms", "eps_d", "field"), core_hole=True),
    "custom": Kind(("hamiltonian", "orbitals")),
}


class ModelTable(Table):
    kind: Literal[*_KINDS] = "anderson"  # type: ignore[valid-type]
    orbitals: _CountOrNames | None = None
    hamiltonian: Any = None
    U: Number | None = None
    J: Number | None = None
    U_prime: Number | None = None
    terms: Literal["full", "no-pair-hopping", "density"] | None = None
    eps_d: Levels | None = None
    field: Number = 0.0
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

    def require_impurity(self, table: str, remedy: str = "Remove the table") -> None:
        if not self.has_impurity:
            raise InputError(f'[{table}] needs an impurity, which model.kind = "{self.kind}" lacks. {remedy}.')

    @property
    def orbital_count(self) -> int:
        return len(self.orbitals) if isinstance(self.orbitals, list) else self.orbitals or 1

    @property
    def levels(self) -> list[float]:
        """eps_d for each orbital."""
        return self.eps_d if isinstance(self.eps_d, list) else [self.eps_d or 0.0] * self.orbital_count

    @property
    def half_filling_level(self) -> float:
        U, J = self.U or 0.0, self.J or 0.0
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
            return table
        if "J" in _KINDS[self.kind].allowed:
            J = self.J or 0.0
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
