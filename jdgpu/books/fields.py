"""A contract's fields as flags and columns see them: how each is written, and what a blank means."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterable
from typing import Any

from jdgpu.books import notation
from jdgpu.contracts import Contract, European, styles
from jdgpu.contracts.contract import as_setting
from jdgpu.core.errors import InputError

Style = type[Contract]

DEFAULT_STYLE: Style = European
MARKET_FIELDS = ("spot", "rate", "dividend_yield", "dividends")
OTHER_COLUMNS = ("style", *MARKET_FIELDS, "vol", "jumps", "valuation_date")

_NUMBER_FORMS = ("number", "currency", "years")
_FORMS_OF_ALL = {"kind": "word", "maturity": "years"}


class FlagText(str):
    """A flag's value, which cannot be read until the style is known."""


@dataclasses.dataclass(frozen=True)
class Field:
    """One field of one contract.

    Its `form` is number, currency or years, which vary from row to row within a batch; or list, schedule,
    word, bool, int, float, str or object, which do not.
    """

    owner: str
    name: str
    form: str
    choices: tuple[str, ...]
    may_be_none: bool
    none_as: tuple[float, ...]
    declared: dataclasses.Field[Any]

    @property
    def key(self) -> str:
        """Its key in a layer: its name, then how it is read, which may differ between contracts."""
        if self.name in _FORMS_OF_ALL:
            return self.name
        return f"{self.name} as {self.form, self.choices, self.may_be_none, self.none_as}"

    @property
    def is_number(self) -> bool:
        return self.form in _NUMBER_FORMS

    @property
    def has_default(self) -> bool:
        return self.declared.default is not dataclasses.MISSING

    @property
    def default(self) -> Any:
        return self.declared.default if self.has_default else "call" if self.name == "kind" else None

    @property
    def blank_is_none(self) -> bool:
        """Then a blank cell says something, and a flag stands in only for a missing column."""
        return self.may_be_none and self.default is None

    @property
    def is_required(self) -> bool:
        return self.default is None and not self.may_be_none

    def parse(self, text: str, decimal: str = ".") -> Any:
        """Read one value."""
        if self.form == "word":
            return notation.parse_word(text, self.choices)
        if self.form == "schedule":
            return None if text.lower() == "continuous" else notation.parse_dates(text, decimal)
        if self.may_be_none and text.lower() == "none":
            return None
        if self.form == "list":
            return tuple(map(notation.parse_number, notation.items(text, decimal)))
        if self.form == "object":
            raise InputError(f"it cannot be written as text; pass {self.name}= to price_book")
        return text if self.form == "str" else _PARSERS[self.form](text.replace(decimal, "."))

    def given(self, value: Any) -> Any:
        """Check a keyword's value, or read a flag's: a list, if it may vary within a batch."""
        if not isinstance(value, FlagText):
            if self.is_number or value is None:
                return value
            return tuple(value) if self.form == "list" else as_setting(self.owner, self.declared, value)
        with notation.naming_flag(self.name):
            if not (self.is_number or self.name == "kind"):
                return self.parse(str(value))
            values = notation.parse_each(value, self.parse)
            if None in values and len(values) > 1:
                raise InputError("none cannot be one of a list")
            return None if None in values else values


_PARSERS: dict[str, Any] = {
    **dict.fromkeys(("number", "currency", "float"), notation.parse_number),
    "years": notation.parse_years,
    "int": notation.parse_whole,
    "bool": notation.parse_bool,
}


def _form(declared: dataclasses.Field[Any]) -> str:
    about = declared.metadata
    if declared.name in _FORMS_OF_ALL:
        return _FORMS_OF_ALL[declared.name]
    if not about.get("setting"):
        return "list" if about.get("shared") else about.get("unit") or "number"
    if about.get("schedule") or about["choices"]:
        return "schedule" if about.get("schedule") else "word"
    annotation = getattr(declared.type, "__name__", str(declared.type))
    types = (re.split(r"\W", annotation)[0], type(declared.default).__name__)
    return next((name for name in types if name in ("bool", "int", "float", "str")), "object")


def fields_of(style: Style) -> dict[str, Field]:
    return {
        each.name: Field(
            style.__name__,
            each.name,
            _form(each),
            ("call", "put") if each.name == "kind" else tuple(sorted(each.metadata.get("choices", ()))),
            each.name in style._optional or each.metadata.get("continuous", False),
            each.metadata.get("none_as", ()),
            each,
        )
        for each in dataclasses.fields(style)  # type: ignore[arg-type]
    }


def fields_by_name(contracts: Iterable[Style]) -> dict[str, list[Field]]:
    found: dict[str, list[Field]] = {}
    for style in contracts:
        for name, field in fields_of(style).items():
            found.setdefault(name, []).append(field)
    return found


def require_free_names(style: Style, taken: Iterable[str] = OTHER_COLUMNS) -> None:
    if clashes := sorted(fields_of(style).keys() & {*taken}):
        raise InputError(
            f"{style.__name__} has a field named {clashes[0]}, which means something else in flags and "
            "books; rename it"
        )


def name_of(style: Style) -> str:
    return style.__name__.lower()


def style_names() -> tuple[str, ...]:
    return tuple(sorted(styles(), key=lambda name: (name != name_of(DEFAULT_STYLE), name)))


def parse_style(text: str) -> Style:
    return styles()[notation.parse_word(text, style_names())]


def implied_styles() -> dict[Style, list[Field]]:
    """The styles that need not be named, each with the fields that imply it."""
    return {
        style: [fields_of(style)[name] for name in names]
        for style in styles().values()
        if (names := vars(style).get("_implied_by"))
    }


def styles_in_play(named: Iterable[Style]) -> list[Style]:
    """Only their fields are read, so that a new contract gives no meaning to a column of the user's own."""
    return list(dict.fromkeys((DEFAULT_STYLE, *implied_styles(), *named)))
