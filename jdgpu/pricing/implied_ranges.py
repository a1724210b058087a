"""The prices that Black and Scholes can give an option, and the closed form that turns one into a vol.

The closed form is exact for a European or a digital on the forward. With early exercise, or a spot that drops
by its dividends, it is only a scale on which prices rise nearly in proportion to the vol.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from jdgpu.core.black import black_deviation, digital_deviation, digital_peak
from jdgpu.core.records import Record, on_host
from jdgpu.methods.splitting.timeline import same_time
from jdgpu.models.market import Curve, Market, integrated
from jdgpu_backends import Array, backend_of

_ROUNDING = 4  # units in the last place of the sums that make a price


class Terms(NamedTuple):
    """Arrays of one backend and dtype. `dividends` has shape (count, 2), and replaces the market's."""

    sign: Array
    strike: Array
    time: Array
    cash: Array
    market: Market
    dividends: Array

    def on_host(self) -> Terms:
        market = self.market._map(lambda owner, name, value: on_host(value))
        sign, strike, time, cash = map(on_host, self[:4])
        return Terms(sign, strike, time, cash, market, on_host(self.dividends))


class VanillaRange(NamedTuple):
    """Prices rise from `low` at a vol of 0 to `high`, as Black's do on this `forward` and `strike`.

    `still` is the price at a vol of 0, and `slack` what rounding may add to a price.
    """

    low: Array
    high: Array
    still: Array
    slack: Array
    forward: Array
    strike: Array
    sign: Array

    def deviation(self, price: Array, wanted: Array) -> Array:
        """Members that are not `wanted` get a stand-in, whose derivatives are finite."""
        xp = backend_of(price).xp
        stand_ins = ((price, 0.1), (self.forward, 1.0), (self.strike, 1.0))
        quote, asset, cash = (xp.where(wanted, value, other) for value, other in stand_ins)
        return black_deviation(quote, asset, cash, self.sign, xp)


class DigitalRange(NamedTuple):
    """As `VanillaRange`. `unit` is the cash, discounted, and `moneyness` is log(forward / strike).

    Where that is negative the price turns back at some vol, at `stretch` times the chance that Black's has
    there. `still` is then the price at the far end of the side that is asked for.
    """

    low: Array
    high: Array
    still: Array
    slack: Array
    unit: Array
    moneyness: Array
    sign: Array
    stretch: Array
    higher: bool

    def deviation(self, price: Array, wanted: Array) -> Array:
        xp = backend_of(price).xp
        paid, unit = xp.where(wanted, price, 0.25), xp.where(wanted, self.unit, 1.0)
        above, below = (xp.where(side > 0, paid, unit - paid) / unit for side in (self.sign, -self.sign))
        moneyness = xp.where(wanted, self.moneyness, 1.0)
        return digital_deviation(above / self.stretch, below, moneyness, self.higher, xp)


Range = VanillaRange | DigitalRange


def _carry(terms: Terms, times: Array, xp: Any) -> tuple[Array, Array]:
    """The integrals of the rate and of the yield, to times that lie along a last axis."""
    rates = terms.market.rate, terms.market.dividend_yield
    interest, carry = (integrated(x if isinstance(x, Record) else x[..., None], times, xp) for x in rates)
    return interest, carry


def _taken(terms: Terms, dates: Array, cash: Array, xp: Any) -> Array:
    """What each dividend takes from the forward, in today's spot, if the option lives to see it."""
    interest, carry = _carry(terms, dates, xp)
    is_paid = (dates > 0) & (dates <= terms.time[..., None] * (1 + same_time(dates)))
    return xp.where(is_paid, cash * xp.exp(carry - interest), 0.0)


