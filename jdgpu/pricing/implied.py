"""The Black–Scholes volatility that reproduces a price."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from jdgpu.contracts import European, payoff_sign
from jdgpu.core.black import black_deviation
from jdgpu.core.domains import Condition, common_shape, require
from jdgpu.core.errors import InputError
from jdgpu.core.records import Number, Record, as_number
from jdgpu.models.market import Market, integrated
from jdgpu_backends import Array, Backend, BackendError, backend_of, is_traced

_ROUNDING = 4  # units in the last place of the forward plus the strike


def implied_vol(price: Number, option: European, market: Market) -> Array:
    """The constant volatility at which Black and Scholes give this price.

    Parameters
    ----------
    price : array_like
        It broadcasts with the fields of the option and the market.
    option : European
    market : Market
        Cash dividends are taken off the forward, so the result is the volatility of the spot net of
        them. That is a little above the volatility at which `price` drops the spot by each dividend.

    Returns
    -------
    array
        0 for a price at the discounted intrinsic value, and inf at the upper bound. Derivatives are
        those of the exact inverse. Invalid values that are traced give NaN in their own places.

    Raises
    ------
    InputError
        If the option is not European, or a price is outside its no-arbitrage bounds.
    """
    if not isinstance(option, European):
        raise InputError(f"implied_vol: option must be a European; got {type(option).__name__}")
    if not isinstance(market, Market):
        raise InputError(f"implied_vol: market must be a Market; got {type(market).__name__}")
    option._check()
    market._check()
    backend, (price, sign, strike, time, dividends), market = _as_arrays(price, option, market)
    vol, valid, *bounds = backend.jit(_invert)(price, sign, strike, time, dividends, market)
    if not is_traced(valid) and not backend.xp.all(valid):
        _refuse(*np.broadcast_arrays(*(backend.to_numpy(x) for x in (valid, *bounds))))
    return vol


def _as_arrays(price: Number, option: European, market: Market) -> tuple[Backend, list[Array], Market]:
    """Bring every number to one backend, dtype and device."""
    given = as_number("implied_vol", "price", price)
    numbers = [(given, hasattr(price, "dtype") and "float" in str(price.dtype))]
    shapes = {"price": getattr(given, "shape", ()), "kind": np.shape(option.kind)}
    for record in (option, *market._records()):
        for name, value in record._own_numbers().items():
            numbers.append((value, name not in record.__dict__.get("_untyped", ())))
            if name not in record._shared:
                shapes[name] = getattr(value, "shape", ())
    common_shape(shapes)
    try:
        backend = backend_of(*(value for value, _ in numbers), market.dividends)
    except BackendError as error:
        raise InputError(f"implied_vol: {error}") from None
    typed = [x for x, counts in numbers if counts and hasattr(x, "dtype") and not getattr(x, "weak_type", 0)]
    single = typed and all("float64" not in str(value.dtype) for value in typed)
    dtype = backend.xp.float32 if single else backend.widest_float()
    device = next((backend.device_of(x) for x, _ in numbers if backend_of(x) is backend), None)

    def convert(value: Any) -> Array:
        return backend.asarray(value, dtype, device)

    def convert_field(owner: Record, name: str, value: Any) -> Array:
        return convert(value)

    dividends = backend.xp.reshape(convert([x for pair in market.dividends for x in pair]), (-1, 2))
    arrays = [convert(x) for x in (given, payoff_sign(option), option.strike, option.maturity)]
    return backend, [*arrays, dividends], market._with(dividends=())._map(convert_field)


def _invert(
    price: Array, sign: Array, strike: Array, time: Array, dividends: Array, market: Market
) -> tuple[Array, ...]:
    """The volatility and where it exists, then the price, its bounds and the discounted forward."""
    xp = backend_of(price).xp
    net_spot = market.spot
    if dividends.shape[0]:
        paid = _paid_before(time, dividends, market, xp)
        net_spot = net_spot - paid
    forward = net_spot * xp.exp(-integrated(market.dividend_yield, time, xp))
    strike = strike * xp.exp(-integrated(market.rate, time, xp))

    payoff = sign * (forward - strike)
    low = xp.where(payoff > 0, payoff, 0.0)
    high = xp.where(time > 0, xp.where(sign > 0, forward, strike), low)
    slack = _ROUNDING * xp.finfo(price.dtype).eps * (forward + strike)
    valid = (price >= low - slack) & (price <= high + slack) & (forward > 0) & (strike > 0) & (time >= 0)
    # In the money, a time value within rounding says nothing about the volatility.
    flat = (price <= xp.where(payoff > 0, low + slack / 2, 0.0)) | (time == 0)

    solved = valid & ~flat
    stand_ins = ((price, 0.1), (forward, 1.0), (strike, 1.0), (time, 1.0))
    quote, asset, cash, years = (xp.where(solved, value, other) for value, other in stand_ins)
    vol = black_deviation(quote, asset, cash, sign, xp) / xp.sqrt(years)
    return xp.where(valid, xp.where(flat, 0.0, vol), math.nan), valid, price, low, high, forward


def _paid_before(time: Array, dividends: Array, market: Market, xp: Any) -> Array:
    """What the dividends up to `time` take from the forward, in today's spot."""
    dates, cash = dividends[:, 0], dividends[:, 1]
    rate, carry = (x if isinstance(x, Record) else x[..., None] for x in (market.rate, market.dividend_yield))
    worth = cash * xp.exp(integrated(carry, dates, xp) - integrated(rate, dates, xp))
    return xp.sum(xp.where((dates > 0) & (dates <= time[..., None]), worth, 0.0), axis=-1)


def _refuse(valid: Any, price: Any, low: Any, high: Any, forward: Any) -> None:
    positive = Condition(
        "the discounted forward", forward > 0, "> 0: the dividends are worth more than the spot"
    )
    require("implied_vol", positive, forward)
    first = np.unravel_index(np.argmin(valid), valid.shape)
    allowed = f"in [{low[first]:.10g}, {high[first]:.10g}], the option's no-arbitrage range"
    require("implied_vol", Condition("price", valid, allowed), price)
