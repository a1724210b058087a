"""The rates and yields that a quote file gives, in columns or in its title."""

import re

import numpy as np
import pandas as pd

from jdgpu.core.errors import InputError
from jdgpu.quotes.columns import PRICES, Columns, recognise
from jdgpu.quotes.quotes import RATES
from jdgpu.quotes.titles import title_rate
from jdgpu.quotes.units import flagged
from jdgpu.tables import cells
from jdgpu.tables.table import Table

UNITS = {"fraction": 1.0, "percent": 0.01, "bp": 1e-4}

_MOST_FRACTION, _LEAST_PERCENT, _MOST_PERCENT = 0.25, 1.0, 25.0
_SAMPLE_ROWS = 1_000
_MARKET_WORDS = re.compile(
    "rates?|yi?e?ld|divs?|dividends?|discount|repo|borrow|carry|funding|libor|euribor|sofr|sonia|ois|zins"
)
_PLAIN_WORDS = re.compile("delta|gamma|theta|vega|rho|chang|chng|net|size|qty|volume|openint|mult|tick|lot")


def settle_rates(rows: pd.DataFrame, table: Table, columns: Columns, unit: str | None) -> list[str]:
    """Leave `rate` and `dividend_yield` as fractions, and return what was assumed."""
    notes = []
    for name in RATES:
        label = f"column {table.label(columns[name])!r}" if name in columns else ""
        if not label and (titled := title_rate(table, name)):
            label, (rows[name], rows[f"percent_{name}"]) = f"the title's {name.replace('_', ' ')}", titled
        unmarked = rows[name].mask(flagged(rows, f"percent_{name}"))
        largest = unmarked.abs().max()
        if unit is not None or not largest > _MOST_FRACTION:
            scale = UNITS[unit or "fraction"]
        elif _LEAST_PERCENT < largest < _MOST_PERCENT and not _is_like_a_spot(unmarked, rows):
            scale = UNITS["percent"]
            notes.append(f"{label} runs to {largest:g}, and is taken as percent")
        else:
            doubt = (
                f"{label} runs to {largest:g}; pass rate_unit= (--rate-unit) as fraction, percent or bp, "
                f"or columns= (--column {name}=) if it is no rate"
            )
            if not _has_pairs(rows):
                raise InputError(doubt)
            rows[name] = scale = np.nan
            notes.append(f"parity is used in its place, as {doubt}")
        rows[name] = (unmarked * scale).fillna(rows[name])
    discount = rows["discount"].where((rows["discount"] > 0) & (rows["discount"] < 1.5))
    if rows["discount"].notna().any() and not discount.median() > 1 / (1 + rows["maturity"].median()):
        notes.append(
            f"column {table.label(columns['discount'])!r} holds no discount factors, and is not used"
        )
    else:
        rows["rate"] = rows["rate"].fillna(-np.log(discount) / rows["maturity"])
    if rows["coin"].any() and rows["rate"].notna().any():
        rows["rate"] = np.nan
        notes.append("the rates are not used, as a coin's forwards set the discounts")
    return notes


def _is_like_a_spot(values: pd.Series, rows: pd.DataFrame) -> bool:
    """The rate of a currency is its price."""
    return bool(rows["strike"].min() < values.median() < rows["strike"].max() < 2 * values.median())


def _has_pairs(rows: pd.DataFrame) -> bool:
    priced = rows[(rows[list(PRICES)] > 0).any(axis=1)].drop_duplicates(["maturity", "strike", "kind"])
    return bool(priced.duplicated(["maturity", "strike"]).sum() > 1)


def unread_rates(rows: pd.DataFrame, table: Table, used: set[int]) -> list[str]:
    """Return a note of the unused columns that look like rates, by their header or by their values."""
    found, rows = [], rows.iloc[:: 1 + len(rows) // _SAMPLE_ROWS]
    table = table.take(rows["row"].to_numpy())
    for position in sorted(set(range(len(table.headers))) - used):
        header, meaning = table.label(position), recognise(table.headers[position])
        is_named = any(map(_MARKET_WORDS.fullmatch, cells.header_words(header)))
        if meaning is not None:
            is_named = meaning[1] in (*RATES, "discount")
        elif not is_named and not _PLAIN_WORDS.search(cells.header_key(header)):
            is_named = _is_a_curve(rows, table, position)
        found += [repr(header)] * is_named
    advice = "for a rate or a yield, pass columns= (--column rate=HEADER or dividend_yield=HEADER)"
    return [f"not used: column {', '.join(found)}; {advice}"] if found else []


def _is_a_curve(rows: pd.DataFrame, table: Table, position: int) -> bool:
    """Whether a column has one small number, not a whole one, for each maturity."""
    try:
        values = pd.Series(table.numbers(position).values, rows.index)
    except InputError:
        return False
    by_maturity = values.groupby(rows["maturity"])
    is_small = values.abs().max() < _MOST_PERCENT and (values % 1 > 0).any()
    return bool(is_small and by_maturity.nunique().max() == 1 and by_maturity.count().max() > 1)
