"""What quotes say against each other and against their market, whatever the model."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jdgpu.calibration.sample import Sample

_TICK = 0.01  # of the time value at the money: about what rounding moves a price that has no spread
_NOISE = 1e-6  # of the forward: the error of a computed price
_LEAST_WITNESSES = 3


class Smile(NamedTuple):
    """The prices of one maturity. `strike` and `forward` are discounted, and the rest are time values."""

    positions: np.ndarray
    sign: np.ndarray
    strike: np.ndarray
    forward: float
    mid: np.ndarray
    half_spread: np.ndarray

    @property
    def at_the_money(self) -> float:
        return max(float(np.median(self.mid[np.argsort(np.abs(self.strike - self.forward))[:2]])), 0.0)

    def with_forward(self, forward: float) -> Smile:
        """The same prices beside another forward."""
        before, after = (np.maximum(self.sign * (f - self.strike), 0.0) for f in (self.forward, forward))
        return self._replace(forward=forward, mid=self.mid + before - after)


def smiles(sample: Sample, among: np.ndarray) -> list[Smile]:
    """Split the quotes that have prices by maturity. A surface of vols is no record of trades."""
    quotes, found = sample.quotes, []
    half_spread, among = np.nan_to_num(quotes.ask - quotes.bid) / 2, among & ~np.isnan(quotes.price)
    for maturity in np.unique(quotes.maturity[among]):
        at = np.flatnonzero(among & (quotes.maturity == maturity))
        forward = float(sample.forward[at[0]])
        found.append(
            Smile(at, sample.sign[at], sample.strike[at], forward, sample.time_value[at], half_spread[at])
        )
    return found


def breaches(sample: Sample, among: np.ndarray, *, strict: bool = False) -> np.ndarray:
    """Which quotes cannot stand beside the market and the other quotes, even at their bid or ask.

    With `strict`, those in the money are judged at their mid: a cent too much there is a huge vol.
    """
    found = np.zeros(len(among), bool)
    for smile in smiles(sample, among):
        found[smile.positions] = _breaches(smile, strict)
    return found


def _breaches(smile: Smile, strict: bool = False) -> np.ndarray:
    """A price lies between its intrinsic value and its ceiling, a call falls as the strike rises, and a
    put rises faster than its strike. Of quotes that conflict, the one with the most conflicts goes first.
    """
    strike, forward, tick = smile.strike, smile.forward, _TICK * smile.at_the_money + _NOISE * smile.forward
    low, high = smile.mid - smile.half_spread, smile.mid + smile.half_spread + tick
    out = (high < 0) | (low > np.minimum(strike, forward))
    at_mid = strict & (smile.sign * (forward - strike) > 0)
    low, high = (np.where(at_mid, np.maximum(smile.mid, 0.0), side) for side in (low, high))
    as_call, as_put = np.maximum(forward - strike, 0.0), np.maximum(strike - forward, 0.0)
    high = high + _NOISE * forward
    call_rises = (high + as_call)[:, None] < low + as_call
    put_lags = ((low + as_put) / strike)[:, None] > (high + as_put) / strike
    rivals = (strike[:, None] < strike) & (smile.sign[:, None] == smile.sign) & ~out[:, None] & ~out
    conflict = rivals & (call_rises | put_lags)
    conflict |= conflict.T
    # In a tie, the quote further from the money is the likelier to be stale.
    distance = np.abs(strike - forward) / (strike + forward)
    count = conflict.sum(axis=1)
    while count.max() > 0:
        worst = np.argmax(count + distance)
        count -= conflict[worst]
        out[worst], count[worst] = True, -1
    return out


def forward_gap(smile: Smile) -> float:
    """How far the prices put the discounted forward above the market's, or 0 if they do not say.

    A call and a put say so by parity. Quotes of one kind say so when those deep in the money all miss
    their intrinsic value by one amount, which neither time values nor stale quotes do.
    """
    calls, puts = smile.sign > 0, smile.sign < 0
    strike, left, right = np.intersect1d(smile.strike[calls], smile.strike[puts], return_indices=True)
    if strike.size:
        nearest = np.argsort(np.abs(strike - smile.forward))[: 2 * _LEAST_WITNESSES]
        return float(np.median((smile.mid[calls][left] - smile.mid[puts][right])[nearest]))
    depth, broken = smile.sign * (smile.forward - smile.strike), _breaches(smile)
    if (depth > 0).sum() < _LEAST_WITNESSES:
        return 0.0
    deepest = np.argsort(-depth)[: max(_LEAST_WITNESSES, (depth > 0).sum() // 2)]
    gaps = (smile.sign * smile.mid)[deepest]
    gap = float(np.median(gaps))
    if np.mean(np.abs(gaps - gap) < abs(gap) / 4) < 0.7 or smile.forward + gap <= 0:
        return 0.0
    is_flat = np.ptp(gaps) < abs(gap) / 10 and np.ptp(smile.strike[deepest]) > 3 * smile.at_the_money
    mends = 2 * _breaches(smile.with_forward(smile.forward + gap)).sum() < broken.sum()
    return gap if is_flat or mends else 0.0
