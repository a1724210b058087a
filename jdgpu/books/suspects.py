"""The columns that no field has taken, but that look like a term of the trade or of the market."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Collection

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jdgpu.books import phrases
from jdgpu.books.choices import how_to_name
from jdgpu.books.layers import Floats
from jdgpu.books.lexicon import OWN, meanings
from jdgpu.books.wording import distinct, hinted_slots, worded, wording_of
from jdgpu.core.errors import InputError
from jdgpu.tables import cells
from jdgpu.tables.numbers import looks_numeric
from jdgpu.tables.table import Table

ANY_TERM = "FIELD"
LEVEL = "barrier"
"""In place of a field: a level whose side the row's words or its spot decide."""

_NOTHING = re.compile(r"|[-+]?0*[.,]?0* ?%?|no?|f|false|continuous", re.I)
_A_GREEK = re.compile(r"d_\w+$|dividend_rho")
"""What a priced book calls its sensitivities to parameters."""
_NEAR = 2.5
"""A spot or a barrier is within this factor of most strikes."""
_RATES, _VOLS = (-0.02, 0.12), (0.05, 1.5)
_FACTORS = ("df", "discountfactor")
_CAUTIONS = {
    "forward": "A forward serves as the spot only with a dividend_yield equal to the rate.",
    "dividend": "Cash dividends go in a dividends column, as time:cash.",
    "carry": "A cost of borrowing adds to the dividend_yield.",
}
_MOST_DESCRIPTIONS, _FEW = 2_000, 100


def numbers_in(table: Table, column: int) -> Floats | None:
    """A column's values, if most filled cells are numbers. It may be the user's own, so nothing stops."""
    head = cells.as_text(table.columns[column].iloc[:_MOST_DESCRIPTIONS])
    if (
        cells.is_filled(head).sum() > cells.is_placeholder(head).sum() + _FEW
        and not looks_numeric(head).any()
    ):
        return None  # parsing a long column of names is slow
    try:
        values, bad, _ = table.numbers(column)
    except InputError:
        values, bad, _ = dataclasses.replace(table, decimal=".").numbers(column)
    return values if np.isfinite(values).sum() > bad.sum() else None


def are_near(values: Floats, strikes: Floats, factor: float = _NEAR) -> bool:
    with np.errstate(all="ignore"):
        distances = np.abs(np.log(values / strikes))[(values != 0) & np.isfinite(values + strikes)]
    return bool(len(distances) and np.mean(distances < np.log(factor)) > 0.75)


def is_implied_vol(header: str) -> bool:
    says = meanings(header)
    return "iv" in says or ("vol" in says and not says.isdisjoint({"implied", "bid", "price", "market"}))


