"""The unit of the strikes, and its check against the spot, the prices and put-call parity."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jdgpu.core.black import black_deviation, black_price
from jdgpu.core.errors import InputError

RELATIVE = {"percent": 100.0, "fraction": 1.0}
"""Units of the spot, and the strike that is at the money in each."""
FIXED = {"cash": 1.0, "hundredths": 0.01, "thousandths": 0.001}
"""Units of the currency, and what one is worth."""

_OPTION = "strike_unit= (--strike-unit)"
_CARRY, _SPOT_SLACK = 0.15, 0.03  # what is usual in log(forward / spot): a year's worth, and noise
_MOST_CARRY, _MOST_SPOT_SLACK = 0.6, 0.25  # and what is possible, as for futures on a volatility index
_OFF_CENTRE = 0.2  # a spot this far from the middle of its strikes, in logarithms, is rare
_OFF_PAR = 0.12  # and one this far, where their middle is exactly 100 or 1
_WING_VOL = 1.0  # about the most at which a far wing trades
_SKEW = 0.15  # the roughness of an ordinary smile
_NO_SMILE = 0.8  # a roughness at which most prices have no vol at all


class Chain(NamedTuple):
    """Strikes as written. `sign` is 1 for a call, -1 for a put, or 0; `price` and `forward` may be NaN."""

    strike: np.ndarray
    maturity: np.ndarray
    sign: np.ndarray
    price: np.ndarray
    forward: np.ndarray


def worth(unit: str, spot: float | None) -> float:
    """Return what one of a unit is in the currency."""
    if unit in FIXED:
        return FIXED[unit]
    if spot is None:
        raise InputError("the strikes are relative to the spot; pass spot= (--spot)")
    return spot / RELATIVE[unit]


def relative_unit(strike: np.ndarray, spot: float | None) -> str | None:
    """Return the unit in which these strikes lie around the money, if they do not lie around the spot."""
    low, middle, high = np.quantile(np.unique(strike), [0, 0.5, 1])
    for unit, par in RELATIVE.items():
        if par / 10 <= low <= par <= high <= 5 * par and low < high:
            off = _distance(spot, par) if spot else np.inf
            if off > _SPOT_SLACK and (not spot or _distance(middle, par) < _distance(middle, spot)):
                return unit
    return None


def is_off_centre(strike: np.ndarray, spot: float) -> bool:
    """Return whether the spot is beyond the strikes, or far from their middle."""
    low, middle, high = np.quantile(np.unique(strike), [0, 0.5, 1])
    return (
        not low * (1 - _SPOT_SLACK) < spot < high * (1 + _SPOT_SLACK) or _distance(middle, spot) > _OFF_CENTRE
    )


def checked_unit(chain: Chain, spot: float | None, notes: list[str]) -> str:
    """Return "cash", or the unit that parity proves. Refuse strikes that seem to be in another."""
    if line := _parity_line(chain):
        return _unit_by_parity(chain, line, spot, notes)
    strikes = _described(chain)
    if spot is None and np.isnan(chain.forward).all():
        if np.isnan(chain.price).all() and (unit := relative_unit(chain.strike, None)):
            notes.append(f"{strikes} are taken as cash; for {unit} of the spot, pass spot= and {_OPTION}")
        return "cash"
    level = _level(chain, spot, chain.maturity.min())
    low, high = chain.strike.min(), chain.strike.max()
    if unit := relative_unit(chain.strike, level):
        is_wrong = is_off_centre(chain.strike, level) or _centres_on(chain, RELATIVE[unit], level)
        as_cash, as_relative = (_roughness(chain, scale, level) for scale in (1.0, worth(unit, level)))
        if min(as_cash, as_relative) < _NO_SMILE:
            is_wrong = as_cash > (as_relative if is_wrong else 2 * as_relative + _SKEW)
        if not is_wrong:
            notes.append(f"{strikes} are taken as cash; for {unit} of the spot, pass {_OPTION}")
    else:
        unit = min(FIXED, key=lambda name: _distance(np.median(chain.strike) * FIXED[name], level))
        is_far = high < level / 2 or low > 2 * level
        is_wrong = high < level / 10 or low > 50 * level or (is_far and not _are_far_options(chain, level))
    if is_wrong:
        guess = "cash if they are right" if unit == "cash" else f"{unit}, or as cash if they are right"
        raise InputError(
            f"{strikes} do not go with spot {spot or level:g}; check spot= (--spot), "
            f"or pass {_OPTION} as {guess}"
        )
    return "cash"


def _described(chain: Chain) -> str:
    return f"strikes from {chain.strike.min():g} to {chain.strike.max():g}"


def _distance(one: float, other: float) -> float:
    return abs(np.log(one / other))


def _level(chain: Chain, spot: float | None, maturity: float) -> float:
    """Where the money should be at a maturity: at its forward, else at the spot, else at any forward."""
    forwards = chain.forward[(chain.maturity == maturity) & (chain.forward > 0)]
    return float(np.median(forwards)) if forwards.size else spot or float(np.nanmedian(chain.forward))


class _Line(NamedTuple):
    """A call less its put is `slope` times (`money` - strike)."""

    maturity: float
    slope: float
    money: float


def _parity_line(chain: Chain) -> _Line | None:
    """The line of the first maturity whose pairs lie on one."""
    for maturity in np.unique(chain.maturity):
        here = (chain.maturity == maturity) & (chain.price > 0)
        calls, puts = (np.flatnonzero(here & (chain.sign == sign)) for sign in (1, -1))
        strike, left, right = np.intersect1d(chain.strike[calls], chain.strike[puts], return_indices=True)
        if strike.size < 3:
            continue
        gap, half = chain.price[calls][left] - chain.price[puts][right], strike.size // 2
        slopes = (gap[:-half] - gap[half:]) / (strike[half:] - strike[:-half])
        slope = float(np.median(slopes))
        if slope > 0 and np.mean(np.abs(slopes / slope - 1) < 0.1) > 0.7:
            money = float(np.median(strike + gap / slope))
            if money > 0:
                return _Line(float(maturity), slope, money)
    return None


def _unit_by_parity(chain: Chain, line: _Line, spot: float | None, notes: list[str]) -> str:
    """The slope is a discount factor times the worth of the strikes' unit, and the money is the forward."""
    time, level = line.maturity, None
    if spot is not None or not np.isnan(chain.forward).all():
        level = _level(chain, spot, time)

    def fits(scale: float, carry: float, slack: float) -> bool:
        is_discount = -slack - carry * time < np.log(line.slope / scale) < slack + carry * time / 4
        return is_discount and (level is None or _distance(line.money * scale, level) < slack + carry * time)

    usual, possible = (_CARRY, _SPOT_SLACK), (_MOST_CARRY, _MOST_SPOT_SLACK)
    if fits(1.0, *usual):
        return "cash"
    found = f"put-call parity puts the money at strike {line.money:.6g}"
    for unit, par in RELATIVE.items():
        scale = level / par if level else line.slope
        if _distance(line.money, par) < _SPOT_SLACK + _CARRY * time and (
            fits(scale, *usual) if level else not fits(1.0, *possible)
        ):
            raise InputError(
                f"{found}, so the strikes seem to be in {unit} of the spot; pass "
                f"{'' if spot else 'spot= (--spot) and '}{_OPTION} as {unit}, or as cash if they are right"
            )
    if fits(1.0, *possible):
        return "cash"
    for unit, scale in FIXED.items():
        # With no spot, a hundredth may as well be a price in percent.
        if fits(scale, *usual) and (level or unit == "thousandths"):
            notes.append(f"the strikes are taken as {unit}, as put-call parity shows")
            return unit
    if _distance(line.slope, 1.0) < _MOST_SPOT_SLACK + _MOST_CARRY * time and level:
        raise InputError(
            f"{found}, which does not go with spot {spot or level:g}; check spot= (--spot), "
            f"or pass {_OPTION} as cash if both are right"
        )
    raise InputError(
        f"by put-call parity, prices move by {line.slope:.3g} for each unit of the strike, so their units "
        f"differ; pass price_scale= (--price-scale), about {1 / line.slope:.2g}, or {_OPTION}"
    )