def at_maturity(terms: Terms) -> tuple[Array, Array, Array]:
    """Today's worth of the share delivered at maturity, the same with no cash dividends, and the discount."""
    xp, market = backend_of(terms.time).xp, terms.market
    net_spot = market.spot
    if terms.dividends.shape[0]:
        net_spot = net_spot - xp.sum(_taken(terms, terms.dividends[:, 0], terms.dividends[:, 1], xp), axis=-1)
    kept, discount = (xp.exp(-integrated(x, terms.time, xp)) for x in (market.dividend_yield, market.rate))
    return net_spot * kept, market.spot * kept, discount


def _slack(size: Array, xp: Any) -> Array:
    return _ROUNDING * xp.finfo(size.dtype).eps * size


def _positive(x: Array, xp: Any) -> Array:
    return xp.where(x > 0, x, 0.0)


def european_range(terms: Terms, drops: bool) -> VanillaRange:
    """If the spot `drops`, a vast vol ruins it before it pays, so a call can be worth the whole share."""
    xp, sign = backend_of(terms.time).xp, terms.sign
    forward, gross, discount = at_maturity(terms)
    forward, strike = _positive(forward, xp), terms.strike * discount
    low = _positive(sign * (forward - strike), xp)
    if drops:
        kept_back = xp.where(sign > 0, gross - forward, 0.0)
        forward, strike = forward + kept_back, strike + kept_back
    high = xp.where(terms.time > 0, xp.where(sign > 0, forward, strike), low)
    return VanillaRange(low, high, low, _slack(forward + strike, xp), forward, strike, sign)


def _stretches(terms: Terms, xp: Any) -> tuple[Array, Array, Array]:
    """The start, end and net spot of each stretch of an option's life with no dividend or knot inside."""
    rates = terms.market.rate, terms.market.dividend_yield
    today = xp.zeros(1, dtype=terms.time.dtype, device=backend_of(terms.time).device_of(terms.time))
    others = xp.concat([today, *(rate.times for rate in rates if isinstance(rate, Curve))])
    dates = xp.concat([others, terms.dividends[:, 0]])
    order = xp.argsort(dates)
    dates, cash = xp.take(dates, order), xp.take(xp.concat([0 * others, terms.dividends[:, 1]]), order)
    net_spot = terms.market.spot[..., None] - xp.cumulative_sum(_taken(terms, dates, cash, xp), axis=-1)
    start, end = (
        xp.minimum(x, terms.time[..., None]) for x in (dates, xp.concat([dates[1:], today + math.inf]))
    )
    return start, end, _positive(net_spot, xp)


def american_range(terms: Terms) -> VanillaRange:
    """At a vol of 0 the holder picks the best time on a known path. At an endless one, exercise is free."""
    xp, sign, strike = backend_of(terms.time).xp, terms.sign[..., None], terms.strike[..., None]
    start, end, net_spot = _stretches(terms, xp)

    def gain(interest: Array, carry: Array) -> Array:
        return sign * (net_spot * xp.exp(-carry) - strike * xp.exp(-interest))

    first, last = _carry(terms, start, xp), _carry(terms, end, xp)
    # Within a stretch the gain turns where the yield on the share equals the interest on the strike.
    interest, carry = last[0] - first[0], last[1] - first[1]
    on_share, on_strike = carry * net_spot * xp.exp(-first[1]), interest * strike * xp.exp(-first[0])
    turns = (on_share * on_strike > 0) & (carry != interest)
    ratio = xp.where(turns, on_share, 1.0) / xp.where(turns, on_strike, 1.0)
    share = xp.clip(xp.log(ratio) / xp.where(turns, carry - interest, 1.0), 0.0, 1.0)
    at_turn = gain(first[0] + share * interest, first[1] + share * carry)
    at_start, at_end = gain(*first), gain(*last)
    low = _positive(xp.max(xp.maximum(at_turn, xp.maximum(at_start, at_end)), axis=-1), xp)

    received = xp.where(sign > 0, terms.market.spot[..., None] * xp.exp(-last[1]), strike * xp.exp(-last[0]))
    high = xp.maximum(xp.max(received, axis=-1), xp.where(terms.sign > 0, terms.market.spot, terms.strike))
    # The scale is that of a European which ends on the best date to wait for, shifted to the same ceiling.
    waited = xp.maximum(xp.where(start > 0, at_start, -math.inf), xp.where(end > 0, at_end, -math.inf))
    given = high - xp.max(waited, axis=-1)
    given = xp.where(terms.time > 0, xp.maximum(given, _slack(high, xp)), high)
    forward, strike = xp.where(terms.sign > 0, high, given), xp.where(terms.sign > 0, given, high)
    high = xp.where(terms.time > 0, high, low)
    return VanillaRange(low, high, low, _slack(forward + strike, xp), forward, strike, terms.sign)


