"""Which columns of a book or a scenario file are fields, and which are the user's own."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jdgpu.books.fields import OTHER_COLUMNS, Style, fields_by_name, style_names
from jdgpu.books.notation import parameters, word_for
from jdgpu.books.terms import key_of
from jdgpu.core.errors import InputError
from jdgpu.core.records import Record
from jdgpu.models.volatility import Volatility
from jdgpu.tables import cells
from jdgpu.tables.dates import UNITS_PER_YEAR
from jdgpu.tables.numbers import looks_numeric
from jdgpu.tables.table import Table

MOVES = tuple(
    f"{field}_{how}" for field in ("spot", "rate", "dividend_yield", "vol") for how in ("shift", "factor")
)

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
_PER_YEAR = {word: UNITS_PER_YEAR[word[0]] for word in ("days", "weeks", "months", "years", "yrs")}
_BASIS_POINTS = ("bp", "bps")
_UNIT_WORDS = {*_PER_YEAR, *_BASIS_POINTS, "pct", "percent", "in"}
_LABELS = ("", "scenario", "name", "id", "weight", "probability")
_SAMPLE_ROWS = 1_000
_NEAR_MISSES = ("barrier", "barrierlevel", "barriertype", "dividend", "div", "yield", "model", "impliedvol")


class Source(NamedTuple):
    """The column that holds a field, and what to divide its numbers by: `per_year` if they are times."""

    column: int
    divisor: float
    per_year: float


def _key(header: str) -> str:
    """A header without its units, so that `rate_pct` and `Maturity in days` name their fields."""
    key, words = cells.header_key(header), cells.header_words(re.sub(r"(?<=.)[(\[].*", "", header))
    while len(words) > 1 and words[-1] in _UNIT_WORDS:
        key = key.removesuffix(words.pop())
    return key


def _source(field: str, column: int, label: str) -> Source:
    words = [word for word in cells.header_words(label) if word not in field.split("_")]
    per_year = next((_PER_YEAR[word] for word in words if word in _PER_YEAR), 365 if "dte" in words else 1)
    return Source(column, 1e4 if any(word in _BASIS_POINTS for word in words) else 1, per_year)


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
        return _key(header) in self._known

    def is_contract_field(self, header: str) -> bool:
        return self.names.get(_key(header)) in self.fields

    def sources(self, table: Table, flagged: Collection[str], notes: list[str]) -> dict[str, Source]:
        """Find the column of each field. `flagged` are the fields that have a value already."""
        keys = [
            key if (key := cells.header_key(text)) in self.names else _key(text) for text in table.headers
        ]
        found: dict[str, int] = {}
        for column, key in enumerate(keys):
            if (field := self.names.get(key)) is None:
                continue
            first = found.setdefault(field, column)
            if first == column or table.text(first) == table.text(column):
                continue
            if field.startswith("?"):
                notes.append(f"column {table.label(column)!r} repeats; only the first can be a parameter")
            else:
                raise InputError(
                    f"columns {first + 1} and {column + 1}, {table.label(first)!r} and "
                    f"{table.label(column)!r}, both give {field}; rename one"
                )
        could_be_vg = "?.nu" in found or "VG.nu" in flagged
        if "?.sigma" in found and not (could_be_vg or "vol" in found or "vol" in flagged):
            del found["?.sigma"]
        for field in _ALIASES:
            if field not in found and (alias := _alias(table, keys, field, found, flagged)) is not None:
                found[field] = alias
                notes.append(f"column {table.label(alias)!r} is read as {field}")
        for column, key in enumerate(keys):
            # A scenario's numbers are there to move something, so one that does not may be misnamed.
            is_idle = self.is_scenario and column not in found.values() and key not in _LABELS
            is_near_miss = key in _NEAR_MISSES and key not in self.names
            if is_near_miss or (is_idle and looks_numeric(table.text(column)).any()):
                notes.append(f"column {table.label(column)!r} is not a field, and has no effect on prices")
        return {field: _source(field, at, table.label(at)) for field, at in found.items()}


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
    if field != "kind" or field in flagged:
        return None
    head = table.take(np.arange(min(len(table), _SAMPLE_ROWS)))  # or puts would be priced as calls
    says_put = (column for column in free if {"put", "p"} & set(head.words(column).categories))
    return next((column for column in says_put if _share_named(head, column, choices) > 0.9), None)


def _share_named(table: Table, column: int, choices: Sequence[str]) -> float:
    """The share of a column's filled cells that name one of the choices."""
    words = table.words(column)
    named = np.array([word_for(word, choices) is not None for word in words.categories], bool)
    return named[words.codes].sum() / max((words != "").sum(), 1)
