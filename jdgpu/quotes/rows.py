"""Read each side of a quote table into one frame, with a row per quote and the reason to drop it."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jdgpu.core.errors import InputError
from jdgpu.quotes.columns import KINDS, PRICES, SPOTS, VOLS, Columns, recognise
from jdgpu.quotes.quotes import RATES
from jdgpu.quotes.symbols import Contract, parse_symbol, underlying_name
from jdgpu.tables import cells, dates
from jdgpu.tables.table import Table

_NUMBERS = ("strike", *PRICES, *VOLS, "forward", "weight", *SPOTS, *RATES, "discount")
_FLAGS = {
    "1": True,
    "1.0": True,
    "true": True,
    "yes": True,
    "0": False,
    "0.0": False,
    "false": False,
    "no": False,
}
_STYLES = {"a": True, "am": True, "amer": True, "american": True}
_STYLES |= {"e": False, "eu": False, "euro": False, "european": False}


def drop(rows: pd.DataFrame, where: pd.Series | NDArray, reason: str) -> None:
    """Mark rows to be left out, unless they already have a reason."""
    rows.loc[np.asarray(where) & (rows["reason"] == "").to_numpy(), "reason"] = reason


def read_rows(table: Table, columns: Columns, side: str | None, maturity_unit: str | None) -> pd.DataFrame:
    """Return one side's quotes as written, with NaN or "" for what the table does not say."""
    rows = pd.DataFrame({"row": np.arange(len(table)), "line": table.lines, "reason": "", "kind": side or ""})
    drop(rows, np.isin(np.arange(len(table)), list(table.faults)), "wrong number of cells")
    for name in _NUMBERS:
        rows[name] = np.nan
        if name in columns:
            values, bad, percent = table.numbers(columns[name])
            rows[name] = np.where(np.isinf(values), np.nan, values)
            rows[f"bad_{name}"] = bad | np.isinf(values)
            rows[f"percent_{name}"] = percent
    if "kind" in columns:
        names = KINDS | {"1": "call", "+1": "call", "-1": "put", "1.0": "call", "-1.0": "put"}
        if cells.header_key(table.headers[columns["kind"]]) == "iscall":
            names = {flag: "call" if is_call else "put" for flag, is_call in _FLAGS.items()}
        rows["kind"] = _translated(table, columns["kind"], names).fillna("").astype(str)
    rows["american"] = np.nan
    if "style" in columns:
        is_flag = "american" in table.label(columns["style"]).lower()
        rows["american"] = _translated(
            table, columns["style"], _STYLES | _FLAGS if is_flag else _STYLES
        ).astype(float)
    rows["underlying"] = ""
    if "underlying" in columns:
        names = table.words(columns["underlying"])
        rows["underlying"] = np.array([underlying_name(name) for name in names.categories])[names.codes]
    contracts = _contracts(table, columns)
    _read_maturity(rows, table, columns, contracts, maturity_unit)
    _fill_from_symbols(rows, contracts)
    for name, day in (("time", "date"), ("expiry_time", "expiry")):
        rows[name] = pd.Series(_times(table, columns, name, day), dtype=object)
    return rows


def _times(table: Table, columns: Columns, name: str, day: str) -> NDArray[np.object_]:
    """Return the times in their own column, else in the column of days or another that has those days."""
    positions = [columns[key] for key in (name, day) if key in columns]
    if day in columns:
        others = [i for i, header in enumerate(table.headers) if (recognise(header) or (None, ""))[1] == day]
        positions += [i for i in others if i not in positions and _same_days(table, i, columns[day])]
    found = (times for times in map(table.times, positions) if pd.notna(times).any())
    return next(found, np.full(len(table), None))


def _same_days(table: Table, one: int, other: int) -> bool:
    try:
        return bool((table.dates(one).values == table.dates(other).values).mean() > 0.9)
    except InputError:
        return False


def _translated(table: Table, column: int, names: dict) -> pd.Series:
    return pd.Series(table.words(column)).astype(object).map(names)


