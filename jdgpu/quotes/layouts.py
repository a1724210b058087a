"""Rewrite vol matrices and tables in sections as tables with everything on each row."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pyarrow as pa

from jdgpu.core.errors import InputError
from jdgpu.quotes.columns import KINDS, MATURITIES, PRICES, VOLS, Columns, find_sides, recognise
from jdgpu.quotes.units import could_be_vols
from jdgpu.tables import cells, numbers
from jdgpu.tables.dates import parse_date, tenor_years
from jdgpu.tables.table import Table

_LONGEST_YEARS = 50
_DELTA = re.compile(r"(?i)\d\d ?(d ?[cp].*|delta.*|Δ.*|d? ?(rr|bf|[cp]))")
_DELTA_WORDS = {"delta", "deltas", "rr", "bf", "fly", "butterfly", "reversal", "strangle"}


def lay_out(
    table: Table, named: dict[str, str], quoted: str | None
) -> tuple[Table, dict[str | None, Columns]]:
    """Return a table with everything on each row, and the columns of its sides."""
    table = _with_sections(table)
    sides = find_sides(table, named)
    columns = next(iter(sides.values()))
    has_values = not columns.keys().isdisjoint(PRICES + VOLS)
    has_strikes = "strike" in columns or "symbol" in columns
    if not has_strikes:
        _refuse_deltas(table)
    if not (has_values and has_strikes) and (long := _melt_matrix(table)):
        if quoted in ("price", "coin"):
            long = dataclasses.replace(long, headers=(*long.headers[:2], "price", *long.headers[3:]))
        elif not quoted and not _is_vol_matrix(long):
            raise InputError("the matrix does not look like vols; pass quoted= (--quoted) as price or vol")
        carried = {field: header for field, header in named.items() if header in ("", *long.headers[3:])}
        return long, find_sides(long, carried | {"strike": long.headers[0]})
    for field, name, present in (("strike", "strikes", has_strikes), ("price", "prices or vols", has_values)):
        if not present:
            raise InputError(
                f"no column of {name} among {', '.join(table.headers)[:200]!r}; "
                f"pass columns= (--column {field}=HEADER)"
            )
    return table, sides


def holds_quotes(table: Table, named: dict[str, str]) -> bool:
    """Return whether a table has strikes and values, or is a matrix, and not a curve or a list of terms."""
    named = {field: header for field, header in named.items() if header in table.headers}
    columns = next(iter(find_sides(table, named).values()))
    if not columns.keys().isdisjoint(PRICES + VOLS) and not columns.keys().isdisjoint(("strike", "symbol")):
        return bool(len(table))
    if len(table) < 2 or sum(_is_axis_label(cells.clean(header)) for header in table.headers) < 2:
        return False
    return 2 * sum(map(_is_axis_label, table.text(0).to_pylist())) > len(table) and bool(_melt_matrix(table))


def _is_vol_matrix(long: Table) -> bool:
    """Go by the title where it speaks, else by the values: prices span a wider range than vols."""
    title = " ".join(cell for row in long.title for cell in row).lower()
    if re.search(r"\b(vol|iv)", title):
        return True
    names_prices = re.search(r"(call|put|option) (price|premi)|prices", title)
    return not names_prices and could_be_vols(pd.Series(long.numbers(2).values), span=4)


def _with_sections(table: Table) -> Table:
    """Turn headings that stand alone on a row (Calls, Puts, an expiry) into columns."""
    texts = [table.text(position) for position in range(len(table.headers))]
    if len(texts) < 2:
        return table
    alone = np.flatnonzero((sum(map(cells.is_filled, texts)) == 1) & cells.is_filled(texts[0]))
    above = [row[0] for row in table.title[-2:] if row[0] and not any(row[1:])]
    headings = [(-1, text) for text in above] + [(int(row), texts[0][int(row)].as_py()) for row in alone]
    meanings = {known[1] for known in map(recognise, table.headers) if known}
    kinds = {row: KINDS[word] for row, text in headings if (word := text.lower().strip(":s")) in KINDS}
    expiries = {
        row: found[1]
        for row, text in headings
        if (found := re.fullmatch(r"(?i)(?:expir\w*(?: date)?:? *)?(.*\d.*)", text))
        and not re.fullmatch(r"[\d.,]+", text)
        and parse_date(found[1], False)
    }
    extra = {} if "kind" in meanings or not kinds else {"kind": kinds}
    if max(expiries, default=-1) >= 0 and meanings.isdisjoint(MATURITIES):
        extra["expiry"] = expiries
    if not extra:
        return table
    filled = [pd.Series(labels).reindex(range(-1, len(table))).ffill().iloc[1:] for labels in extra.values()]
    table = dataclasses.replace(
        table,
        headers=(*table.headers, *extra),
        columns=(*table.columns, *(column.reset_index(drop=True) for column in filled)),
        units=table.units and (*table.units[: len(table.headers)], *[""] * len(extra)),
    )
    return table.take(np.setdiff1d(np.arange(len(table)), [row for rows in extra.values() for row in rows]))


def _refuse_deltas(table: Table) -> None:
    """Refuse a surface whose points are deltas, or risk reversals and butterflies."""
    headers = [cells.clean(header) for header in table.headers]
    if any(map(_DELTA.fullmatch, [*headers, *table.text(0).to_pylist()])) or any(
        _DELTA_WORDS.intersection(cells.header_words(header)) for header in headers
    ):
        raise InputError(
            "surfaces by delta are not read; give the vols by strike or by moneyness, "
            "or name a column of strikes with columns= (--column strike=HEADER)"
        )


def _melt_matrix(table: Table) -> Table | None:
    """Return a strike-by-maturity matrix as a table with a row per cell, or None if it is no matrix.

    Its first three columns are the strike, the maturity and the cell.
    """
    headers = [cells.clean(header) for header in table.headers]
    meanings = [(recognise(header) or (None, ""))[1] for header in headers]
    labelled = [position for position, header in enumerate(headers) if _is_axis_label(header)]
    others = [position for position in range(len(headers)) if position not in labelled]
    if not labelled or len(labelled) < len(others) - 4:
        return None
    named = [position for position in others if meanings[position] in ("strike", *MATURITIES)]
    unnamed = [position for position in others if meanings[position] in ("", "vol")]
    axis = (named or [i for i in unnamed if not 0 < i < len(headers) - 1] or [0])[0]
    # A column among the others whose label is damaged is counted as dropped, not passed over.
    inside = [i for i in unnamed if axis < i < labelled[-1] and _is_axis_label(table.text(i)[0].as_py())]
    across = sorted({*labelled, *inside} - {axis})
    if not across:
        return None
    carried = [i for i in others if i not in (axis, *across) and meanings[i] != "vol"]
    labels = [headers[position] for position in across]
    rows = np.repeat(np.arange(len(table)), len(across))
    long = table.take(rows)
    axes = (long.columns[axis], pd.Series(np.tile(labels, len(table))))
    values = np.column_stack([table.columns[position].to_numpy(dtype=object) for position in across])
    in_percent = any(re.search("(?i)(vol|iv).*%", cell) for row in table.title for cell in row)
    return dataclasses.replace(
        long,
        headers=(
            _strike_header(headers[axis]),
            headers[axis] if meanings[axis] in MATURITIES else "maturity",
            "iv %" if in_percent else "iv",
            *(headers[position] for position in carried),
        ),
        columns=(
            *(axes if _strikes_run_down(table, axis, labels) else axes[::-1]),
            pd.Series(values.ravel(), dtype=object),
            *(long.columns[position] for position in carried),
        ),
        units=(),
    )


def _strike_header(corner: str) -> str:
    if re.search(r"(?i)k ?/ ?f|(forward|fwd).*moneyness", corner):
        return "forward moneyness"
    return "moneyness" if re.search(r"(?i)k ?/ ?s|moneyness", corner) else "strike"


def _is_axis_label(text: str) -> bool:
    return bool(text) and (
        text.upper() == "ATM" or _is_maturity(text) or numbers.looks_numeric(pa.array([text]))[0]
    )


def _is_maturity(text: str) -> bool:
    """Return whether text can only be a tenor or a date. A serial date could be a strike."""
    if re.fullmatch(r"[\d.,]{1,7}|\d+[.,]\d+", text):
        return False
    return tenor_years(text) is not None or any(parse_date(text, dayfirst) for dayfirst in (True, False))


def _strikes_run_down(table: Table, axis: int, labels: list[str]) -> bool:
    down = table.text(axis).to_pylist()
    for strikes_down, texts in ((True, labels), (False, down)):
        if 2 * sum(map(_is_maturity, texts)) > len(texts):
            return strikes_down
    corner = table.headers[axis]
    found = recognise(corner) or recognise(re.split(r"[\\/|]| x | by ", corner)[0])
    if found and found[1] in ("strike", *MATURITIES):
        return found[1] == "strike"
    if "moneyness" in corner.lower():
        return True
    text = pa.array(labels)
    longest_across = np.nanmax(numbers.parse_numbers(text, table.decimal_mark(text)).values, initial=0)
    longest_down = np.nanmax(table.numbers(axis).values, initial=0)
    if (longest_across > _LONGEST_YEARS) != (longest_down > _LONGEST_YEARS):
        return bool(longest_down > _LONGEST_YEARS)
    raise InputError(
        "either axis of the matrix could be the strike; head its first column 'strike' or 'maturity'"
    )
