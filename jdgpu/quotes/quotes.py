"""Market quotes of vanilla options on one underlying and one day."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jdgpu.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_REQUIRED = ("strike", "maturity", "weight")
_POSITIVE = ("strike", "maturity", "forward")
RATES = ("rate", "dividend_yield")
_NUMERIC = (
    *("strike", "maturity", "price", "bid", "ask", "vol", "bid_vol", "ask_vol", "forward", "weight"),
    *RATES,
)
_COLUMNS = ("kind", *_NUMERIC)
_SPREADS = (("price", "bid", "ask"), ("vol", "bid_vol", "ask_vol"))


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Quotes:
    """Quotes of calls and puts on one underlying, as read-only 1-D arrays of one length.

    The array arguments broadcast against each other and are flattened. Every quote needs a price or a
    vol; what is absent reads back as NaN.

    Parameters
    ----------
    kind : str or array of str
        "call" or "put".
    strike, maturity : array_like
        Positive; maturities are in years.
    price, bid, ask : array_like, optional
        In the currency of the strike. A missing price is the mid of bid and ask.
    vol, bid_vol, ask_vol : array_like, optional
        Black implied vols as fractions. A missing vol is the mid of `bid_vol` and `ask_vol`.
    forward : array_like, optional
        The underlying's forward to each quote's maturity.
    weight : array_like, optional
        Each quote's weight in a fit, 1 by default.
    rate, dividend_yield : array_like, optional
        Continuously compounded, to each quote's maturity.
    spot : float, optional
    date : datetime.date or ISO string, optional
        The day of the quotes.
    american : bool
        Whether the options can be exercised early.
    dropped : dict of str to int, optional
        How many quotes the reader left out, by reason.
    notes : sequence of str, optional
        What the reader assumed or passed over.
    """

    kind: NDArray[np.str_]
    strike: NDArray[np.float64]
    maturity: NDArray[np.float64]
    price: NDArray[np.float64]
    bid: NDArray[np.float64]
    ask: NDArray[np.float64]
    vol: NDArray[np.float64]
    bid_vol: NDArray[np.float64]
    ask_vol: NDArray[np.float64]
    forward: NDArray[np.float64]
    weight: NDArray[np.float64]
    spot: float | None
    date: datetime.date | None
    american: bool
    dropped: dict[str, int]
    rate: NDArray[np.float64]
    dividend_yield: NDArray[np.float64]
    notes: tuple[str, ...]

    def __init__(
        self,
        kind: ArrayLike,
        strike: ArrayLike,
        maturity: ArrayLike,
        price: ArrayLike | None = None,
        *,
        bid: ArrayLike | None = None,
        ask: ArrayLike | None = None,
        vol: ArrayLike | None = None,
        bid_vol: ArrayLike | None = None,
        ask_vol: ArrayLike | None = None,
        forward: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        spot: float | None = None,
        date: datetime.date | str | None = None,
        american: bool = False,
        dropped: Mapping[str, int] | None = None,
        rate: ArrayLike | None = None,
        dividend_yield: ArrayLike | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        weight = 1.0 if weight is None else weight
        numbers = (
            strike,
            maturity,
            price,
            bid,
            ask,
            vol,
            bid_vol,
            ask_vol,
            forward,
            weight,
            rate,
            dividend_yield,
        )
        columns = _broadcast({"kind": _kinds(kind)} | dict(map(_numbers, _NUMERIC, numbers)))
        for mid, low, high in _SPREADS:
            _require(~(columns[low] > columns[high]), low, columns[low], f"at most {high}")
            middle = (columns[low] + columns[high]) / 2
            columns[mid] = np.where(np.isnan(columns[mid]), middle, columns[mid])
        unquoted = np.isnan(columns["price"]) & np.isnan(columns["vol"])
        if unquoted.any():
            raise InputError(f"the quote at index {unquoted.argmax()} has neither a price nor a vol")
        for values in columns.values():
            values.flags.writeable = False
        scalars = {"spot": checked_spot(spot), "date": _day(date), "american": bool(american)}
        for name, value in (
            columns | scalars | {"dropped": dict(dropped or {}), "notes": tuple(notes)}
        ).items():
            object.__setattr__(self, name, value)

    def __len__(self) -> int:
        return len(self.strike)

    def __repr__(self) -> str:
        notes = f", notes={self.notes}" if self.notes else ""
        return (
            f"Quotes({len(self)} quotes at {len(np.unique(self.maturity))} maturities, spot={self.spot}, "
            f"date={self.date}, american={self.american}, dropped={self.dropped}{notes})"
        )

    def select(self, mask: ArrayLike | slice) -> Quotes:
        """Return the quotes picked by a boolean mask, an array of indices or a slice."""
        index = mask if isinstance(mask, slice) else np.asarray(mask)
        try:
            columns = {name: getattr(self, name)[index] for name in _COLUMNS}
        except IndexError as error:
            raise InputError(f"mask does not select from {len(self)} quotes: {error}") from None
        return dataclasses.replace(self, **columns)

    def to_frame(self) -> pd.DataFrame:
        """Return a DataFrame with a row per quote and a column per array; rates only if there are any."""
        import pandas as pd

        frame = pd.DataFrame({name: getattr(self, name) for name in _COLUMNS})
        return frame.drop(columns=[name for name in RATES if frame[name].isna().all()])


def checked_spot(spot: Any) -> float | None:
    """Return the spot as a float, or None if there is none."""
    if spot is None:
        return None
    value = _numbers("spot", spot)[1]
    if value.size != 1 or not value.item() > 0:
        raise InputError(f"spot must be one positive number, got {spot!r}")
    return float(value.item())


def _require(valid: NDArray, name: str, values: NDArray, allowed: str) -> None:
    if not valid.all():
        index = int(valid.argmin())
        where = f" at index {index}" if values.ndim else ""
        raise InputError(f"{name} must be {allowed}, got {values.flat[index].item()!r}{where}")


def _kinds(kind: ArrayLike) -> NDArray[np.str_]:
    kinds = np.asarray(np.strings.lower(np.asarray(kind, dtype=str)))
    _require(np.isin(kinds, ("call", "put")), "kind", kinds, "'call' or 'put'")
    return kinds.astype("U4")


def _numbers(name: str, given: Any) -> tuple[str, NDArray[np.float64]]:
    try:
        values = np.asarray(np.nan if given is None else given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None
    if name in RATES:
        _require(~np.isinf(values), name, values, "finite")
        return name, values
    positive = name in _POSITIVE
    valid = np.isfinite(values) & (values > 0 if positive else values >= 0)
    if name not in _REQUIRED:
        valid |= np.isnan(values)
    _require(valid, name, values, "finite and positive" if positive else "finite and not negative")
    return name, values


def _broadcast(columns: dict[str, NDArray]) -> dict[str, NDArray]:
    try:
        arrays = np.broadcast_arrays(*columns.values())
    except ValueError:
        shapes = ", ".join(f"{name} {values.shape}" for name, values in columns.items() if values.ndim)
        raise InputError(f"the quotes' arrays do not broadcast: {shapes}") from None
    return {name: values.flatten() for name, values in zip(columns, arrays, strict=True)}


def _day(date: datetime.date | str | None) -> datetime.date | None:
    if date is None:
        return None
    try:
        return datetime.date.fromisoformat(str(date)[:10])
    except ValueError:
        raise InputError(f"date must be a date or YYYY-MM-DD, got {date!r}") from None
