"""Recognise what each column of a quote table means, and which side of a chain it belongs to."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jdgpu.core.errors import InputError
from jdgpu.quotes.symbols import parse_symbol
from jdgpu.tables import cells
from jdgpu.tables.table import Table
from jdgpu.tables.times import CLOCK

_IV = "(?:iv|ivol|ivm|imp(?:l|lied)?vol(?:atility|atilities|s)?|volatility|sigma|(?:bs|black)vol)"
_ASSET = "(?:underlying|underlier|und|undl|stock|activeunderlying|index|spot)"
_EXPIRY = "(?:exp|expiry|expiration|expire|expires|maturity|mat)"
_SNAPSHOT = r"(?:[012]\d[0-5]\d|eod)"
_TERMS = "(?:cont|continuous|cc|pa|bps?)?"

# Each meaning's header patterns, best first. They match lower-case headers without spaces or punctuation.
_PATTERNS = {
    "kind": "(?:option|opt|contract)(?:type|kind|right) kind|cp(?:flag)?|callput|putcall|callorput|pc|right "
    "type|typ|iscall option|side|flag|instrumenttype",
    "strike": "strikes?(?:price|px|pr)?|strk|exerciseprice|basispreis k|x moneyness",
    "years": "t|texp|tau|ttm|tte|years?|yearfrac(?:tion)?|yf|t(?:years|yrs)|"
    f"(?:time|years?|yrs)to{_EXPIRY}(?:years)?|(?:{_EXPIRY}|ttm|tenor|term|time)(?:in)?(?:years?|yrs)",
    "expiry": f"{_EXPIRY}(?:date|dt|day|datetime)?|exdate|expirdate|verfall maturities|expiries|tenors?|term "
    f"{_EXPIRY}(?:timestamp|time|unix)|exercisedate time",
    "days": f"dte|dtm|days|days(?:to|until|till){_EXPIRY}|daysleft|(?:{_EXPIRY}|tenor|t)(?:in)?days",
    "date": "(?:quote|asof|valuation|value|pricing|data|snapshot|business|obs|observation)(?:date|day)|asof|"
    "datepulled date|datum|tradedate|tradingday "
    "quote(?:date)?time|quotereadtime|snapshottime timestamp|datetime",
    "spot": f"spot|s0?|{_ASSET}(?:last|close|mid|spot)?(?:price|px|last|close|mid|level|value){_SNAPSHOT}?|"
    "underlyingspot|estimateddeliveryprice",
    "spot_bid": f"{_ASSET}bid(?:price)?{_SNAPSHOT}?",
    "spot_ask": f"{_ASSET}ask(?:price)?{_SNAPSHOT}?",
    "forward": "(?:implied)?(?:forwards?|fwd|futures?)(?:price|px)?|f",
    "rate": f"r|(?:interest|int|riskfree|rf|zero|domestic|dom)?rate{_TERMS}|"
    "riskfree(?:interestrate)?|rfr|ir|rd|rdom rf",
    "dividend_yield": f"q|(?:dividend|div|dvd)(?:yield|yld|rate){_TERMS}|rfor|foreignrate",
    "discount": "df|disc(?:ount)?factor|discount",
    "time": "(?:quote|snapshot)?timeofday",
    "expiry_time": f"{_EXPIRY}timeofday",
    "underlying": "(?:underlying|act|stock|und)(?:symbol|ticker|name)? ticker root(?:symbol)?|asset symbol",
    "style": "(?:exercise|exer|ex|option)style|exercise(?:type)? style|(?:is)?american",
    "weight": "weights?|wt|w",
    "bid": f"(?:best)?bid(?:price|px)?{_SNAPSHOT}?|pxbid|geld",
    "ask": f"(?:best)?(?:ask|offer)(?:price|px)?{_SNAPSHOT}?|pxask|brief",
    "price": "(?:px)?mid(?:price|px|point)? (?:option|opt|market|mkt)?(?:prices?|premium)|preis "
    "mark(?:price)? settle(?:ment)?(?:price)?|pxsettle value|quote|px",
    "last": "last(?:sale|trade|traded)?(?:price|px)?|pxlast|ltp clos(?:e|ing)(?:price)?",
    "vol": f"(?:mid|mark|market)(?:{_IV}|vol)|(?:{_IV}|vol)mid {_IV}{_SNAPSHOT}? vols?",
    "bid_vol": f"bid(?:{_IV}|vol)|(?:{_IV}|vol)bid",
    "ask_vol": f"(?:ask|offer)(?:{_IV}|vol)|(?:{_IV}|vol)(?:ask|offer)",
    "symbol": "(?:contract|option|occ|instrument)(?:symbol|name|root)?",
}
_MEANINGS = [
    (meaning, rank, re.compile(f"(?:{pattern})(?:pct|percent|usd)?"))
    for meaning, patterns in _PATTERNS.items()
    for rank, pattern in enumerate(patterns.split())
]
VOLS = ("vol", "bid_vol", "ask_vol")
SPOTS = ("spot", "spot_bid", "spot_ask")
MATURITIES = ("years", "expiry", "days")
PRICES = ("price", "last", "bid", "ask")
_OPTIONAL = ("rate", "dividend_yield", "discount", "forward", "time", "expiry_time")
_NAMED = -1  # the rank of a column that the caller names
KINDS = {
    **dict.fromkeys(("c", "call", "calls", "ce", "call option"), "call"),
    **dict.fromkeys(("p", "put", "puts", "pe", "put option"), "put"),
}

Columns = dict[str, int]
"""The position of the column that has each meaning."""


class _Found(NamedTuple):
    side: str | None
    meaning: str
    rank: int
    position: int


def recognise(header: str) -> tuple[str | None, str, int] | None:
    """Return a header's side ("call", "put" or None), meaning and rank among synonyms, if it has one."""
    if len(header) > 80 or "change" in header.lower():
        return None
    header = _unnumbered(header)
    words = cells.header_words(header)
    readings: list[tuple[str | None, str]] = [(None, "".join(words))]
    for short in (words, cells.header_words(re.sub(r"(?<=.)[(\[].*", "", header))):
        joined = "".join(short)
        if short and (side := KINDS.get(short[0]) or KINDS.get(short[-1])):
            readings.append((side, "".join(short[1:] if short[0] in KINDS else short[:-1]) or "value"))
        elif found := re.fullmatch("(call|put)s?(.+)", joined) or re.fullmatch(
            "(?=.+(call|put)$)(.+)\\1", joined
        ):
            readings.append((found[1], found[2]))
        readings.append((None, joined))
    for side, key in readings:
        for meaning, rank, pattern in _MEANINGS:
            if pattern.fullmatch(key):
                return side, meaning, rank
    return None


