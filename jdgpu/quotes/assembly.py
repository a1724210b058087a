"""Turn a table into `Quotes`: join its sides, settle what is missing, and drop what cannot be used."""

import dataclasses
import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jdgpu.core.errors import InputError
from jdgpu.quotes.columns import PRICES, VOLS, Columns, find_sides
from jdgpu.quotes.layouts import melt_matrix, with_sections
from jdgpu.quotes.quotes import Quotes
from jdgpu.quotes.rows import drop, read_rows
from jdgpu.quotes.selection import select_date, select_underlying
from jdgpu.quotes.titles import title_date, title_spot
from jdgpu.quotes.units import could_be_vols, flagged, kind_from_slope, settle_units
from jdgpu.tables.cells import header_key
from jdgpu.tables.dates import DAYS_PER_YEAR
from jdgpu.tables.table import Table

_FIELDS = ("kind", "strike", "maturity", "price", "bid", "ask", *VOLS, "forward", "weight")
_SMALLEST_VOL = 1e-3  # Vendors write 0 or 1e-5 where their solver failed.


class Settings(NamedTuple):
    """The arguments of `read_quotes` that concern the meaning of a table."""

    spot: float | None
    date: datetime.date | None
    underlying: str | None
    american: bool | None
    kind: str | None
    quoted: str | None
    vol_unit: str | None
    maturity_unit: str | None
    columns: dict[str, str]


def assemble(table: Table, settings: Settings) -> Quotes:
    """Return the usable quotes in a table."""
    if not len(table):
        raise InputError("there are no rows below the header")
    table, sides = _layout(table, settings)
    columns = next(iter(sides.values()))
    parts = [read_rows(table, found, side, settings.maturity_unit) for side, found in sides.items()]
    rows = pd.concat(parts).sort_index(kind="stable")
    select_underlying(rows, settings.underlying)
    date = select_date(rows, table, columns, settings.date)
    rows = rows.reset_index(drop=True)
    spot = _spot(rows, table, columns, settings.spot)
    _settle_strikes(rows, table, columns, spot)
    _settle_maturities(rows, table, date)
    if (rows["kind"] == "").all() and settings.kind:
        rows["kind"] = settings.kind
    _require_some(rows)
    usable = rows[rows["reason"] == ""].copy()
    settle_units(usable, settings.quoted, settings.vol_unit, spot)
    _settle_kinds(usable, spot, is_labelled="kind" in columns)
    _settle_values(usable)
    rows.loc[usable.index, "reason"] = usable["reason"]
    _require_some(rows)
    usable = usable[usable["reason"] == ""]
    return Quotes(
        **{name: usable[name].to_numpy() for name in _FIELDS},
        spot=spot,
        date=date,
        american=_is_american(usable) if settings.american is None else settings.american,
        dropped=_dropped(rows),
    )


def _layout(table: Table, settings: Settings) -> tuple[Table, dict[str | None, Columns]]:
    table = with_sections(table)
    sides = find_sides(table, settings.columns)
    columns = next(iter(sides.values()))
    has_values = not columns.keys().isdisjoint(PRICES + VOLS)
    has_strikes = "strike" in columns or "symbol" in columns
    if not (has_values and has_strikes) and (long := melt_matrix(table)):
        if settings.quoted in ("price", "coin"):
            long = dataclasses.replace(long, headers=(*long.headers[:2], "price", *long.headers[3:]))
        elif not settings.quoted and not _is_vol_matrix(long):
            raise InputError("the matrix does not look like vols; pass quoted= (--quoted) as price or vol")
        return long, find_sides(long, {"strike": long.headers[0]})
    for field, name, present in (("strike", "strikes", has_strikes), ("price", "prices or vols", has_values)):
        if not present:
            raise InputError(
                f"no column of {name} among {', '.join(table.headers)[:200]!r}; "
                f"pass columns= (--column {field}=HEADER)"
            )
    return table, sides


