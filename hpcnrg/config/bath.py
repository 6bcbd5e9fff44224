"""The table [bath]. docs/baths.md describes its kinds."""

from typing import Annotated, Literal

from pydantic import Discriminator, Field, Tag

from hpcnrg.config.base import MAX_POINTS, Number, Numbers, Positive, Table, form
from hpcnrg.errors import InputError, counted

_Pair = Annotated[list[Number], Field(min_length=2, max_length=2)]
ComplexNumbers = Annotated[list[_Pair], Field(max_length=MAX_POINTS)]


def _is_nested(values: object) -> bool:
    return isinstance(values, list) and any(isinstance(value, list) for value in values)


_RealOrComplex = Annotated[ComplexNumbers, Tag("[pairs]")] | Annotated[Numbers, Tag("[numbers]")]
Values = Annotated[_RealOrComplex, Discriminator(lambda values: "[pairs]" if _is_nested(values) else "[numbers]")]
_COLUMNS = {"file", "column", "column_dn", "nu", "values", "values_dn"}
_BATH_KEYS = {"box": {"Delta", "D"}, "semicircle": {"Delta", "D"}, "none": set[str]()}
_BATH_KEYS |= {"table": {*_COLUMNS, "convention"}, "matsubara": {*_COLUMNS, "dataset", "orbital"}}
_BATH_KEYS |= {"levels": {"energies", "couplings"}, "chain": {"energies", "hoppings"}}


class BathTable(Table):
    kind: Literal["box", "semicircle", "table", "matsubara", "levels", "chain", "none"] = "box"
    Delta: Positive | None = None
    D: Positive | None = None
    file: str | None = None
    column: Annotated[int, Field(ge=2)] | None = None
    column_dn: Annotated[int, Field(ge=2)] | None = None
    dataset: str | None = None
    orbital: Annotated[int, Field(ge=0)] | None = None
    convention: Literal["Delta", "Delta/pi", "Im"] | None = None
    nu: Numbers | None = None
    values: Values | None = None
    values_dn: Values | None = None
    energies: Numbers | None = None
    couplings: Numbers | None = None
    hoppings: Numbers | None = None

    @property
    def is_finite(self) -> bool:
        return self.kind in ("levels", "chain", "none")

    @property
    def depends_on_spin(self) -> bool:
        return self.column_dn is not None or self.values_dn is not None

    def completed(self, shape_only: bool = False) -> "BathTable":
        when = f'for bath.kind = "{self.kind}"'
        self.forbid("bath", set(type(self).model_fields) - _BATH_KEYS[self.kind] - {"kind"}, when)
        if shape_only:
            why = 'for "mahan", whose bath gives only the band shape'
            self.forbid("bath", {"Delta", "column_dn", "values_dn"}, why)
            if self.kind == "none":
                raise InputError('bath.kind = "none" leaves the "mahan" model with no electrons. Choose a band.')
        if self.kind in ("box", "semicircle"):
            if not shape_only:
                self.require("bath", "Delta", when)
            return self.with_defaults(D=1.0)
        if self.kind in ("table", "matsubara"):
            if self.nu is None and self.values is None:
                self.require("bath", "file", when)
                self.forbid("bath", {"values_dn"}, "with bath.file (use bath.column_dn)")
            else:
                of_files = {"file", "column", "column_dn", "dataset", "orbital"}
                self.forbid("bath", of_files, "with bath.nu and bath.values")
                self._same_length("nu", "values", *(["values_dn"] if self.values_dn else []))
                self._check_pairs()
            return self.with_defaults(convention="Delta") if self.kind == "table" else self
        if self.kind != "none":
            self._same_length(*sorted(_BATH_KEYS[self.kind]))
        return self

    def _check_pairs(self) -> None:
        for key in ("values", "values_dn"):
            if (values := getattr(self, key)) and _is_nested(values) != (self.kind == "matsubara"):
                if self.kind == "matsubara":
                    raise InputError(f"bath.{key} must be complex, or pairs [Re, Im]. Give both parts.")
                raise InputError(f'bath.{key} is complex. Give its imaginary part, or use bath.kind = "matsubara".')

    def _same_length(self, first: str, *others: str) -> None:
        for key in (first, *others):
            self.require("bath", key, f'for bath.kind = "{self.kind}"')
            if len(getattr(self, key)) != len(getattr(self, first)):
                raise InputError(f"bath.{key} and bath.{first} differ in length. Give as many of one as of the other.")


_Several = Annotated[list[BathTable], Field(min_length=1), Tag("[list]")]
Baths = Annotated[_Several | Annotated[BathTable, Tag("[other]")], Discriminator(form)]


def completed_baths(given: Baths | None, orbitals: int, shape_only: bool) -> Baths:
    if not isinstance(given, list):
        return (given or BathTable()).completed(shape_only)
    if len(given) != orbitals:
        raise InputError(
            f"bath is a list of {len(given)}, but the model has {counted(orbitals, 'coupled orbital')}. "
            "Give one [[bath]] for each, or a single [bath] for all."
        )
    completed = []
    for a, bath in enumerate(given):
        try:
            completed.append(bath.completed(shape_only))
        except InputError as error:
            raise InputError(str(error).replace("bath.", f"bath[{a}].").replace("[bath]", "[[bath]]")) from None
    return completed
