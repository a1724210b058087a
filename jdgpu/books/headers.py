"""The headers that are a field's own name, or a usual other name for it."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from jdgpu.books.fields import OTHER_COLUMNS, Style, fields_by_name, style_names
from jdgpu.books.lexicon import field_named
from jdgpu.books.notation import parameters, word_for
from jdgpu.books.terms import key_of
from jdgpu.books.units import SPELLINGS
from jdgpu.core.errors import InputError
from jdgpu.core.records import Record
from jdgpu.models.volatility import Volatility
from jdgpu.tables import cells
from jdgpu.tables.table import Table

MOVES = tuple(
    f"{field}_{how}" for field in ("spot", "rate", "dividend_yield", "vol") for how in ("shift", "factor")
)
POSITION_COLUMNS = ("underlying", "quantity", "side", "multiplier", "currency")

_ALIASES = {  # in order of preference; a field's own name beats them all
    "style": "exercisestyle optionstyle exercisetype exercise product optiontype type",
    "kind": "callput putcall cp cpflag right optionkind optiontype type",
    "strike": "strikeprice exerciseprice k",
    "maturity": "timetomaturity timetoexpiry ttm tenor t years daystoexpiry daystomaturity dte expiry "
    "expiration maturitydate expirydate expirationdate",
    "lower": "lowerbarrier barrierlower lowerlevel",
    "upper": "upperbarrier barrierupper upperlevel",
    "spot": "spotprice underlyingprice s0 s",
    "rate": "interestrate riskfreerate riskfree r",
    "dividend_yield": "divyield dividendrate q",
    "vol": "volatility sigma",
    "jumps": "jumplaw jump",
    "valuation_date": "pricingdate asofdate asof",
}
_UNIT_WORDS = {*SPELLINGS, "in"}
_LABELS = ("", "scenario", "name", "id", "weight", "probability")


def _key(header: str) -> str:
    """A header without its units, so that `rate_pct` and `Maturity in days` name their fields."""
    key, words = cells.header_key(header), cells.header_words(re.sub(r"(?<=.)[(\[].*", "", header))
    while len(words) > 1 and words[-1] in _UNIT_WORDS:
        key = key.removesuffix(words.pop())
    return key


def _squeezed(name: str) -> str:
    return name.replace("_", "").lower()


class Vocabulary:
    """The headers that mean something, given the laws, volatilities and contracts that are in play.

    A parameter's own name, such as `alpha`, is the field ``?.alpha``: it may belong to several laws, or
    be the user's. With a prefix, as in `jumps_alpha` or `nig_alpha`, it is ``jumps.alpha`` or ``NIG.alpha``.
    """

    def __init__(
        self, families: Sequence[type[Record]], contracts: Sequence[Style], is_scenario: bool
    ) -> None:
        self.families, self.fields, self.is_scenario = families, fields_by_name(contracts), is_scenario
        names = (*self.fields, *OTHER_COLUMNS, *(MOVES if is_scenario else ()))
        self.names = {_squeezed(field): field for field in names}
        for family in families:
            for name in parameters(family):
                self.names.setdefault(_squeezed(name), f"?.{name.lower()}")
                self.names[_squeezed(family.__name__ + name)] = key_of(family, name)
                if not issubclass(family, Volatility):
                    self.names[_squeezed("jumps" + name)] = f"jumps.{name.lower()}"
        self._known = {*self.names, *" ".join(_ALIASES.values()).split(), "scenario"}

    def knows(self, header: str) -> bool:
        if not any(map(str.isalpha, header)):
            return False
        return _key(header) in self._known or field_named(header) not in (None, *POSITION_COLUMNS)

    def is_label(self, header: str) -> bool:
        return _key(header) in _LABELS

    def field_called(self, name: str) -> str | None:
        """The field that the user means by a name, as in --column."""
        is_position = name in POSITION_COLUMNS and not self.is_scenario
        return self.names.get(_squeezed(name), name if is_position else None)

    def is_contract_field(self, header: str) -> bool:
        return self.names.get(_key(header)) in self.fields

    def named(
        self,
        table: Table,
        mapped: Mapping[str, int],
        kept: Collection[int],
        flagged: Collection[str],
        notes: list[str],
    ) -> dict[str, int]:
        """Find the column of each field, besides those `mapped`. `flagged` fields have a value already."""
        keys = [
            key if (key := cells.header_key(text)) in self.names else _key(text) for text in table.headers
        ]
        keys = ["" if at in kept or at in mapped.values() else key for at, key in enumerate(keys)]
        found = dict(mapped)
        for column, key in enumerate(keys):
            if (field := self.names.get(key)) is None or field in mapped:
                continue
            first = found.setdefault(field, column)
            if first == column or table.text(first) == table.text(column):
                continue
            if field.startswith("?"):
                notes.append(f"column {table.label(column)!r} repeats; only the first can be a parameter")
            else:
                raise InputError(
                    f"columns {first + 1} and {column + 1}, {table.label(first)!r} and "
                    f"{table.label(column)!r}, both give {field}; rename one, or pass "
                    f"--column {field}={first + 1}"
                )
        could_be_vg = "?.nu" in found or "VG.nu" in flagged
        if "?.sigma" in found.keys() - mapped.keys() and not (
            could_be_vg or "vol" in found or "vol" in flagged
        ):
            del found["?.sigma"]
        for field in _ALIASES:
            if field not in found and (alias := _alias(table, keys, field, found, flagged)) is not None:
                found[field] = alias
        return found


def _alias(
    table: Table, keys: list[str], field: str, found: dict[str, int], flagged: Collection[str]
) -> int | None:
    """The column that gives a field under another name."""
    free = [column for column in range(len(keys)) if column not in found.values()]
    choices = {"style": style_names(), "kind": ("call", "put")}.get(field, ())
    for alias in _ALIASES[field].split():
        if len(alias) == 1 and (field in flagged or (alias == "q" and "r" not in keys)):
            continue  # one letter is weak evidence: q is often a quantity
        for column in free:
            if keys[column] == alias and (not choices or _share_named(table, column, choices) > 0):
                return column
    return None


def _share_named(table: Table, column: int, choices: Sequence[str]) -> float:
    """The share of a column's filled cells that name one of the choices."""
    words = table.words(column)
    named = np.array([word_for(word, choices) is not None for word in words.categories], bool)
    return named[words.codes].sum() / max((words != "").sum(), 1)