def find_sides(table: Table, named: Mapping[str, str]) -> dict[str | None, Columns]:
    """Return the columns for calls and for puts, or under None those of a table with one quote a row."""
    found = [entry for position in range(len(table.headers)) if (entry := _examine(table, position))]
    for meaning, header in named.items():
        if meaning != "maturity" and meaning not in _PATTERNS:
            raise InputError(
                f"columns= (--column) has no field {meaning!r}; use one of {', '.join(_PATTERNS)}"
            )
        meaning = "expiry" if meaning == "maturity" else meaning
        positions = [i for i, name in enumerate(table.headers) if _folded(name) == _folded(header)]
        if not header and meaning in _OPTIONAL:  # An empty name says that there is no such column.
            positions = []
        elif not positions:
            raise InputError(f"there is no column {header!r}; the columns are {', '.join(table.headers)}")
        rivals: tuple[str, ...] = MATURITIES if meaning in MATURITIES else (meaning,)
        if meaning == "price":
            rivals = tuple(name for name in PRICES if name not in named or name == meaning)
        found = [entry for entry in found if entry.position not in positions and entry.meaning not in rivals]
        found += [_Found(None, meaning, _NAMED, position) for position in positions]
    found = _assign_repeats(table, _of_one_snapshot(table, _with_foreign_rate(found)))
    sides = sorted({entry.side for entry in found if entry.side and entry.meaning in PRICES + VOLS})
    # A lone CallMid beside plain Bid and Ask columns is an extra, and no side of a chain.
    if len(sides) < 2 and any(entry.side is None and entry.meaning in ("bid", "ask") for entry in found):
        sides = []
    return {side: _best(table, found, side) for side in sides or [None]}  # type: ignore[list-item]


