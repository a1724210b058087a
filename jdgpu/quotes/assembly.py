"""Turn a table into `Quotes`: join its sides, settle what is missing, and drop what cannot be used."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jdgpu.core.errors import InputError
from jdgpu.quotes import strikes
from jdgpu.quotes.columns import PRICES, SPOTS, VOLS, Columns, snapshot
from jdgpu.quotes.layouts import lay_out
from jdgpu.quotes.maturities import Expiry, settle_maturities
from jdgpu.quotes.quotes import RATES, Quotes
from jdgpu.quotes.rates import settle_rates, unread_rates
from jdgpu.quotes.rows import drop, read_rows
from jdgpu.quotes.selection import select_date, select_time, select_underlying, underlyings
from jdgpu.quotes.symbols import underlying_name
from jdgpu.quotes.titles import labelled_spot, title_spot
from jdgpu.quotes.units import as_chain, flagged, kind_from_slope, settle_units
from jdgpu.tables.cells import header_key
from jdgpu.tables.reading import Source, naming
from jdgpu.tables.table import Table

_FIELDS = ("kind", "strike", "maturity", "price", "bid", "ask", *VOLS, "forward", "weight", *RATES)
_SMALLEST_VOL = 1e-3  # Vendors write 0 or 1e-5 where their solver failed.
_WIDEST_GAP = 1.6  # The ratio of two listed strikes that are neighbours, such as 5 and 7.5, is less.


class Settings(NamedTuple):
    """The arguments of `read_quotes` that concern the meaning of a table."""

    spot: float | None
    date: datetime.date | None
    time: datetime.time | None
    expiry: Expiry
    american: bool | None
    kind: str | None
    quoted: str | None
    vol_unit: str | None
    maturity_unit: str | None
    strike_unit: str | None
    rate_unit: str | None
    price_scale: float
    columns: dict[str, str]


class Assembly:
    """A table's rows, read once, from which the quotes on each of its `underlyings` can be taken."""

    def __init__(self, source: Source, table: Table, settings: Settings) -> None:
        if not len(table):
            raise InputError("there are no rows below the header")
        self.table, sides = lay_out(table, settings.columns, settings.quoted)
        self.source, self.settings, self.columns = source, settings, next(iter(sides.values()))
        self.read_columns = {position for columns in sides.values() for position in columns.values()}
        parts = [read_rows(self.table, found, side, settings.maturity_unit) for side, found in sides.items()]
        self.rows = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
        self.underlyings = underlyings(self.rows)

    def quotes(self, underlying: str | None) -> Quotes:
        """Return the usable quotes on an underlying, or on the only one."""
        with naming(self.source):
            return self._quotes(underlying)

    def _quotes(self, underlying: str | None) -> Quotes:
        table, columns, settings, notes = self.table, self.columns, self.settings, list(self.table.notes)
        rows, others = select_underlying(self.rows, self.underlyings, underlying)
        date = select_date(rows, table, columns, settings.date)
        select_time(rows, table, date, settings.time)
        spot = self._spot(rows, underlying, notes)
        is_relative = _settle_moneyness(rows, table, columns, spot, settings.strike_unit)
        notes += settle_maturities(rows, table, date, settings.expiry)
        if (rows["kind"] == "").all() and settings.kind:
            rows["kind"] = settings.kind
        _require_some(rows)
        usable = rows[rows["reason"] == ""].copy()
        notes += _joined_tables(usable, table)
        usable[list(PRICES)] *= settings.price_scale
        if not is_relative and not usable["in_symbol"].any():
            unit = settings.strike_unit or strikes.checked_unit(
                as_chain(usable, settings.quoted), spot, notes
            )
            usable["strike"] *= strikes.worth(unit, spot)
        settle_units(usable, settings.quoted, settings.vol_unit, spot)
        _settle_kinds(usable, spot, is_labelled="kind" in columns)
        notes += settle_rates(usable, table, columns, settings.rate_unit)
        notes += unread_rates(usable, table, self.read_columns)
        _settle_values(usable)
        rows.loc[usable.index, "reason"] = usable["reason"]
        _require_some(rows)
        usable = usable[usable["reason"] == ""]
        return Quotes(
            **{name: usable[name].to_numpy() for name in _FIELDS},
            spot=spot,
            date=date,
            american=_is_american(usable) if settings.american is None else settings.american,
            dropped=({"other underlying": others} if others else {}) | _dropped(rows),
            notes=notes,
        )

    def _spot(self, rows: pd.DataFrame, underlying: str | None, notes: list[str]) -> float | None:
        """Return the caller's spot, else that of a column, else the file's only one."""
        table, spots = self.table, _spots(rows, self.table)
        if self.settings.spot is not None:
            return self.settings.spot
        if not spots.empty:
            self._require_one_snapshot()
            low, middle, high = spots.quantile([0.05, 0.5, 0.95])
            if high > 1.1 * low:
                raise InputError(
                    f"the spot runs from {spots.min():g} to {spots.max():g}; pass spot= (--spot)"
                )
            return float(middle)
        spot = title_spot(table)
        if spot is None and (spot := labelled_spot(table)):
            notes.append(f"the spot is taken as {spot:g}, from outside the table")
        if spot and len(self.underlyings) > 1:
            words = {
                word for row in table.title for cell in row for word in re.findall(r"[\w.]+", cell.upper())
            }
            if words.intersection(self.underlyings) != {underlying_name(underlying or "")}:
                notes.append(
                    f"spot {spot:g} is not used, as it may be another underlying's; pass spot= (--spot)"
                )
                return None
        return spot

    def _require_one_snapshot(self) -> None:
        headers = {name: self.table.label(position) for name, position in self.columns.items()}
        spot, bid = next(headers[name] for name in SPOTS if name in headers), headers.get("bid", "")
        tags = {snapshot(spot), snapshot(bid)}
        if len(tags - {None}) > 1 and self.settings.columns.keys().isdisjoint(SPOTS):
            raise InputError(
                f"columns {spot!r} and {bid!r} are of different times of day; pass spot= (--spot) "
                "or columns= (--column spot=HEADER)"
            )