def _is_vol_matrix(long: Table) -> bool:
    """Go by the title where it speaks, else by the values: prices span a wider range than vols."""
    title = " ".join(cell for row in long.title for cell in row).lower()
    if re.search(r"\b(vol|iv)", title):
        return True
    names_prices = re.search(r"(call|put|option) (price|premi)|prices", title)
    return not names_prices and could_be_vols(pd.Series(long.numbers(2).values), span=4)


def _spot(rows: pd.DataFrame, table: Table, columns: Columns, given: float | None) -> float | None:
    """Return the spot, and move Deribit's "underlying price", a forward per expiry, to the forwards."""
    live = rows["reason"] == ""
    spots = rows["spot"].fillna((rows["spot_bid"] + rows["spot_ask"]) / 2)
    keys = [header_key(header) for header in table.headers]
    if rows["coin"].any() and "underlyingprice" in keys and len(rows) == len(table):
        rows["forward"] = rows["forward"].fillna(
            pd.Series(table.numbers(keys.index("underlyingprice")).values)
        )
        index = next((key for key in ("indexprice", "estimateddeliveryprice", "spot") if key in keys), None)
        if index:
            spots = pd.Series(table.numbers(keys.index(index)).values)
        elif spots[live].nunique() > 1:
            return given
    spots = spots[live & (spots > 0)]
    if given is not None or spots.empty:
        return given or title_spot(table)
    low, middle, high = spots.quantile([0.05, 0.5, 0.95])
    if high > 1.1 * low:
        raise InputError(f"the spot runs from {spots.min():g} to {spots.max():g}; pass spot= (--spot)")
    return float(middle)


