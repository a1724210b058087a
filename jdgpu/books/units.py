"""The unit of a whole column: the one that is stated, or else the plain one, if that is plausible."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from jdgpu.books.layers import Floats
from jdgpu.core.errors import InputError
from jdgpu.tables import cells
from jdgpu.tables.dates import UNITS_PER_YEAR
from jdgpu.tables.table import Table

TIMES = {word: UNITS_PER_YEAR[word[0]] for word in ("days", "weeks", "months", "years")}
FRACTIONS = {"percent": 100.0, "bp": 1e4, "decimal": 1.0}
AMOUNTS = ("percent", "currency")
"""An amount in percent is a share of the row's spot, before any scenario."""

SPELLINGS = {unit: unit for unit in (*TIMES, *FRACTIONS)} | {
    "yrs": "years",
    "pct": "percent",
    "bps": "bp",
    "fraction": "decimal",
}


class _Sizes(NamedTuple):
    """A column is doubtful if a value is over `usual`, and implausible if one reaches `most`."""

    usual: float
    most: float
    units: tuple[str, ...] = ("percent",)


_RATE = _Sizes(0.2, 0.5, ("percent", "bp"))  # few currencies pay 20%, and many have paid 0.5%
_SIZES = {
    "vol": _Sizes(3.0, 5.0),  # a coin or a stock before a ruling can pass 300%; few pegs are under 5%
    "rate": _RATE,
    "dividend_yield": _RATE,
    "coupon": _Sizes(0.25, 0.5),
    "moneyness": _Sizes(3.0, 10.0),
    "vol_shift": _Sizes(0.5, 1.0),
    "rate_shift": _Sizes(0.1, 0.2, _RATE.units),
    "dividend_yield_shift": _Sizes(0.1, 0.2, _RATE.units),
    **{f"{field}_factor": _Sizes(10.0, 25.0) for field in ("spot", "vol", "rate", "dividend_yield")},
}
_USUAL_YEARS, _MOST_YEARS = 10, 50
_FARTHEST_STRIKE = 5.0
"""Strikes that are all farther from the spot than this factor are in another unit."""


def stated_in(header: str, field: str, allowed: Collection[str]) -> str | None:
    """The unit that a header gives."""
    words = [word for word in cells.header_words(header) if word not in field.split("_")]
    found = [SPELLINGS.get(word) for word in words] + ["days"] * ("dte" in words)
    return next((unit for unit in found if unit in allowed), None)


def parse_unit(field: str, text: str, allowed: Collection[str]) -> str:
    word = text.strip().lower()
    if (unit := (SPELLINGS | {"%": "percent"}).get(word, word)) not in allowed:
        raise InputError(f"the unit of {field} must be one of {', '.join(allowed)}; got {text!r:.80}")
    return unit


class Doubt(NamedTuple):
    """A row whose value is odd as it is written, and the units that would settle it, the plain one last."""

    row: int
    taken_as: str
    units: tuple[str, ...]
    is_implausible: bool


def explained(table: Table, doubts: Mapping[str, tuple[int, Doubt]], has_flag: bool = True) -> str:
    """What is odd in each field's column, and how to settle it."""

    def saying(choice: int) -> str:
        chosen = [(field, doubt.units[choice]) for field, (_, doubt) in doubts.items()]
        if has_flag:
            return "--unit " + ",".join(f"{field}={unit}" for field, unit in chosen)
        return "the header " + " and ".join(f"'{field} ({unit})'" for field, unit in chosen)

    oddities = "; ".join(
        f"line {table.lines[doubt.row]}, column {table.label(column)!r}: {table.text(column)[doubt.row]} "
        f"{'would be' if doubt.is_implausible else 'is taken as'} {doubt.taken_as}"
        for column, doubt in doubts.values()
    )
    others = "".join(
        f" (or {x})" for x in sorted({x for _, doubt in doubts.values() for x in doubt.units[1:-1]})
    )
    return (
        f"{oddities}. Give the unit, as in {saying(0)}{others}; if it is meant as written, say so with "
        f"{saying(-1)}" + " (in Python, units=)" * has_flag
    )


def doubt_about(field: str, values: Floats, beside_percentages: bool) -> Doubt | None:
    """Judge the values that are written with no unit; the others are NaN."""
    is_signed = field in ("rate", "dividend_yield") or field.endswith("_shift")
    # Elsewhere a negative value is wrong in any unit, and fails its own row.
    sizes = np.where(np.isfinite(values) & (is_signed | (values > 0)), np.abs(values), 0.0)
    if not sizes.any():
        return None
    row, given = int(sizes.argmax()), sizes[sizes > 0]
    if field == "maturity":
        is_whole = bool((given % 1 == 0).all())
        is_ladder = given.min() <= 2 or (given.min() <= _USUAL_YEARS and not (given % 5).any())
        if sizes[row] <= (_USUAL_YEARS if is_whole else _MOST_YEARS):
            return None
        is_implausible = sizes[row] > _MOST_YEARS or not is_ladder
        return Doubt(row, f"{values[row]:g} years", ("days", "months", "years"), is_implausible)
    if field not in _SIZES or sizes[row] <= _SIZES[field].usual:
        return None
    usual, most, units = _SIZES[field]
    is_typical = field == "vol" and np.median(given) > usual
    is_implausible = sizes[row] >= most or is_typical or beside_percentages
    return Doubt(row, f"{values[row]:.0%}", (*units, "decimal"), bool(is_implausible))


def doubt_about_strikes(strikes: Floats, spots: Floats) -> Doubt | None:
    with np.errstate(all="ignore"):
        ratios = strikes / spots
    # A token strike makes a call that stands for the stock.
    rows = np.flatnonzero(np.isfinite(ratios) & (ratios > 0) & (strikes > 0.1))
    if len(rows) < 2 or (np.abs(np.log(ratios[rows])) <= np.log(_FARTHEST_STRIKE)).any():
        return None
    return Doubt(int(rows[0]), f"{ratios[rows[0]]:.3g} times the spot", AMOUNTS, True)