def _contracts(table: Table, columns: Columns) -> pd.DataFrame:
    """Return what each row's symbol says."""
    unknown = Contract("", None, "", np.nan, american=False)
    if "symbol" in columns:
        symbols = table.text(columns["symbol"]).dictionary_encode()
        distinct = [parse_symbol(symbol) or unknown for symbol in symbols.dictionary.to_pylist()]
        index = symbols.indices.to_numpy()
    else:
        distinct, index = [unknown], np.zeros(len(table), int)
    contracts = pd.DataFrame(distinct)
    contracts["expiry"] = np.array([contract.expiry for contract in distinct], "datetime64[D]")
    return contracts.iloc[index].reset_index(drop=True)


def _fill_from_symbols(rows: pd.DataFrame, contracts: pd.DataFrame) -> None:
    known = contracts["root"] != ""
    rows[["coin", "crypto"]] = contracts[["coin", "crypto"]]
    rows["in_symbol"] = known
    drop(
        rows,
        known & (rows["kind"] != "") & (rows["kind"] != contracts["kind"]),
        "kind differs from the symbol",
    )
    rows["kind"] = rows["kind"].mask(known, contracts["kind"])
    # Some vendors give the strike in thousandths, as the symbol does.
    in_thousandths = np.isclose(rows["strike"], 1000 * contracts["strike"])
    rows["strike"] = rows["strike"].mask(in_thousandths).fillna(contracts["strike"])
    drop(rows, (rows["strike"] / contracts["strike"] - 1).abs() > 1e-3, "strike differs from the symbol")
    rows["expiry"] = rows["expiry"].fillna(contracts["expiry"])
    rows["american"] = rows["american"].fillna(contracts["american"].astype(float).where(known))
    # After a split or merger the root gains a digit, and the contract delivers something else.
    plain = contracts["root"].str.rstrip("0123456789")
    drop(rows, (plain != contracts["root"]) & plain.isin(contracts["root"]), "adjusted contract")
    rows["underlying"] = rows["underlying"].mask(known & (rows["coin"] | (rows["underlying"] == "")), plain)


def _read_maturity(
    rows: pd.DataFrame, table: Table, columns: Columns, contracts: pd.DataFrame, unit: str | None
) -> None:
    """Fill in `years`, or else `expiry` and `days`, of which the quote date decides."""
    rows["years"] = rows["days"] = np.nan
    rows["expiry"] = np.full(len(rows), np.datetime64("NaT", "s"))
    if "days" in columns:
        rows["days"] = table.numbers(columns["days"]).values
    for name in ("years", "expiry"):
        if name not in columns:
            continue
        years = _years(table, columns[name], unit)
        if not np.isnan(years).all():
            rows["years"] = years
            return
        if rows["expiry"].isna().all():
            rows["expiry"] = _expiries(table, columns[name], contracts["expiry"].to_numpy())


def _expiries(table: Table, column: int, in_symbols: NDArray) -> NDArray[np.datetime64]:
    try:
        return table.dates(column).values
    except InputError:
        if np.isnat(in_symbols).all():
            raise
        return in_symbols  # They settle whether the day or the month comes first.


def _years(table: Table, column: int, unit: str | None) -> NDArray[np.float64]:
    """Return a column's tenors and numbers in years; NaN where it holds dates."""
    words = table.words(column)
    tenors = np.array([dates.tenor_years(word) for word in words.categories], dtype=float)[words.codes]
    values = table.numbers(column).values
    values = np.where(np.isfinite(values), values, np.nan)
    if np.isnan(values).all() or np.nanmedian(values) >= 20_000:
        return tenors
    stated = re.search(r"year|yrs|month|week|day", table.label(column).lower())
    if unit is None and stated is None:
        longest, is_whole = np.nanmax(values), not (np.nan_to_num(values) % 1).any()
        if np.nanmedian(values) > 30 or (is_whole and longest > 10):
            raise InputError(
                f"column {table.label(column)!r} runs to {longest:g}, which may be days or months; "
                "pass maturity_unit= (--maturity-unit) as years, months, weeks or days"
            )
    unit = unit or (stated[0] if stated else "years")
    return np.where(np.isnan(values), tenors, values / dates.UNITS_PER_YEAR[unit[0]])