def _settle_strikes(rows: pd.DataFrame, table: Table, columns: Columns, spot: float | None) -> None:
    """Turn moneyness into strikes."""
    header = table.label(columns["strike"]).lower() if "strike" in columns else ""
    if "moneyness" in header or flagged(rows, "percent_strike").any():
        if (rows["strike"] <= 0).any():
            raise InputError("moneyness must be the strike over the spot, not its logarithm or a difference")
        level = rows["forward"] if "forward" in header else pd.Series(spot, rows.index, dtype=float)
        if level.isna().all():
            missing = (
                "forward; add a column of forwards" if "forward" in header else "spot; pass spot= (--spot)"
            )
            raise InputError(f"the strikes are relative to the {missing}")
        ratio = rows["strike"] / (100 if rows["strike"].median() > 10 else 1)
        at_the_money = np.resize(
            np.repeat(table.words(columns["strike"]) == "atm", len(rows) // len(table)), len(rows)
        )
        rows["strike"] = ratio.mask(at_the_money, 1.0) * level
    elif spot and "symbol" not in columns:
        low, high = rows["strike"].min(), rows["strike"].max()
        around_par = any(par / 5 <= low < par < high <= 3 * par for par in (1, 100))
        if high < spot / 10 or low > spot * 50 or (around_par and not low / 1.5 < spot < high * 1.5):
            raise InputError(
                f"strikes from {low:g} to {high:g} do not go with spot {spot:g}; check spot= (--spot), "
                "or head the column 'moneyness' if they are relative"
            )
    drop(rows, ~(rows["strike"] > 0), "no readable strike")


def _settle_maturities(rows: pd.DataFrame, table: Table, date: datetime.date | None) -> None:
    if rows[["years", "expiry", "days"]].isna().all(axis=None):
        expiry = title_date(table, expiry=True)
        if expiry is None:
            raise InputError(
                "no column holds maturities or expiry dates; pass columns= (--column maturity=HEADER)"
            )
        rows["expiry"] = pd.Timestamp(expiry)
    days = rows["days"]
    if date is not None:
        days = (rows["expiry"] - pd.Timestamp(date)).dt.days.fillna(days)
    elif rows[["years", "days"]].isna().all(axis=None):
        raise InputError("the file has expiry dates but no quote date; pass date= (--date)")
    rows["maturity"] = rows["years"].fillna(days / DAYS_PER_YEAR)
    drop(rows, rows["maturity"].isna(), "no readable maturity")
    drop(rows, rows["maturity"] <= 0, "expired")


def _settle_kinds(rows: pd.DataFrame, spot: float | None, is_labelled: bool) -> None:
    if not is_labelled and (rows["kind"] == "").all():
        if rows[list(PRICES)].isna().all(axis=None):
            # A call and a put share their vol, and the one out of the money is the one that trades.
            rows["kind"] = np.where(rows["strike"] < rows["forward"].fillna(spot or 0.0), "put", "call")
        elif kind := kind_from_slope(rows):
            rows["kind"] = kind
        else:
            raise InputError(
                "nothing says which prices are calls and which puts; pass kind= (--kind) or "
                "columns= (--column kind=HEADER)"
            )
    drop(rows, rows["kind"] == "", "neither call nor put")


def _settle_values(rows: pd.DataFrame) -> None:
    """Choose each quote's price and vol. Prices decide which rows stay, unless a row has only vols."""
    rows[list(VOLS)] = rows[list(VOLS)].where(rows[list(VOLS)] > _SMALLEST_VOL)
    has_prices = rows[list(PRICES)].notna().any(axis=1)
    for name in ("bid", "ask", "forward", "weight"):
        drop(rows, flagged(rows, f"bad_{name}"), f"unreadable {name}")
    drop(rows, (rows[list(PRICES)] < 0).any(axis=1) | (rows["weight"] < 0), "negative value")
    if (rows["ask"] > 0).mean() > 0.5:  # Else the market is closed, and last trades are all there is.
        unquoted = (rows["bid"] == 0) & (rows["ask"] == 0) & ~(rows["price"] > 0)
        drop(rows, unquoted & (rows["last"] > 0), "only a stale last trade")
    for mid, bid, ask, decides in (("price", "bid", "ask", has_prices), (*VOLS, ~has_prices)):
        has_bid, has_ask = rows[bid] > 0, rows[ask] > 0
        crossed = has_ask & (rows[bid] > rows[ask])
        drop(rows, decides & crossed, "bid above ask")
        rows[[bid, ask]] = rows[[bid, ask]].where(has_bid & has_ask & ~crossed)
        stated = rows[mid].where(rows[mid] > 0)
        if mid == "price":  # Beside a one-sided market, the last trade is stale.
            stated = stated.fillna(rows["last"].where((rows["last"] > 0) & ~has_bid & ~has_ask))
        rows[mid] = ((rows[bid] + rows[ask]) / 2).fillna(stated)
        missing = decides & rows[mid].isna()
        drop(rows, missing & has_ask, "no bid")
        drop(rows, missing & has_bid, "no ask")
        for name in (mid, bid, ask, "last"):
            drop(rows, missing & flagged(rows, f"bad_{name}"), f"unreadable {name}")
    drop(
        rows,
        rows["price"].isna() & (has_prices | flagged(rows, "bad_price") | rows["vol"].isna()),
        "no price or vol",
    )
    rows["forward"] = rows["forward"].where(rows["forward"] > 0)
    rows["weight"] = rows["weight"].fillna(1.0)


def _is_american(rows: pd.DataFrame) -> bool:
    styles = rows["american"].dropna().unique()
    if len(styles) > 1:
        raise InputError("American and European options are mixed; pass american= (--american or --european)")
    return bool(styles.any())


def _dropped(rows: pd.DataFrame) -> dict[str, int]:
    return {str(reason): int(count) for reason, count in rows["reason"].value_counts().items() if reason}


def _require_some(rows: pd.DataFrame) -> None:
    if (rows["reason"] != "").all():
        lines = rows.groupby("reason")["line"].min()
        reasons = (f"{reason}: {count} from line {lines[reason]}" for reason, count in _dropped(rows).items())
        raise InputError(f"no usable quote ({'; '.join(reasons)})")
