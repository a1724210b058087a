"""Whether a fit makes sense: a solver can settle on a model that only makes up for a wrong input."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jdgpu.calibration.arbitrage import breaches, forward_gap, smiles
from jdgpu.calibration.sample import ARBITRAGE, NO_VOL, Sample
from jdgpu.models.model import Model
from jdgpu.quotes.strikes import is_off_centre, relative_unit


class Doubt(NamedTuple):
    """A likely cause of nonsense. One that is not `fatal` is only worth a note."""

    text: str
    fatal: bool


# Each pair holds the limits past which there is a note, and past which the fit fails.
_RATES = (-0.05, 0.25), (-0.25, 1.0)  # policy rates have run from -0.75% to about 100%
_YIELDS = (-0.15, 0.15), (-0.6, 0.6)  # the cost of borrowing a share, or a commodity's carry
_DISCOUNT_SLACKS = 0.005, 0.02  # in logarithms: a day's noise is a huge rate
_SPOT_SLACKS = 0.02, 0.15  # likewise; a spot may have been taken hours before the quotes
_FORWARD_GAPS = 0.1, 0.25  # of the time value at the money, so about the relative error of its vol

_LEAST_SHARE_USED = 0.25  # of a wide chain, half can have too little time value to give a vol
_MOST_VOL, _MOST_DEVIATION = 5.0, 2.0  # a share in a squeeze passes this vol, but only for days
_MOST_VOL_RATIO = 8.0  # of today's vol to that of the quotes; an earnings day gives 3 or 4
_MOST_VOL_OF_VARIANCE = 100.0  # fits to whole chains reach 15
_MOST_MOVE_OF_VARIANCE = 25.0  # that vol times the root of the first maturity; a lone weekly's fit reaches 12


def doubts(model: Model, sample: Sample, used: np.ndarray, left_out: Mapping[str, int]) -> list[Doubt]:
    """Return what is wrong with a fit's market, quotes and model, the likeliest cause first."""
    return [
        *_of_strikes(sample),
        *_of_carry(sample, used),
        *_of_forwards(sample),
        *_of_quotes(sample, used, left_out),
        *_of_model(model, sample),
    ]


def _of_strikes(sample: Sample) -> Iterator[Doubt]:
    """The reader checks strikes against a spot only if it has one, and vols fit at any strikes."""
    quotes, spot = sample.quotes, sample.market.spot
    is_unchecked = quotes.spot is None and np.isnan(quotes.price).all() and np.isnan(quotes.forward).all()
    if is_unchecked and (unit := relative_unit(quotes.strike, spot)) and is_off_centre(quotes.strike, spot):
        yield Doubt(
            f"the strikes seem to be in {unit} of the spot, {spot:.6g}; give the quotes their spot=, and "
            f"read them with strike_unit= as {unit} or cash",
            True,
        )


def _of_carry(sample: Sample, used: np.ndarray) -> Iterator[Doubt]:
    quotes, spot = sample.quotes, sample.market.spot
    first = np.flatnonzero(used)[np.unique(quotes.maturity[used], return_index=True)[1]]
    time, forward = quotes.maturity[first], (quotes.strike * sample.forward / sample.strike)[first]

    def beyond(carry: np.ndarray, ranges: tuple, slacks: tuple) -> list[bool]:
        return [
            np.mean((carry < low * time - slack) | (carry > high * time + slack)) >= 0.5
            for (low, high), slack in zip(ranges, slacks, strict=True)
        ]

    interest = np.log(quotes.strike / sample.strike)[first]
    odd, absurd = beyond(interest, _RATES, _DISCOUNT_SLACKS)
    if odd:
        yield Doubt(
            f"the rate comes to {np.median(interest / time):.1%}; check the units of the strikes, prices "
            "and maturities, the spot, and the rate (--rate)",
            absurd,
        )
    income = np.log(spot / sample.forward[first])
    odd, absurd = beyond(income, _YIELDS, _SPOT_SLACKS)
    if odd:
        yield Doubt(
            f"spot {spot:.6g} is far from the first forward, {forward[0]:.6g}, for a yield of "
            f"{np.median(income / time):.1%}; check the spot (--spot), the yield and the unit of the strikes",
            absurd,
        )


def _of_forwards(sample: Sample) -> Iterator[Doubt]:
    found = smiles(sample, sample.quotes.weight > 0)
    gaps = [forward_gap(smile) for smile in found]
    sizes = [
        abs(gap) / (smile.with_forward(smile.forward + gap).at_the_money + np.median(smile.half_spread))
        if gap
        else 0.0
        for smile, gap in zip(found, gaps, strict=True)
    ]
    odd, absurd = (2 * sum(size > limit for size in sizes) >= max(len(sizes), 1) for limit in _FORWARD_GAPS)
    if odd:
        smile, gap = found[np.argmax(sizes)], gaps[np.argmax(sizes)]
        time, strike = sample.quotes.maturity[smile.positions[0]], sample.quotes.strike[smile.positions[0]]
        growth = strike / smile.strike[0]
        yield Doubt(
            f"the prices imply a forward of {(smile.forward + gap) * growth:.6g} at maturity "
            f"{time:.4g}, where the market has {smile.forward * growth:.6g}; "
            "check the spot, rate and dividends (--spot, --rate, --dividend-yield)",
            absurd,
        )


def _of_quotes(sample: Sample, used: np.ndarray, left_out: Mapping[str, int]) -> Iterator[Doubt]:
    fitted, unfit = int(used.sum()), left_out.get(NO_VOL, 0) + left_out.get(ARBITRAGE, 0)
    broken = breaches(sample, sample.quotes.weight > 0)
    advice = "check the quotes, market and units"
    if 2 * broken.sum() > np.sum(sample.quotes.weight > 0):
        yield Doubt(f"most quotes ({broken.sum()}) break no-arbitrage bounds; {advice}", True)
    elif unfit > fitted:
        yield Doubt(
            f"most quotes ({unfit} of {unfit + fitted}) were left out, as they have no implied vol or "
            f"break no-arbitrage bounds; {advice}",
            fitted < _LEAST_SHARE_USED * (unfit + fitted),
        )
    elif kept := np.sum(broken & used & ~sample.has_vol):
        yield Doubt(f'{kept} fitted quotes break no-arbitrage bounds; objective="vol" leaves them out', False)
    vol = sample.vol[used & sample.has_vol]
    deviation = vol * np.sqrt(sample.quotes.maturity[used & sample.has_vol])
    if 2 * np.sum((vol > _MOST_VOL) & (deviation > _MOST_DEVIATION)) > vol.size:
        yield Doubt(f"the quotes' vols are near {np.median(vol):.0%}; {advice}", True)


def _of_model(model: Model, sample: Sample) -> Iterator[Doubt]:
    """Prices pin down a jump law's variance, but not a state that is gone by the first expiry."""
    if (factor := model.volatility.factor) is None:
        return
    today, quoted = float(np.sqrt(factor.initial)), sample.typical_vol()
    vol_of_variance = float(np.sqrt(2 * factor.coefficients(1.0)[1]))
    most = max(_MOST_VOL_OF_VARIANCE, _MOST_MOVE_OF_VARIANCE / np.sqrt(sample.quotes.maturity.min()))
    if today > _MOST_VOL_RATIO * quoted or vol_of_variance > most:
        yield Doubt(
            f"the parameters are far outside any market's: today's vol is {today:.0%} beside quotes near "
            f"{quoted:.0%}, and the vol of variance is {vol_of_variance:.3g}; check the forwards and stale "
            "quotes, or fit jumps too",
            True,
        )