def _priced(chain: Chain, scale: float, level: float) -> tuple[Chain, np.ndarray]:
    """The quotes that have a price, with their strikes scaled and a forward each; and their payoffs."""
    part = Chain(*(values[(chain.price > 0) & (chain.sign != 0)] for values in chain))
    part = part._replace(strike=part.strike * scale, forward=np.where(part.forward > 0, part.forward, level))
    return part, np.maximum(part.sign * (part.forward - part.strike), 0.0)


def _roughness(chain: Chain, scale: float, level: float) -> float:
    """How far the prices are from one vol, from 0 to 1. Strikes in a wrong unit bend the smile."""
    (strike, maturity, sign, price, forward), payoff = _priced(chain, scale, level)
    with np.errstate(all="ignore"):
        vols = np.log(black_deviation(price, forward, strike, sign, np) / np.sqrt(maturity))
    # The carry is not known, and may be all that parts a price from its payoff.
    is_payoff = np.abs(price - payoff) < np.minimum(_CARRY / 2 * maturity * strike, payoff / 4)
    has_vol = np.isfinite(vols) & ~is_payoff
    if not has_vol.any():
        return 1.0 - is_payoff.sum() / max(price.size, 1)
    distance = np.fmin(np.abs(vols - np.median(vols[has_vol])), 1.0)
    return float(np.mean(np.where(is_payoff, 0.0, distance)))


def _are_far_options(chain: Chain, level: float) -> bool:
    """Whether options that are all far from the money are worth about their payoff."""
    (strike, maturity, sign, price, forward), payoff = _priced(chain, 1.0, level)
    if not price.size:  # A surface may hold one wing alone, but not one that no vol could reach.
        return bool(level / 4 < chain.strike.max() and chain.strike.min() < 4 * level)
    wild = black_price(forward, strike, _WING_VOL * np.sqrt(maturity), sign, np) - payoff
    room = wild + _SPOT_SLACK * np.minimum(strike, level) + payoff / 4
    return bool(np.mean(np.abs(price - payoff) < room) > 0.5)


def _centres_on(chain: Chain, par: float, level: float) -> bool:
    """Whether the strikes' very middle, or the turn from puts to calls, is at `par` and not at the level."""
    if np.median(np.unique(chain.strike)) == par and _distance(level, par) > _OFF_PAR:
        return True
    calls, puts = chain.strike[chain.sign > 0], chain.strike[chain.sign < 0]
    if not (calls.size and puts.size and puts.max() <= par <= calls.min()):
        return False
    nearest = float(np.clip(level, puts.max(), calls.min()))
    return bool(_distance(level, nearest) > _SPOT_SLACK + _CARRY * chain.maturity.min())