@dataclasses.dataclass
class Suspicion:
    """What is known of a book when its unused columns are looked at.

    `found` are the fields that have a column, and `flagged` those that have a value from elsewhere.
    `names` numbers each row's underlying, and `styles` is each row's style in words, or blank. `wanted` are
    the fields that only the rows' own exotic styles have, and that nothing gives.
    """

    table: Table
    found: Collection[str]
    flagged: Collection[str]
    strikes: Floats
    names: NDArray[np.intp]
    styles: NDArray[np.object_]
    wanted: Collection[str]

    def term_like(self, column: int) -> str | None:
        """The field that a column may hold, or `ANY_TERM`."""
        texts = distinct(self.table, column)[0]
        if all(map(_NOTHING.fullmatch, texts)) or _A_GREEK.match(self.table.label(column)):
            return None
        header, values = self.table.label(column), numbers_in(self.table, column)
        says = meanings(header)
        words = {*cells.header_words(header)}
        if named := [field for field in self.wanted if {*field.split("_")} <= words]:
            return max(named, key=len)
        if "history" in says:  # such as an Asian's mean so far
            return ANY_TERM if self.wanted and not says & {"price", *OWN} else None
        has_digits = any(re.search(r"\d", text) for text in texts[:_MOST_DESCRIPTIONS])
        own = OWN if values is None else OWN - {"label"}  # a book's vol is still a vol
        if not says & own and (field := self._by_header(header, has_digits, values is not None)):
            return field
        if values is None:
            return self._by_words(column)
        return None if says & OWN or is_implied_vol(header) else self._by_numbers(column, values)

    def _lacks(self, *fields: str) -> bool:
        return not any(field in self.found for field in fields)

    def _by_header(self, header: str, has_digits: bool, is_numeric: bool) -> str | None:
        says, hinted = meanings(header), hinted_slots(header)
        lacks_carry = self._lacks("dividend_yield", "dividends")
        is_quoted_vol = is_implied_vol(header) and not {"vol", "jumps"}.isdisjoint(self.flagged)
        follows_from_rate = "forward" in says or cells.header_key(header) in _FACTORS
        is_rate = "rate" not in self.flagged if follows_from_rate else says & {"rate", "discount", "rf"}
        is_spot = "spot" in says or ("underlying" in says and says & {"price", "level"})
        rules = {
            "kind": "kind" in hinted and self._lacks("kind"),
            "dates": "schedule" in says and self._lacks("dates"),
            LEVEL: says & {"barrier", "knock"} and is_numeric and "hit" not in says,
            ANY_TERM: says & {"hit", "exotic", "payout"}
            or ("carry" in says and not self._lacks("dividend_yield"))
            or (says & {"barrier", "knock"} and "date" in says),
            "knock": says & {"barrier", "knock"},
            "style": "exercise" in says and not says & {"price", "date"} and self._lacks("style"),
        }
        if has_digits:
            rules |= {
                "dividend_yield": "carry" in says
                or (says & {"dividend", "yield", "foreign"} and lacks_carry)
                or (says & {"rf", "usd"} and says & {"rf", "rate"} and lacks_carry and "rate" in self.found),
                "vol": says & {"vol", "iv"} and self._lacks("vol", "?.v0") and not is_quoted_vol,
                "spot": is_numeric and (is_spot or "forward" in says) and self._lacks("spot"),
                "rate": is_numeric and is_rate and self._lacks("rate"),
                "strike": "strike" in says and self._lacks("strike"),
                "maturity": "maturity" in says and self._lacks("maturity"),
            }
        return next((field for field, holds in rules.items() if holds), None)

    def _by_words(self, column: int) -> str | None:
        """A lone code, or a description that tells of a term which the rows would not get."""
        says = meanings(self.table.label(column))
        if says & {"underlying", "currency", "market", "label", "record"} or says == {"id"}:
            return None
        wording = wording_of(self.table, column)
        is_whole = wording is not None and wording.share == 1
        if (
            wording
            and is_whole
            and wording.is_coded
            and ("category" in says or len({*wording.texts} - {""}) > 1)
        ):
            return None
        if wording is None or not is_whole:
            if says & {"remark", "category"}:
                return None
            known = phrases.phrasebook()
            head = self.table.take(np.arange(min(len(self.table), _MOST_DESCRIPTIONS)))
            wording = worded(head, column, lambda text: phrases.read_prose(text, known))
        told = {value for phrase in wording.said for value in phrase.facts.values()}
        if "put" in told and self._lacks("kind") and "kind" not in self.flagged:
            return "kind"
        if "in" in told and self._lacks("knock") and not self._lacks("lower", "upper"):
            return "knock"
        if "style" in self.flagged:
            return None
        stated = [each.facts.get("product", each.facts.get("exercise", "")) for each in wording.said]
        is_unusual = ~np.isin(stated, ["", "european", phrases.PLAIN, phrases.EXOTIC])[wording.codes]
        is_plain = np.isin(self.styles[: len(is_unusual)], ["", "european"])
        return "style" if (is_unusual & is_plain).any() else None

    def _by_numbers(self, column: int, values: Floats) -> str | None:
        """Under a header that says nothing: numbers the size of a spot, a barrier, a rate or a vol."""
        is_filled = np.isfinite(values) & (values != 0)
        if len(values) < 2 or not is_filled.any():
            return None
        is_exotic = ~np.isin(self.styles, ["", *phrases.EXERCISES])
        if not (is_filled & ~is_exotic).any() and not is_exotic.all():
            return LEVEL if are_near(values, self.strikes) else ANY_TERM
        per_name = pd.Series(values[is_filled]).groupby(self.names[is_filled]).nunique()
        # Where nothing tells the underlyings apart, a term of the market still repeats from row to row.
        repeats = 2 * per_name.sum() <= is_filled.sum()
        is_shared = repeats or (per_name.max() == 1 and len(per_name) > 1)
        is_strike = np.array_equal(values, self.strikes, equal_nan=True)
        if self._lacks("spot") and is_shared and not is_strike and are_near(values, self.strikes, 1.5):
            return "spot"
        if meanings(self.table.label(column)) & {"price", "bid"}:
            return None
        is_marked = cells.says_percent(
            self.table.label(column) + "".join(distinct(self.table, column)[0][:9])
        )
        low, high = values[is_filled].min(), values[is_filled].max()
        if _RATES[0] < low and high < _RATES[1] and (is_shared or (is_marked and high < 2 * low)):
            unknown = ("rate", "dividend_yield") if is_shared else ("rate",)
            return next(filter(self._lacks, unknown), None)
        is_vol = is_marked and _VOLS[0] < low and high < _VOLS[1]
        return "vol" if is_vol and self._lacks("vol", "?.v0") and "vol" not in self.flagged else None


def moved_by(header: str, found: Collection[str]) -> str | None:
    """The move that a scenario's unused column of numbers may be meant as, unless another makes it."""
    says = meanings(header)
    fields = {
        "vol": {"vol", "iv"},
        "dividend_yield": {"dividend", "yield", "carry"},
        "spot": {"spot", "underlying", "price", "forward"},
        "rate": {"rate", "discount"},
    }
    field = next((field for field, words in fields.items() if says & words), None)
    is_moved = any(name in found for name in (field, f"{field}_shift", f"{field}_factor"))
    return f"{field}_shift" if field and not is_moved else None


def refusal(table: Table, like: dict[int, str]) -> str:
    def example(column: int) -> str:
        return max(distinct(table, column)[0][:3], key=len)

    def looks(field: str) -> str:
        return {ANY_TERM: "a term of the trade", LEVEL: "a barrier level"}.get(field, field)

    what = ", and ".join(
        f"column {table.label(at)!r} ({example(at):.30}) looks like {looks(field)}"
        for at, field in like.items()
    )
    names = {column: how_to_name(column, table.headers) for column in like}
    mapping = " ".join(f"--column {field}={names[column]}" for column, field in like.items())
    keeping = " ".join(f"--keep {name}" for name in names.values())
    says = {meaning for column in like for meaning in meanings(table.label(column))}
    cautions = "".join(f" {text}" for meaning, text in _CAUTIONS.items() if meaning in says)
    them = "it" if len(like) == 1 else "them"
    return (
        f"{what}, but would have no effect on prices.{cautions} To read {them}, pass {mapping}; "
        f"to pass {them} through, {keeping} (in Python, columns= or keep=)"
    )
