"""Option symbols, which spell out the root, expiry, kind and strike."""

import datetime
import re
from typing import NamedTuple

from jdgpu.tables.dates import parse_date

# Roots of weekly and afternoon-settled series, and the index that they share.
_SAME_INDEX = {
    **dict.fromkeys(("SPXW", "SPXPM", "SPXQ"), "SPX"),
    **{"NDXP": "NDX", "RUTW": "RUT", "RUTQ": "RUT", "VIXW": "VIX", "DJXW": "DJX"},
}
_EUROPEAN_ROOT = re.compile(
    "SPX|XSP|NDX|XND|NQX|MNX|RUT|MRUT|RUI|VIX|DJX|XEO|MXEA|MXEF|NANOS|SOX|XAU|[MC]BTX"
)

_OCC = re.compile(r"(?:O:|[.-])?([A-Z][A-Z.]{0,5}\d?)[ _]*(\d{6})([CP])(\d+(?:\.\d+)?)")
_DERIBIT = re.compile(r"([A-Z_]+)-(\d\d?[A-Z]{3}\d\d|\d{6}|\d{8})-(\d+(?:[D.]\d+)?)-([CP])(-USD[CT])?")
_CBOE = re.compile(r"(?:.*\()?([A-Z]+\d??)(\d\d)(\d\d)([A-X])(\d+(?:\.\d+)?)(?:-\w+)?\)?")


class Contract(NamedTuple):
    """What a symbol says. `coin` marks a `crypto` option whose price may be quoted in the coin."""

    root: str
    expiry: datetime.date | None
    kind: str
    strike: float
    american: bool
    coin: bool = False
    crypto: bool = False


def underlying_name(root: str) -> str:
    """Return the underlying of a root or ticker, as it is compared: ^SPX and SPXW are SPX."""
    root = root.upper().strip().lstrip("^$._")
    return _SAME_INDEX.get(root, root)


def parse_symbol(symbol: str) -> Contract | None:
    """Read an OCC, Deribit or older CBOE symbol; return None for any other text."""
    symbol = symbol.upper()
    if len(symbol) > 80:
        return None
    if found := _DERIBIT.fullmatch(symbol):
        kind, strike = "call" if found[4] == "C" else "put", float(found[3].replace("D", "."))
        coin = not found[5] and "_USD" not in found[1]
        return Contract(found[1], parse_date(found[2]), kind, strike, american=False, coin=coin, crypto=True)
    if found := _OCC.fullmatch(symbol):
        # The standard has eight digits, in thousandths, and OptionMetrics drops the leading zeros.
        # Brokers' short forms, which have no space, give the strike as it is.
        in_thousandths = re.fullmatch(r"\d{4,8}" if " " in symbol else r"\d{8}", found[4])
        strike = float(found[4]) / (1000 if in_thousandths else 1)
        return _listed(found[1], found[2], "call" if found[3] == "C" else "put", strike)
    if found := _CBOE.fullmatch(symbol):
        is_put, month = divmod(ord(found[4]) - ord("A"), 12)
        day = f"{found[2]}{month + 1:02}{found[3]}"
        return _listed(found[1], day, "put" if is_put else "call", float(found[5]))
    return None


def _listed(root: str, day: str, kind: str, strike: float) -> Contract:
    root = underlying_name(root)
    return Contract(root, parse_date("20" + day), kind, strike, american=not _EUROPEAN_ROOT.fullmatch(root))
