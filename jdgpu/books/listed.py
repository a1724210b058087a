"""A column of listed options' symbols, such as AAPL 261218P00150000, as a broker's position file has."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from jdgpu.books.phrases import Phrase
from jdgpu.books.wording import Wording, distinct, worded
from jdgpu.quotes.symbols import parse_symbol
from jdgpu.tables.table import Table

_SAMPLE = 50


def terms_in(table: Table, column: int) -> dict[str, Any] | None:
    """Each row's underlying, strike and maturity, or None unless the column holds symbols."""
    if not any(map(parse_symbol, table.take(np.arange(min(len(table), _SAMPLE))).text(column).to_pylist())):
        return None
    texts, index = distinct(table, column)
    symbols = list(map(parse_symbol, texts))
    names = [symbol.root if symbol else text for symbol, text in zip(symbols, texts, strict=True)]
    return {
        "underlying": np.array(names, object)[index],
        "strike": np.array([symbol.strike if symbol else np.nan for symbol in symbols])[index],
        "maturity": np.array([str((symbol and symbol.expiry) or "") for symbol in symbols], object)[index],
    }


def _said(text: str) -> Phrase:
    if (symbol := parse_symbol(text)) is None:
        return Phrase({}, True)
    return Phrase({"kind": symbol.kind, "exercise": "american" if symbol.american else "european"}, True)


def as_wording(table: Table, column: int) -> Wording:
    """The kind and the exercise, which is American for US stocks and European for the main indices."""
    return worded(table, column, _said)


def without(wording: Wording, slots: Collection[str]) -> Wording:
    said = [Phrase({k: x for k, x in each.facts.items() if k not in slots}, True) for each in wording.said]
    return wording._replace(said=said)