def _spots(rows: pd.DataFrame, table: Table) -> pd.Series:
    """Return the rows' spots. Deribit's "underlying price" is a forward per expiry, and is moved there."""
    live = rows["reason"] == ""
    spots = rows["spot"].fillna((rows["spot_bid"] + rows["spot_ask"]) / 2)
    keys = [header_key(header) for header in table.headers]

    def column(key: str) -> pd.Series:
        return pd.Series(table.numbers(keys.index(key)).values[rows["row"]], rows.index)

    if rows["coin"].any() and "underlyingprice" in keys and rows["row"].is_unique:
        rows["forward"] = rows["forward"].fillna(column("underlyingprice"))
        if index := next(
            (key for key in ("indexprice", "estimateddeliveryprice", "spot") if key in keys), None
        ):
            spots = column(index)
        elif spots[live].nunique() > 1:
            return spots[:0]
    return spots[live & (spots > 0)]


def _settle_moneyness(
    rows: pd.DataFrame, table: Table, columns: Columns, spot: float | None, unit: str | None
) -> bool:
    """Turn what is marked as moneyness into strikes, and return whether it was."""
    header = table.label(columns["strike"]).lower() if "strike" in columns else ""
    in_percent = flagged(rows, "percent_strike")
    if is_relative := in_percent.any() or ("moneyness" in header and unit not in strikes.FIXED):
        if (rows["strike"] <= 0).any():
            raise InputError("moneyness must be the strike over the spot, not its logarithm or a difference")
        level = rows["forward"] if "forward" in header else pd.Series(spot, rows.index, dtype=float)
        if level.isna().all():
            missing = (
                "forward; add a column of forwards" if "forward" in header else "spot; pass spot= (--spot)"
            )
            raise InputError(f"the strikes are relative to the {missing}")
        par = strikes.RELATIVE.get(unit or "", 100 if rows["strike"].median() > 10 else 1)
        at_the_money = np.asarray(table.words(columns["strike"]) == "atm")[rows["row"]]
        rows["strike"] = (
            rows["strike"].where(in_percent, rows["strike"] / par).mask(at_the_money, 1.0) * level
        )
    drop(rows, ~(rows["strike"] > 0), "no readable strike")
    return bool(is_relative)


def _joined_tables(rows: pd.DataFrame, table: Table) -> list[str]:
    """Tables under one header are pages of one chain, unless they quote the same options differently."""
    if not table.breaks:
        return []
    contract = ["kind", "strike", "maturity"]
    paged = rows.assign(page=np.searchsorted(table.breaks, rows["line"]))
    distinct = paged.drop_duplicates([*contract, *PRICES, *VOLS]).drop_duplicates([*contract, "page"])
    spans = paged.groupby("page")["strike"].agg(["min", "max"]).sort_values("min")
    are_apart = (
        len(paged) >= 3 * len(spans) and (spans["min"] > _WIDEST_GAP * spans["max"].cummax().shift()).any()
    )
    count = len(table.breaks) + 1
    if are_apart or 10 * distinct.duplicated(contract).sum() > len(distinct):
        raise InputError(
            f"there are {count} tables with one header, which do not make one chain; "
            f"pass table= (--table) from 1 to {count}"
        )
    return [f"{count} tables with one header are read as one; to pick one, pass table= (--table)"]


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
        # With no bid, a mark is half the ask or a tick, and no one's price.
        unbid = has_ask & ((rows[bid] == 0) | (rows[bid].isna() & np.isclose(2 * rows[mid], rows[ask])))
        rows[[bid, ask]] = rows[[bid, ask]].where(has_bid & has_ask & ~crossed)
        stated = rows[mid].where((rows[mid] > 0) & ~unbid)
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