def _unnumbered(header: str) -> str:
    return re.sub(r"\.\d$|_[xy]$", "", cells.clean(header))  # As pandas tells repeats apart.


def _folded(header: str) -> str:
    return cells.clean(header).casefold()


def _examine(table: Table, position: int) -> _Found | None:
    """Return a column's meaning, from its header and, where a header can mislead, from its cells."""
    text = table.text(position)
    text = text.filter(cells.is_filled(text) & ~cells.is_placeholder(text))
    side, meaning, rank = recognise(table.headers[position]) or (None, "", 9)
    sample = text.take(np.linspace(0, len(text) - 1, min(len(text), 25)).astype(int)).to_pylist()
    if not sample:
        return _Found(side, "marker", rank, position) if side else None
    if 2 * sum(parse_symbol(cell) is not None for cell in sample) > len(sample):
        return _Found(side, "symbol", rank if meaning == "symbol" else 9, position)
    if all(re.fullmatch(rf"(?i){CLOCK} ?[\w/+:-]*", cell) for cell in sample):
        key = cells.header_key(table.headers[position])
        meaning = "expiry_time" if re.search("exp|matur|settle|cut", key) else "time"
        return None if re.search("last|trade", key) else _Found(side, meaning, rank, position)
    words = [cell.lower().strip(".") for cell in sample]
    if 2 * sum(word in ("call", "put", "calls", "puts") for word in words) > len(words) and not meaning:
        return _Found(None, "kind", rank, position)
    if 2 * sum(word in ("american", "european") for word in words) > len(words):
        return _Found(None, "style", rank, position)
    has_digits = 2 * sum(bool(re.match(r"\W*\d", word)) for word in words) > len(words)
    if meaning == "underlying" and has_digits and cells.header_key(table.headers[position]) == "underlying":
        meaning, rank = "spot", 1
    if meaning == "kind" and rank >= 2 and not any(word in KINDS for word in words):
        rank = 8 if rank == 2 else -1
    if meaning == "price" and rank == 4 and side and not any(re.search(r"\d", word) for word in words):
        meaning = "marker"
    if meaning in ("", "symbol") or rank < 0:
        return None
    return _Found(side, meaning, rank, position)


def _with_foreign_rate(found: list[_Found]) -> list[_Found]:
    """Beside another rate, "rf" is the foreign one and not the risk-free one."""
    if not any(entry.meaning == "rate" and entry.rank < 1 for entry in found):
        return found
    return [e._replace(meaning="dividend_yield") if e[1:3] == ("rate", 1) else e for e in found]


def snapshot(header: str) -> str | None:
    """Return the time of day that ends a header such as bid_1545 or underlying_eod."""
    found = re.search(f"(?<=.)(?:{_SNAPSHOT}|close)$", cells.header_key(header))
    return found and found[0].replace("close", "eod")


def _of_one_snapshot(table: Table, found: list[_Found]) -> list[_Found]:
    """Where the prices are those of one time of day, prefer the spot and vols of that time."""
    tags = {entry: snapshot(table.headers[entry.position]) for entry in found}
    taken = {tags[entry] for entry in found if entry.meaning in ("bid", "ask")}
    if len(taken) != 1 or None in taken:
        return found
    for group in (SPOTS, VOLS):
        rivals = [entry for entry in found if entry.meaning in group and entry.rank != _NAMED]
        if group is VOLS or any(tags[entry] in taken for entry in rivals):
            kept = taken | {None} if group is VOLS else taken
            found = [entry for entry in found if entry not in rivals or tags[entry] in kept]
    return found


