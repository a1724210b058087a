"""What the words of a header mean, however they are abbreviated, ordered or run together."""

from __future__ import annotations

import functools
import re
from collections.abc import Container, Iterator, Sequence

from jdgpu.tables import cells

_SPELLINGS = {
    "underlying": "underlyings underlyer underlier und undl undly underl ul ulying stock share index asset "
    "equity",
    "ref": "reference",
    "ticker": "symbol sym root ric pair ccypair currencypair",
    "price": "px prc pr last close closing mid mark kurs",
    "level": "lvl lev",
    "spot": "spt",
    "forward": "fwd future futures fut",
    "rate": "rates rt ir interest riskfree rfr rd sofr libor euribor estr ois sonia",
    "discount": "int zero disc df discountfactor funding financing domestic dom",
    "foreign": "fgn for",
    "rf": "",  # risk-free, or foreign
    "usd": "eur gbp jpy chf cad aud",
    "carry": "borrow repo lending coc convenience",
    "dividend": "dividends div divs dvd dvds divi exdate",
    "yield": "yld",
    "vol": "vols volatility volat vola sigma",
    "iv": "ivol",
    "implied": "impl imp",
    "bid": "ask offer",
    "strike": "strikes strk stk",
    "maturity": "mat expiry expiration expir exp expires expire expy tenor term ttm tte dte end lasttrading",
    "time": "days day years yrs months weeks left remaining",
    "date": "dt",
    "valuation": "val pricing asof cob business report eod snapshot",
    "barrier": "barriers barr bar trigger",
    "knock": "ko ki knockout knockin touch",
    "side": "buy sell buysell longshort direction dir",
    "hit": "knocked breached touched triggered",
    "rebate": "",
    "payout": "",
    "schedule": "dates fixings fixing observations observation obs monitoring monitor averaging "
    "frequency freq",
    "exotic": "asian lookback autocall quanto cap floor participation gearing reset",
    "exercise": "exer exerc ex style ae",
    "product": "prod payoff structure subtype",
    "type": "typ kind flag ind indicator instrument inst security sec",
    "option": "opt",
    "quantity": "qty position pos contracts lots units shares",
    "size": "",
    "multiplier": "mult multiple contractsize lotsize pointvalue sharespercontract",
    "currency": "ccy curr cur",
    "count": "number num no nb nr",
    "amount": "amt cash",
    # They add nothing to another word.
    "plain": "of to the is has per current live annual pa cont continuous net open contract used input",
    "id": "code name",
    # Such a column sorts the trades, perhaps by their product.
    "category": "class group strategy tag bucket",
    # Such a column says whose the trades are, or where, whatever its cells look like.
    "label": "desk book portfolio folder account acct client customer counterparty cpty trader broker region "
    "country state office sector industry exchange venue session zone status rating grade tier team owner "
    "fund entity hedge moneyness settlement settle isin cusip sedol lot line row scenario source error "
    "warning jdgpu",
    "remark": "comment comments note notes remarks memo",
    # A number with such a word records something, and is no input to today's price.
    "record": "entry initial original orig prior previous prev yesterday historical hist realised realized "
    "fee fees commission comm tax cost premium prem pnl pl profit mtm npv pv value margin weight allocation "
    "alloc notional nominal exposure change chg shift factor return fx exchangerate volume openinterest oi "
    "openint marketcap delta gamma vega theta rho vanna volga spread probability prob score limit target "
    "stop breakeven intrinsic coupon haircut observationdate nav gain loss",
    "history": "avg average running past sofar accrued max min maximum minimum",
    "trade": "traded deal",
    "market": "mkt",
}
_MEANINGS = {word: meaning for meaning, words in _SPELLINGS.items() for word in (meaning, *words.split())}
for _group in ("plain", "record", "exotic", "history"):  # these name a group of words, and are not among them
    del _MEANINGS[_group]

_UNITS = {"pct", "percent", "bp", "bps", "decimal", "fraction", "in"}
_LONGEST_PHRASE, _SHORTEST_PART, _LONGEST_WORD = 4, 2, 40
_STEMS = {"und", "ul", "div", "dvd", "imp", "exp", "mat", "opt", "stk", "vol", "bar", "ko", "ki", "fwd"}

UNKNOWN = "?"
OWN = frozenset(
    {"id", "category", "label", "remark", "record", "trade", "quantity", "multiplier", "currency"}
)
"""The meanings that mark a column of numbers as the user's own."""

_HEADERS = {  # the meanings that a header must have, in one of these ways, and those that it may have too
    "spot": (
        ("spot", "underlying price", "underlying level", "ref price"),
        "underlying ref price level market rate usd",
    ),
    "dividend_yield": (("dividend yield", "dividend rate", "foreign rate"), "implied underlying discount"),
    "rate": (("rate",), "market discount rf"),
    "vol": (("vol", "iv"), "implied price market option"),
    "strike": (("strike", "exercise price"), "price level option usd"),
    "maturity": (("maturity", "exercise date", "time"), "time date option"),
    "valuation_date": (("valuation", "quantity date", "market date"), "date"),
    "rebate": (("rebate",), "barrier knock amount"),
    "cash": (("payout",), "amount"),
    "dates": (("schedule", "barrier exercise"), "barrier knock exercise count type exotic"),
    "underlying": (("underlying", "ticker"), "ticker id ref"),
    "multiplier": (("multiplier",), "price option"),
    "quantity": (("quantity", "size"), "count size option trade"),
    "currency": (("currency",), "id trade"),
}


def _parts(word: str, known: Container[str]) -> list[str] | None:
    """The fewest known words that spell one such as undprice. Short ones spell too much: input, print."""
    best: dict[int, list[str]] = {0: []}
    for end in range(_SHORTEST_PART, min(len(word), _LONGEST_WORD) + 1):
        starts = (start for start in best if end - start >= _SHORTEST_PART and word[start:end] in known)
        if ways := [[*best[start], word[start:end]] for start in starts]:
            best[end] = min(ways, key=len)
    parts = best.get(len(word), [""])
    return parts if max(map(len, parts)) > 3 or (len(parts) == 2 and parts[0] in _STEMS) else None


def known_words(words: Sequence[str], known: Container[str]) -> Iterator[str]:
    """Join words that are known together, and split those that are run together. The rest stay."""
    at = 0
    while at < len(words):
        lengths = range(min(_LONGEST_PHRASE, len(words) - at), 0, -1)
        length = next((n for n in lengths if "".join(words[at : at + n]) in known), 0)
        yield from ["".join(words[at : at + length])] if length else _parts(words[at], known) or [words[at]]
        at += length or 1


@functools.lru_cache(maxsize=4096)
def meanings(header: str) -> frozenset[str]:
    """The meanings of a header's words, with `UNKNOWN` for any other. Units and digits have none."""
    words = cells.header_words(re.sub(r"(?<=.)[(\[].*", "", header))
    words = [word for word in words if not (word in _UNITS or word.isdigit())]
    return frozenset(_MEANINGS.get(word, UNKNOWN) for word in known_words(words, _MEANINGS)) - {"plain"}


def field_named(header: str) -> str | None:
    """The field that a header names, if every one of its words fits."""
    found = meanings(header)
    if "dividend" in found and cells.says_percent(header):
        found |= {"yield"}
    for field, (ways, others) in _HEADERS.items():
        if any({*way.split()} <= found <= {*way.split(), *others.split()} for way in ways):
            return field
    return None
