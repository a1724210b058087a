"""The market that quotes imply: discounts and forwards from put-call parity, C - P = D (F - K)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jdgpu.calibration.repricing import rough_premium
from jdgpu.calibration.sample import Sample
from jdgpu.core.errors import InputError
from jdgpu.models.market import Curve, Market, integrated
from jdgpu.quotes.quotes import RATES, Quotes

_FEW_PAIRS, _MOST_PAIRS = 6, 40
_RATE_DRIFT = 0.01  # how far zero rates are expected to wander over a year of maturity
_MOST_SWEEPS = 30


class _Pairs(NamedTuple):
    """The calls and puts of one maturity that share a strike, as indices of quotes."""

    maturity: float
    strike: np.ndarray
    call: np.ndarray
    put: np.ndarray
    spread: np.ndarray


def _pairs(quotes: Quotes, weights: np.ndarray, spot: float | None) -> list[_Pairs]:
    found, usable = [], (quotes.price > 0) & (quotes.bid != 0) & (weights > 0)
    for maturity in np.unique(quotes.maturity):
        calls, puts = (
            np.flatnonzero(usable & (quotes.maturity == maturity) & (quotes.kind == kind))
            for kind in ("call", "put")
        )
        strike, left, right = np.intersect1d(quotes.strike[calls], quotes.strike[puts], return_indices=True)
        if not strike.size:
            continue
        call, put = calls[left], puts[right]
        cheaper = np.minimum(quotes.price[call], quotes.price[put])
        keep = np.argsort(-cheaper, kind="stable")[:_MOST_PAIRS]
        if quotes.american:  # deep in the money, an option is exercised whatever the rate
            keep = keep[: max(4, np.sum(cheaper > 0.2 * np.median(cheaper[keep[:3]])))]
            if spot is not None:  # near exercise, a pair only echoes the rate that its premium was taken at
                time_value = np.maximum(quotes.price[call], quotes.price[put]) - np.abs(strike - spot)
                held = keep[(time_value > 0.3 * cheaper)[keep]]
                keep = held if held.size >= 3 else keep
        width = quotes.ask - quotes.bid
        spread = np.nan_to_num(np.hypot(width[call], width[put]))
        found.append(_Pairs(float(maturity), strike[keep], call[keep], put[keep], spread[keep]))
    return found


def _trust(residual: np.ndarray, pairs: _Pairs) -> np.ndarray:
    """Inverse variances, which fall to zero for a pair that is far off the line, as a stale one is."""
    least = (1e-9 if residual.size > 3 else 1e-4) * pairs.strike.mean()
    noise = np.hypot(max(1.5 * np.median(np.abs(residual)), least), pairs.spread / 6)
    return np.maximum(1 - (residual / (5 * noise)) ** 2, 0.0) ** 2 / noise**2


def _median_line(x: np.ndarray, y: np.ndarray) -> tuple[Any, Any]:
    """Siegel's slope and level, which wrong points cannot move until they are half of all."""
    if x.size < 2:
        return 0.0, y[0]
    others = ~np.eye(x.size, dtype=bool)
    run, rise = ((values[:, None] - values)[others].reshape(x.size, -1) for values in (x, y))
    slope = np.median(np.median(rise / run, axis=1))
    return slope, np.median(y - slope * x)


def _discount(gap: np.ndarray, pairs: _Pairs) -> tuple[float, float]:
    """The discount factor of one maturity, and the inverse of its variance."""
    if gap.size < 2:
        return 1.0, 0.0
    slope, level = _median_line(pairs.strike, gap)
    for _ in range(3):
        trust = _trust(gap - level - slope * pairs.strike, pairs)
        if np.count_nonzero(trust) < 2:
            return 1.0, 0.0
        centre = np.average(pairs.strike, weights=trust)
        precision = np.sum(trust * (pairs.strike - centre) ** 2)
        slope = np.sum(trust * (pairs.strike - centre) * gap) / precision
        level = np.average(gap, weights=trust) - slope * centre
    # Mids lean within their spreads, by tick sizes for one, and more pairs do not average that away.
    precision = 1 / (1 / precision + (np.median(pairs.spread) / (4 * np.ptp(pairs.strike))) ** 2)
    return (-slope, precision) if slope < 0 else (1.0, 0.0)


