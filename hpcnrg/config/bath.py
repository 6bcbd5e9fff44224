"""The tables [bath] and [[lead]]. docs/baths.md describes their kinds."""

from typing import Annotated, Literal

from pydantic import Discriminator, Field, Tag

from hpcnrg.config.base import MAX_POINTS, NotNegative, Number, Numbers, Positive, Table, form
from hpcnrg.errors import InputError, counted

_Pair = Annotated[list[Number], Field(min_length=2, max_length=2)]
ComplexNumbers = Annotated[list[_Pair], Field(max_length=MAX_POINTS)]


def _is_nested(values: object) -> bool:
    return isinstance(values, list) and any(isinstance(value, list) for value in values)


def _entries(values: object) -> str:
    if not isinstance(values, list) or not _is_nested(values):
        return "[numbers]"
    return "[matrices]" if any(map(_is_nested, values)) else "[pairs]"


_Element = Annotated[Annotated[_Pair, Tag("[list]")] | Annotated[Number, Tag("[other]")], Discriminator(form)]
_Matrices = Annotated[list[list[list[_Element]]], Field(max_length=MAX_POINTS), Tag("[matrices]")]
_RealOrComplex = Annotated[ComplexNumbers, Tag("[pairs]")] | Annotated[Numbers, Tag("[numbers]")]
Values = Annotated[_RealOrComplex | _Matrices, Discriminator(_entries)]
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

    @property
    def has_matrices(self) -> bool:
        """In its lists, or in a .npy file. What an HDF5 file has is known only once it is read."""
        return _entries(self.values) == "[matrices]" or (self.values is None and bool(self.file and self.nu))

    def completed(self, shape_for: str = "") -> "BathTable":
        """The model `shape_for` takes only the shape of the band."""
        when = f'for bath.kind = "{self.kind}"'
        self.forbid("bath", set(type(self).model_fields) - _BATH_KEYS[self.kind] - {"kind"}, when)
        if shape_for:
            why = f'for "{shape_for}", whose bath gives only the band shape'
            self.forbid("bath", {"Delta", "column_dn", "values_dn"}, why)
            if self.kind == "none":
                raise InputError(f'bath.kind = "none" leaves the "{shape_for}" model with no electrons. Choose a band.')
        if self.kind in ("box", "semicircle"):
            if not shape_for:
                self.require("bath", "Delta", when)
            return self.with_defaults(D=1.0)
        if self.kind in ("table", "matsubara"):
            if self.nu is None and self.values is None:
                self.require("bath", "file", when)
                self.forbid("bath", {"values_dn"}, "with bath.file (use bath.column_dn)")
            elif self.has_matrices and self.values is None:
                self.forbid(
                    "bath", {"column", "column_dn", "dataset", "orbital", "values_dn"}, "for a file of matrices"
                )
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
        if self.values_dn and (_entries(self.values_dn) == "[matrices]") != self.has_matrices:
            raise InputError("one of bath.values and bath.values_dn has matrices. Give them for both spins.")
        for key in () if self.has_matrices else ("values", "values_dn"):
            if (values := getattr(self, key)) and _is_nested(values) != (self.kind == "matsubara"):
                if self.kind == "matsubara":
                    raise InputError(f"bath.{key} must be complex, or pairs [Re, Im]. Give both parts.")
                raise InputError(f'bath.{key} is complex. Give its imaginary part, or use bath.kind = "matsubara".')

    def _same_length(self, first: str, *others: str) -> None:
        for key in (first, *others):
            self.require("bath", key, f'for bath.kind = "{self.kind}"')
            if len(getattr(self, key)) != len(getattr(self, first)):
                raise InputError(f"bath.{key} and bath.{first} differ in length. Give as many of one as of the other.")


class LeadTable(BathTable):
    to: Numbers = Field(default_factory=lambda: [1.0])
    gap: NotNegative = 0.0
    phase: Annotated[float, Field(ge=-1e3, le=1e3)] = 0.0

    def as_bath(self) -> BathTable:
        given = self.model_fields_set & set(BathTable.model_fields)
        return BathTable.model_construct(given, **{key: getattr(self, key) for key in given})


def named_as_lead(error: InputError, number: int) -> InputError:
    text = str(error).replace("bath.", f"lead[{number}].").replace("bath:", f"lead[{number}]:")
    return InputError(text.replace("[bath]", "[[lead]]"))


def completed_leads(given: "Leads", orbitals: int) -> list[LeadTable]:
    completed = []
    for number, lead in enumerate(given if isinstance(given, list) else [given]):
        if len(lead.to) != orbitals or not any(lead.to):
            raise InputError(
                f"lead[{number}].to is {lead.to[:4]}, and the model has {counted(orbitals, 'coupled orbital')}. "
                "Give one amplitude for each, and not all zero."
            )
        if lead.kind == "none" or lead.has_matrices:
            raise InputError(f"lead[{number}] needs one function Delta(nu), which `to` spreads over the orbitals.")
        try:
            bath = lead.as_bath().completed()
        except InputError as error:
            raise named_as_lead(error, number) from None
        completed.append(lead.model_copy(update={key: getattr(bath, key) for key in bath.model_fields_set}))
    return completed


_Leads = Annotated[list[LeadTable], Field(min_length=1, max_length=16), Tag("[list]")]
Leads = Annotated[_Leads | Annotated[LeadTable, Tag("[other]")], Discriminator(form)]
_Several = Annotated[list[BathTable], Field(min_length=1), Tag("[list]")]
Baths = Annotated[_Several | Annotated[BathTable, Tag("[other]")], Discriminator(form)]


def completed_baths(given: Baths | None, orbitals: int, shape_for: str) -> Baths:
    if not isinstance(given, list):
        return (given or BathTable()).completed(shape_for)
    if len(given) != orbitals:
        raise InputError(
            f"bath is a list of {len(given)}, but the model has {counted(orbitals, 'coupled orbital')}. "
            "Give one [[bath]] for each, or a single [bath] for all."
        )
    completed = []
    for a, bath in enumerate(given):
        if bath.has_matrices:
            raise InputError(f"bath[{a}] has matrices, which are for all orbitals. Give them in a single [bath].")
        try:
            completed.append(bath.completed(shape_for))
        except InputError as error:
            raise InputError(str(error).replace("bath.", f"bath[{a}].").replace("[bath]", "[[bath]]")) from None
    return completed
