"""Decide from their values whether quotes are prices, prices in a coin, or vols, and in what unit."""

import numpy as np
import pandas as pd

from jdgpu.core.errors import InputError
from jdgpu.quotes.columns import PRICES, VOLS
from jdgpu.quotes.strikes import Chain

_AS_VOLS = {"bid": "bid_vol", "ask": "ask_vol", "price": "vol"}


def settle_units(rows: pd.DataFrame, quoted: str | None, vol_unit: str | None, spot: float | None) -> None:
    """Leave prices in the strike's currency and vols as fractions, each in its own columns."""
    quoted = quoted or _what_is_quoted(rows, spot)
    if quoted == "coin":
        coin_price = rows["forward"] if spot is None else pd.Series(spot, rows.index)
        if coin_price.isna().all():
            raise InputError(
                "the prices are in the coin and the file has no price for it; pass spot= (--spot)"
            )
        rows[list(PRICES)] = rows[list(PRICES)].mul(coin_price, axis=0)
    if quoted == "vol":
        if rows[list(VOLS)].isna().all(axis=None):
            rows["price"] = (
                rows["price"]
                .fillna(rows["last"])
                .where(rows[["bid", "ask"]].isna().all(axis=None) & (rows["reason"] == ""))
            )
            for price, vol in _AS_VOLS.items():
                rows[vol] = rows[price]
                rows[f"percent_{vol}"], rows[f"bad_{vol}"] = (
                    rows.get(f"{flag}_{price}", False) for flag in ("percent", "bad")
                )
        rows[list(PRICES)] = np.nan
    only_vols = rows[list(PRICES)].isna().all(axis=None)
    for name in VOLS:
        unmarked = rows[name].where((rows[name] > 0) & ~flagged(rows, f"percent_{name}"))
        typical = unmarked.dropna().median()  # pandas 2 warns of a column that is all blank
        if vol_unit is None and only_vols and 2.5 < typical < 4:
            raise InputError(
                f"vols near {typical:.3g} could be fractions or percent; "
                "pass vol_unit= (--vol-unit) as fraction or percent"
            )
        if vol_unit == "percent" or (vol_unit is None and typical > 3):
            rows[name] = (unmarked / 100).fillna(rows[name])


def flagged(rows: pd.DataFrame, name: str) -> pd.Series:
    """Return a column of flags, which is absent or NaN for a side that lacks the column flagged."""
    return rows[name].eq(True) if name in rows else pd.Series(False, rows.index)


def kind_from_slope(rows: pd.DataFrame) -> str | None:
    """Return the kind that unlabelled prices show: calls fall as the strike rises, and puts rise."""
    steps = _steps(_live(rows))
    if len(steps) < 3 or abs(steps.mean()) < 0.9:
        return None
    return "put" if steps.mean() > 0 else "call"


def as_chain(rows: pd.DataFrame, quoted: str | None) -> Chain:
    """Return what can vouch for the strikes. Values that may be vols or coins are no prices."""
    live = _live(rows)
    steps = _steps(live)
    kinds = rows["kind"].replace("", kind_from_slope(rows) or "")
    sign = kinds.map({"call": 1.0, "put": -1.0}).fillna(0.0)
    right_way = (steps == -sign[steps.index]).mean()
    are_prices = quoted == "price" or (quoted is None and not right_way < 0.7)
    price = live["value"].reindex(rows.index) * (1.0 if are_prices else np.nan)
    return Chain(
        *(v.to_numpy(float) for v in (rows["strike"], rows["maturity"], sign, price, rows["forward"]))
    )


def could_be_vols(values: pd.Series, span: float = 8) -> bool:
    """Return whether values span a range that implied vols can, as fractions or in percent."""
    low, high = values[(values > 0) & np.isfinite(values)].quantile([0.1, 0.9])
    return bool(low >= 0.02 and high <= 400 and high < span * low)


def _live(rows: pd.DataFrame) -> pd.DataFrame:
    value = ((rows["bid"] + rows["ask"]) / 2).where(rows["bid"] > 0).fillna(rows["price"])
    live = rows.assign(value=value if value.notna().any() else rows["last"])
    return live[(live["value"] > 0) & (live["reason"] == "")].sort_values("strike")


def _steps(live: pd.DataFrame) -> pd.Series:
    """Return the sign of each change in value from one strike to the next."""
    changes = live.groupby(["maturity", "kind"])[["value", "strike"]].diff()
    return np.sign(changes["value"][(changes["strike"] > 0) & (changes["value"] != 0)])


def _what_is_quoted(rows: pd.DataFrame, spot: float | None) -> str:
    live = _live(rows)
    if live.empty:
        return "price"
    if live["coin"].any():
        # In the coin a call is worth at most 1, and a put at most its strike over the spot.
        return "coin" if live["value"].dropna().median() < 1 and live["strike"].median() > 20 else "price"
    if flagged(live, "percent_bid").any() and could_be_vols(live["value"]):
        return "vol"
    has_spread = live["bid"].notna().any()
    unlabelled = (live["kind"] == "").all()
    readings = [live.assign(kind=kind) for kind in ("call", "put")] if unlabelled else [live]
    if any(_could_be_prices(reading, spot) for reading in readings):
        if unlabelled and has_spread and could_be_vols(live["value"]) and live["value"].max() < 2:
            raise InputError(
                "bid and ask could be prices or implied vols; pass quoted='vol' (--quoted vol), "
                "or kind= (--kind) as call or put"
            )
        return "price"
    if has_spread and could_be_vols(live["value"]) and rows[list(VOLS)].isna().all(axis=None):
        return "vol"
    if unlabelled:
        return "price"  # Calls and puts may be mixed; the missing kind is reported later.
    raise InputError(
        f"the quotes cannot be prices of these options{f' at spot {spot:g}' if spot else ''}; check spot= "
        "(--spot) and strike_unit= (--strike-unit), or pass quoted= (--quoted) as price, vol or coin"
    )


def _could_be_prices(live: pd.DataFrame, spot: float | None) -> bool:
    """Test bounds so loose that stale or rounded prices pass, and vols do not."""
    sign = np.where(live["kind"] == "call", 1, -1)
    level = live["forward"].fillna(np.nan if spot is None else spot)
    intrinsic = sign * (level - live["strike"])
    # Against the spot, carry moves the money by some percent a year.
    deep = intrinsic > level * (0.03 + 0.1 * live["maturity"] * live["forward"].isna())
    if deep.any() and (live["value"] < intrinsic / 2)[deep].mean() > 0.5:
        return False
    if live["bid"].isna().all() or not could_be_vols(live["value"]):
        return True
    steps = _steps(live)
    wrong_way = steps == np.where(live["kind"][steps.index] == "call", 1, -1)
    if wrong_way.sum() >= 2 and wrong_way.mean() > 0.25:
        return False
    # A cheap option's price changes, in proportion, much faster than its strike.
    logs = np.log(live[["value", "strike"]]).groupby([live["maturity"], live["kind"]])
    spans = logs.max() - logs.min()
    elasticity = (spans["value"] / spans["strike"])[spans["strike"] > 0.02].median()
    return not (
        elasticity < 2.5 and (live["value"] / live["strike"]).max() < 0.02 and live["value"].min() > 0.05
    )