def _rates(times: np.ndarray, discount: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Zero rates. A week's discount says little about its rate, which then follows its neighbours'."""
    weight = precision * (discount * times) ** 2
    steps = np.diff(np.eye(times.size), axis=0) / (_RATE_DRIFT * np.sqrt(np.diff(times)))[:, None]
    return np.linalg.solve(np.diag(weight) + steps.T @ steps, weight * -np.log(discount) / times)


def _forward(each: np.ndarray, pairs: _Pairs, expected: float) -> float:
    """The forward on which the pairs agree. With no majority, the other maturities have the last vote."""
    off = each - np.median(each)
    if each.size > _FEW_PAIRS and not 0 < np.median(pairs.spread) < 4 * np.median(np.abs(off)):
        return float(np.average(each, weights=_trust(off, pairs)))
    agree = np.abs(each[:, None] - each) <= np.maximum(pairs.spread / 2, 2e-4 * pairs.strike)
    best = np.lexsort((np.abs(each - expected), -agree.sum(axis=1)))[0]
    return float(each[agree[best]].mean())


def _column(quotes: Quotes, name: str) -> Curve | float | None:
    """The quotes' own rates or yields, by maturity."""
    values = getattr(quotes, name)
    times = np.unique(quotes.maturity[~np.isnan(values)])
    rates = np.array([np.nanmedian(values[quotes.maturity == time]) for time in times])
    return None if not times.size else Curve(times, rates) if np.ptp(rates) else float(rates[0])


class Parity:
    """Implies the fields of a market that are not `known`. `notes` says what had to be assumed."""

    def __init__(self, quotes: Quotes, weights: np.ndarray, known: Mapping[str, Any]) -> None:
        self.spot = known.get("spot", quotes.spot)
        self.quotes, self.known, self.pairs = quotes, dict(known), _pairs(quotes, weights, self.spot)
        self._column_notes: list[str] = []
        self._assumptions: list[str] = []
        self._last: tuple[Market, np.ndarray] | None = None
        self._offset: np.ndarray | float = 0.0
        self.is_needed = bool(self.pairs) or not np.isnan(quotes.forward).all()
        self._take_columns()
        if "dividends" in known or {"rate", "dividend_yield"} <= self.known.keys() or not self.is_needed:
            self.is_needed = False
            self._require_enough()

    @property
    def notes(self) -> list[str]:
        return self._column_notes + self._assumptions

    def _take_columns(self) -> None:
        """The quotes' own rates serve unless others are given. Their yields only stand in for forwards."""
        for name in RATES:
            if (curve := _column(self.quotes, name)) is None:
                continue
            has_forwards = bool(self.pairs) or (self.is_needed and "rate" in self.known)
            if name in self.known or (name == "dividend_yield" and "dividends" in self.known):
                outcome = "gives way to the market that was passed"
            elif name == "dividend_yield" and has_forwards:
                outcome = "gives way to their forwards"
            else:
                self.known[name], outcome = curve, "is used" + self._dissent(name, curve)
            self._column_notes.append(f"the quotes' own {name.replace('_', ' ')} {outcome}")

    def _dissent(self, name: str, curve: Any) -> str:
        """What parity says against a column of rates, which may be in the wrong unit."""
        if name != "rate" or not self.pairs or self.quotes.american:
            return ""
        pairs, price = self.pairs[-1], self.quotes.price
        discount, precision = _discount(price[pairs.call] - price[pairs.put], pairs)
        gap = abs(discount - np.exp(-integrated(curve, np.array([pairs.maturity]), np))[0])
        if gap < _RATE_DRIFT * pairs.maturity or gap**2 * precision < 3**2:
            return ""
        return f", though parity implies {-np.log(discount) / pairs.maturity:.2%}; check it, or pass --rate"

    def _require_enough(self) -> None:
        if "rate" not in self.known and "dividends" in self.known:
            raise InputError("cash dividends need the rate as well: pass a Market (--rate)")
        in_vols = np.isnan(self.quotes.price).all()
        if self.spot is None or ("rate" not in self.known and not in_vols):
            cause = (
                "the quotes have no spot"
                if "rate" in self.known or in_vols
                else "no strike has both a call and a put, so parity cannot imply the forwards"
            )
            raise InputError(
                f"{cause}: pass market=Market(spot, rate, ...) (--spot, --rate, --dividend-yield)"
            )
        if "rate" not in self.known:
            self._assumptions.append(
                "the quotes have no forwards and no rate was given, so the rate is taken as 0"
            )

    def market(self) -> Market:
        """The market, with early exercise taken out of American prices first."""
        if not self.is_needed:
            return Market(**{**self.known, "spot": self.spot})
        if not (self.quotes.american and self.pairs):
            return self._from_prices(self.quotes.price)
        market, premium = self._last or (self._from_prices(self.quotes.price), np.zeros(len(self.quotes)))
        paired = np.concatenate([np.append(pairs.call, pairs.put) for pairs in self.pairs])
        near = self.quotes.select(paired)
        for _ in range(_MOST_SWEEPS):  # the premium depends on the rates that it helps to find
            previous, premium = premium, premium.copy()
            premium[paired] = rough_premium(Sample(near, market, (previous + self._offset)[paired]))
            market = self._from_prices(self.quotes.price - premium - self._offset)
            if np.max(np.abs(premium - previous)) < 2e-6 * market.spot:
                break
        self._last = market, premium
        return market

    def learn(self, premium: np.ndarray) -> None:
        """Take in a model's own premiums in the last market, to correct the rough ones from now on."""
        if self._last is not None:
            self._offset = premium - self._last[1]

    def _from_prices(self, price: np.ndarray) -> Market:
        quotes, gaps = self.quotes, [price[p.call] - price[p.put] for p in self.pairs]
        rate = self.known.get("rate")
        if rate is None and self.pairs:
            times = np.array([p.maturity for p in self.pairs])
            discount, precision = np.array(list(map(_discount, gaps, self.pairs))).T
            rate = Curve(times, _rates(times, discount, precision)) if precision.any() else None

        forwards = self._forwards(gaps, 0.0 if rate is None else rate) if self.pairs else {}
        for maturity in np.unique(quotes.maturity[~np.isnan(quotes.forward)]).tolist():
            forwards[maturity] = float(np.nanmedian(quotes.forward[quotes.maturity == maturity]))
        times, forward = np.array(sorted(forwards.items())).T
        if not (forward > 0).all():
            raise InputError(
                f"parity implies a forward of {forward.min():.4g} at maturity {times[forward.argmin()]:.4g}: "
                "check the calls and puts, or pass a market (--spot, --rate, --dividend-yield)"
            )
        return self._with_forwards(times, forward, rate)

    def _forwards(self, gaps: list[np.ndarray], rate: Any) -> dict[float, float]:
        times = np.array([pairs.maturity for pairs in self.pairs])
        growth = np.exp(integrated(rate, times, np))
        each = [
            pairs.strike + gap * factor for pairs, gap, factor in zip(self.pairs, gaps, growth, strict=True)
        ]
        points = [(time, np.median(values)) for time, values in zip(times, each, strict=True)]
        slope, level = _median_line(*np.array(points + [(0.0, self.spot)] * (self.spot is not None)).T)
        return dict(zip(times.tolist(), map(_forward, each, self.pairs, level + slope * times), strict=True))

    def _with_forwards(self, times: np.ndarray, forward: np.ndarray, rate: Any) -> Market:
        spot, carry, self._assumptions = self.spot, self.known.get("dividend_yield"), []
        if spot is None:
            if rate is not None:
                growth = (integrated(rate, times, np) - integrated(carry or 0.0, times, np))[0]
            else:
                growth = np.log(forward[-1] / forward[0]) * times[0] / (times[-1] - times[0] or 1.0)
            spot = float(forward[0] * np.exp(-growth))
            self._assumptions.append(
                f"the quotes have no spot, so it is taken as {spot:.6g}, from the first forward"
            )
        growth = np.log(forward / spot)
        if rate is None and carry is None:
            self._assumptions.append(
                "the quotes imply no discounts, so the forwards' growth is taken as the rate"
            )
        if rate is None or carry is not None:
            carry = 0.0 if carry is None else carry
            return Market(spot, Curve(times, (growth + integrated(carry, times, np)) / times), carry)
        return Market(spot, rate, Curve(times, (integrated(rate, times, np) - growth) / times))
