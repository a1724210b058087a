"""Quotes beside their market: what each is worth, and which of them a fit uses."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from jdgpu.calibration.arbitrage import breaches
from jdgpu.core.black import black_deviation, black_price
from jdgpu.core.errors import InputError
from jdgpu.models.market import Market, integrated
from jdgpu.quotes.quotes import Quotes

LEAST_TIME_VALUE = 1e-6
"""Per unit of the forward. Below the pricer's default tolerance, a price says nothing about its vol."""

NO_VOL, ARBITRAGE = "no implied vol", "breaks no-arbitrage bounds"


def discounted_forward(market: Market, time: np.ndarray) -> np.ndarray:
    """Today's worth of the share delivered at each time."""
    net_spot = market.spot
    for date, cash in market.dividends:
        when = np.asarray([date])
        carry = integrated(market.dividend_yield, when, np) - integrated(market.rate, when, np)
        net_spot = net_spot - np.where((date > 0) & (date <= time), cash * np.exp(carry), 0.0)
    return net_spot * np.exp(-integrated(market.dividend_yield, time, np))


class Sample:
    """`forward` and `strike` are discounted. `premium` is the worth of early exercise in each price."""

    def __init__(self, quotes: Quotes, market: Market, premium: np.ndarray | float = 0.0) -> None:
        self.quotes, self.market, self.premium = quotes, market, premium
        self.sign = np.where(quotes.kind == "call", 1.0, -1.0)
        self.forward = discounted_forward(market, quotes.maturity)
        if not (self.forward > 0).all():
            raise InputError("the market's dividends are worth more than its spot")
        self.strike = quotes.strike * np.exp(-integrated(market.rate, quotes.maturity, np))
        self.intrinsic = np.maximum(self.sign * (self.forward - self.strike), 0.0)
        self.price = self.priced(quotes.price, quotes.vol)
        self.time_value = self.price - premium - self.intrinsic

    @cached_property
    def bid(self) -> np.ndarray:
        return self.priced(self.quotes.bid, self.quotes.bid_vol)

    @cached_property
    def ask(self) -> np.ndarray:
        return self.priced(self.quotes.ask, self.quotes.ask_vol)

    def priced(self, price: np.ndarray, vol: np.ndarray) -> np.ndarray:
        """The prices, with those that are missing filled in from the vols."""
        missing = np.isnan(price) & ~np.isnan(vol)
        if not missing.any():
            return price
        deviation = np.where(missing, vol, 0.0) * np.sqrt(self.quotes.maturity)
        european = black_price(self.forward, self.strike, deviation, self.sign, np)
        return np.where(missing, european + self.premium, price)

    def implied(self, price: np.ndarray) -> np.ndarray:
        """The Black vols of prices less their premium: 0 with no time value, and NaN above the bound."""
        known = np.isfinite(price)
        with np.errstate(all="ignore"):
            european = np.where(known, price - self.premium, 0.0)
            deviation = black_deviation(european, self.forward, self.strike, self.sign, np)
        return np.where(known & np.isfinite(deviation), deviation / np.sqrt(self.quotes.maturity), np.nan)

    @cached_property
    def has_vol(self) -> np.ndarray:
        ceiling = np.minimum(self.forward, self.strike)
        return (self.time_value > LEAST_TIME_VALUE * self.forward) & (self.time_value < ceiling)

    @cached_property
    def vol(self) -> np.ndarray:
        return np.where(self.has_vol, self.implied(self.price), np.nan)

    def typical_vol(self) -> float:
        """The median vol of the quotes that are nearest the money, in deviations."""
        if not self.has_vol.any():
            return 0.2
        distance = np.abs(np.log(self.strike / self.forward)) / np.sqrt(self.quotes.maturity)
        distance, vol = distance[self.has_vol], self.vol[self.has_vol]
        return float(np.clip(np.median(vol[distance <= np.quantile(distance, 0.25)]), 0.01, 3.0))

    def selection(self, objective: str, weights: np.ndarray) -> tuple[np.ndarray, dict[str, int]]:
        """Which quotes count, and how many are left out for each reason."""
        used, quotes = weights > 0, self.quotes
        left_out = {"zero weight": int(np.sum(~used))}
        if objective != "price":
            inside, slot = self.intrinsic > 0, np.unique(quotes.maturity, return_inverse=True)[1]
            # Out of the money, the other kind tells the same vol through a far narrower spread.
            side = 2 * slot + (self.strike > self.forward)
            replaced = inside & np.isin(side, side[used & self.has_vol & ~inside])
            blurred = inside & (self.time_value < (quotes.ask - quotes.bid) / 2)
            if quotes.american:
                payoff = self.sign * (self.market.spot - quotes.strike)
                blurred |= self.price <= payoff + LEAST_TIME_VALUE * self.forward
            stale = breaches(self, used & ~replaced, strict=True)
            masks = {"in the money": replaced, NO_VOL: blurred | ~self.has_vol, ARBITRAGE: stale}
            for reason, mask in masks.items():
                left_out[reason], used = int(np.sum(used & mask)), used & ~mask
        return used, {reason: count for reason, count in left_out.items() if count}