def digital_range(terms: Terms, higher: bool, stretch: Array = 1.0) -> DigitalRange:
    xp, sign, lasts = backend_of(terms.time).xp, terms.sign, terms.time > 0
    forward, _, discount = at_maturity(terms)
    strike, unit = terms.strike * discount, terms.cash * discount
    moves = lasts & (strike > 0) & (forward > 0)
    moneyness = xp.log(xp.where(moves, forward, 1.0) / xp.where(moves, strike, 1.0))
    peak = stretch * digital_peak(xp.where(moneyness < 0, moneyness, -1.0), xp)[1]
    # At the money, the least vol gives even chances.
    most = xp.where(moneyness < 0, peak, xp.where(moneyness > 0, xp.ones_like(peak), 0.5))
    settled = unit * xp.astype(sign * (forward - strike) > 0, unit.dtype)
    at_most, at_zero = (unit * xp.where(sign > 0, chance, 1 - chance) for chance in (most, 0 * most))
    low, high = (xp.where(moves, end(at_most, at_zero), settled) for end in (xp.minimum, xp.maximum))
    still = xp.where(moves, xp.where(moneyness < 0, math.nan if higher else at_zero, at_most), settled)
    return DigitalRange(low, high, still, _slack(unit, xp), unit, moneyness, sign, stretch, higher)


class Implied(NamedTuple):
    """Vols, NaN where there is none; the prices that some vol gives; and a forward that must be positive."""

    vol: Array
    low: Array
    high: Array
    forward: Array


class Form(NamedTuple):
    """What is to be inverted. It is static under `jit`."""

    is_digital: bool
    is_american: bool
    drops: bool
    higher: bool

    def prices(self, terms: Terms) -> Range:
        if self.is_digital:
            return digital_range(terms, self.higher)
        return american_range(terms) if self.is_american else european_range(terms, self.drops)


def sorted_out(
    price: Array, terms: Terms, form: Form, prices: Range, allowed: Array = 0.0
) -> tuple[Implied, Array]:
    """The closed form's vols, and which are neither 0, inf nor NaN. A pricer may be off by `allowed`."""
    xp, slack = backend_of(price).xp, prices.slack
    # A call or a put on a spot that drops keeps its meaning even if the dividends would ruin it.
    forward = at_maturity(terms)[1 if form.drops and not form.is_digital else 0]
    valid = (price >= xp.clip(prices.low - allowed, 0.0, None) - slack) & (
        price <= prices.high + slack + allowed
    )
    valid = valid & (forward > 0) & (terms.strike >= 0) & (terms.time >= 0) & (terms.cash >= 0)
    # In the money, a time value within rounding says nothing about the volatility.
    beyond = xp.where(prices.still == prices.low, price - prices.low, prices.still - price)
    flat = (beyond <= xp.where(prices.still > 0, slack / 2, 0.0)) | (prices.high <= prices.low)
    moves = valid & ~flat
    vol = prices.deviation(price, moves) / xp.sqrt(xp.where(moves, terms.time, 1.0))
    vol = xp.where(valid, xp.where(flat, 0.0, vol), math.nan)
    return Implied(vol, prices.low, prices.high, forward), moves & (vol > 0) & (vol < math.inf)


def in_closed_form(price: Array, terms: Terms, form: Form) -> Implied:
    return sorted_out(price, terms, form, form.prices(terms))[0]
