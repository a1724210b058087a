"""What a book is worth: each row's price and Greeks times its size, and their totals."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jdgpu.books.columns import Columns
from jdgpu.books.layers import Floats
from jdgpu.books.terms import GREEKS
from jdgpu.books.wording import distinct
from jdgpu.core.errors import InputError

VALUE, CHANGE = "value", "value_change"
ALL = "all"

_PER_SHARE = ("position_delta", "position_gamma")
"""These count shares of one underlying, so they have no sum over several."""


def sizes_of(columns: Columns, multiplier: float | None) -> Floats | None:
    """Each trade's signed quantity times its multiplier, or None if the book has no quantities.

    A size that cannot be read is NaN, and never costs a row its price.
    """
    table, found = columns.table, columns.found
    if multiplier is not None and not (isinstance(multiplier, numbers.Real) and 0 < multiplier < np.inf):
        raise InputError(f"multiplier = {multiplier!r:.80} must be finite and > 0")
    if "quantity" not in found:
        columns.notes += ["there is no quantity column, so the multiplier has no effect"] * bool(multiplier)
        return None
    try:
        quantities = table.numbers(found["quantity"]).values
        multipliers = np.full(len(table), 1.0 if multiplier is None else multiplier)
        if "multiplier" in found:
            written, bad, _ = table.numbers(found["multiplier"])
            multipliers = np.where(np.isnan(written) & ~bad & (multiplier is not None), multipliers, written)
    except InputError as error:
        columns.notes.append(f"the positions have no value: {error}")
        return np.full(len(table), np.nan)
    if "multiplier" not in found and multiplier is None:
        columns.assumed.append("multiplier 1")
        if columns.symbols:
            columns.notes.append(
                "a listed contract is often for 100 shares, but these count 1: pass --multiplier"
            )
    columns.assumed += ["every position long"] * ("side" not in found and not (quantities < 0).any())
    signed = _signed(quantities, *distinct(table, found["side"])) if "side" in found else quantities
    sizes = np.where(
        np.isfinite(signed) & (multipliers > 0) & (multipliers < np.inf), signed * multipliers, np.nan
    )
    if len(unknown := np.flatnonzero(np.isnan(sizes))):
        columns.notes.append(
            f"{len(unknown):,} of {len(table):,} trades have no value, as the quantity, side or multiplier "
            f"is blank, unreadable or at odds with the others. The first is line {table.lines[unknown[0]]}"
        )
    return sizes


def _signed(quantities: Floats, sides: list[str], index: Any) -> Floats:
    """Some files have both a side and a sign. Where the two disagree, neither wins."""
    is_buy, is_sale = (np.array([each == side for each in sides], bool)[index] for side in ("buy", "sell"))
    is_blank = np.array([not each for each in sides], bool)[index]
    if not (quantities < 0).any():
        return np.select([is_buy | (quantities == 0), is_sale], [quantities, -quantities], np.nan)
    is_agreed = (is_buy & (quantities >= 0)) | (is_sale & (quantities <= 0)) | is_blank
    return np.where(is_agreed, quantities, np.nan)


def position_columns(results: Mapping[str, Any], sizes: Floats, base: Floats | None) -> dict[str, Floats]:
    """`base` is each row's price with no scenario, if there are scenarios."""
    added = {VALUE: sizes * results["price"] + 0.0}
    if base is not None:
        added[CHANGE] = sizes * (results["price"] - base) + 0.0
    return added | {f"position_{name}": sizes * results[name] + 0.0 for name in GREEKS if name in results}


def totals(keys: Mapping[str, pd.Categorical], added: Mapping[str, Any]) -> pd.DataFrame:
    """Sum the positions' columns by the keys, the last of which is the underlying, and over that too."""
    amounts = {
        name: x for name, x in added.items() if name in (VALUE, CHANGE) or name.startswith("position_")
    }
    rows = pd.DataFrame({**keys, "trades": 1, **amounts})
    is_left_out = rows[list(amounts)].isna().any(axis=1)
    if is_left_out.any():
        rows.loc[is_left_out, list(amounts)] = np.nan
        rows["left_out"] = is_left_out.astype(int)

    def summed(by: list[str]) -> pd.DataFrame:
        return (
            rows.groupby(by, observed=True)[[x for x in rows if x not in keys]].sum(min_count=1).reset_index()
        )

    if rows["underlying"].nunique() < 2:
        result = summed(list(keys))
    else:
        outer = [key for key in keys if key != "underlying"]
        own = summed(list(keys))
        rows["underlying"] = ALL
        whole = summed([*outer, "underlying"]).assign(**{x: np.nan for x in _PER_SHARE if x in amounts})
        result = pd.concat([own, whole]).sort_values(outer, kind="stable", ignore_index=True)
    return result.astype(dict.fromkeys(keys, object))