def _assign_repeats(table: Table, found: list[_Found]) -> list[_Found]:
    """Give a side to columns that appear twice, in the order in which the table names calls and puts."""
    marked = [
        KINDS[word]
        for row in table.title[-1:]
        for cell in row
        for word in cells.header_words(cell)
        if len(word) > 2 and word in KINDS
    ]
    for entry in found:
        if entry.meaning in ("symbol", "marker"):
            contract = next(
                filter(None, map(parse_symbol, table.text(entry.position)[:50].to_pylist())), None
            )
            marked += [side] if (side := entry.side or (contract and contract.kind)) else []
    groups: dict[tuple[str | None, str, int], list[_Found]] = {}
    for entry in found:
        groups.setdefault(entry[:3], []).append(entry)
    pairs = [group for (side, *_), group in groups.items() if side is None and len(group) == 2]
    quoted = [pair for pair in pairs if pair[0].meaning in PRICES + VOLS]
    if not quoted or any(entry.meaning == "kind" and entry.side is None for entry in found):
        return found
    if not _are_sides(table, found, quoted, is_marked=bool(marked)):
        return found
    first = marked[0] if marked else _first_side(table, found, quoted)
    order = ("call", "put") if first == "call" else ("put", "call")
    sides = {entry.position: side for pair in pairs for entry, side in zip(pair, order, strict=True)}
    return [entry._replace(side=sides.get(entry.position, entry.side)) for entry in found]


def _are_sides(table: Table, found: list[_Found], pairs: list[list[_Found]], is_marked: bool) -> bool:
    """Two columns of one meaning may be two sources for one option, and not a call and a put."""
    paired = [entry for pair in pairs for entry in pair]
    prices = [entry for entry in found if entry.meaning in PRICES]
    if prices and not any(entry.side or entry in paired for entry in prices):
        return False
    left, right = (entry.position for entry in pairs[0])
    around_strike = any(entry.meaning == "strike" and left < entry.position < right for entry in found)
    names = {cells.header_key(_unnumbered(table.headers[position])) for position in (left, right)}
    return is_marked or around_strike or len(names) == 1


def _first_side(table: Table, found: list[_Found], pairs: list[list[_Found]]) -> str:
    """With no labels, the calls are the side that gets cheaper against the other as the strike rises."""
    strike = next((entry for entry in found if entry.meaning == "strike"), None)
    pair = next((pair for pair in pairs if pair[0].meaning in PRICES), None)
    if strike is None or pair is None:
        return "call"
    left, right, strikes = (table.numbers(entry.position).values for entry in (*pair, strike))
    return "put" if np.nansum(np.sign(np.diff(left - right) * np.diff(strikes))) > 0 else "call"


def _best(table: Table, found: list[_Found], side: str | None) -> Columns:
    chosen: dict[str, _Found] = {}
    for entry in sorted(found, key=lambda entry: (entry.side != side, entry.rank)):
        if entry.side not in (side, None) or _is_volume(table, entry, found):
            continue
        best = chosen.setdefault(entry.meaning, entry)
        is_rival = best is not entry and best[:3] == entry[:3] and entry.meaning in ("strike", *PRICES, *VOLS)
        if is_rival and not table.text(best.position).equals(table.text(entry.position)):
            raise InputError(
                f"columns {table.label(best.position)!r} and {table.label(entry.position)!r} could both be "
                f"the {entry.meaning}; pass columns= (--column {entry.meaning}=HEADER)"
            )
    return {meaning: entry.position for meaning, entry in chosen.items()}


def _is_volume(table: Table, entry: _Found, found: list[_Found]) -> bool:
    """Exchanges head the volume "Vol" too; it is the one with whole numbers, beside prices."""
    if entry.meaning not in VOLS or re.search(_IV, cells.header_key(table.headers[entry.position])):
        return False
    values = table.numbers(entry.position).values
    return any(other.meaning in PRICES for other in found) and not (np.nan_to_num(values) % 1).any()
