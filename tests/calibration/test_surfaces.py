"""Fits of sums, pieces and local vol surfaces."""

import dataclasses

import jax
import numpy as np
import pytest

import jdgpu as jd
from jdgpu.calibration.contour import Contour

MARKET = jd.Market(100, 0.05, 0.02)
TIMES = np.array([0.05, 0.25, 0.5, 1.0])
STRIKES = 100 * np.exp(0.2 * np.sqrt(TIMES[:, None]) * np.linspace(-2.5, 1.8, 13))
KINDS = np.where(100 * np.exp(0.03 * TIMES[:, None]) < STRIKES, "call", "put")
EUROPEANS = jd.European(KINDS, STRIKES, TIMES[:, None])
LAWS = [jd.NIG(30, -12, 0.8), jd.NIG(18, -8, 0.5), jd.NIG(12, -6, 0.45), jd.NIG(8, -4, 0.25)]
PIECES = jd.Model(jd.Piecewise(TIMES, LAWS))
HESTON = jd.Heston(0.03, 1.5, 0.05, 0.6, -0.7)


def quoted(model, half_spread=None, shift=0.0):
    vols = jd.implied_vol(jd.price(EUROPEANS, model, MARKET, tol=1e-9), EUROPEANS, MARKET) + shift
    sides = {} if half_spread is None else {"bid_vol": vols - half_spread, "ask_vol": vols + half_spread}
    return jd.Quotes(KINDS, STRIKES, TIMES[:, None], vol=vols, **sides)


def assert_recovered(fit, model, rtol=1e-2):
    assert fit.converged and jax.tree.structure(fit.model) == jax.tree.structure(model)
    np.testing.assert_allclose(*(np.hstack(jax.tree.leaves(x)) for x in (fit.model, model)), rtol=rtol)


@pytest.mark.parametrize(
    "law", [jd.NIG(5, -4.9, 0.2), jd.VG(0.18, -0.15, 0.3), jd.Kou(5, 0.3, 25, 12), jd.Merton(3, -0.05, 0.1)]
)
def test_the_shared_contour_agrees_with_the_pricer(law):
    contour, vol = Contour(law.cone), 0.1 * (law.cone == 0)
    z = contour.z
    yearly = law.cumulant(z, np) - z * law.cumulant(np.ones(1, complex), np).real + vol**2 / 2 * z * (z - 1)
    for time in (1 / 365, 0.3, 5.0):
        logs = np.sqrt(time) * np.linspace(-0.8, 0.5, 9)
        option = jd.European(np.where(logs > 0, "call", "put"), np.exp(logs), time)
        want = jd.price(option, jd.Model(law, vol), jd.Market(1.0), tol=1e-9)
        np.testing.assert_allclose(contour.time_values(time * yearly, logs)[0], want, atol=1e-7)


@pytest.mark.parametrize(
    ("model", "start", "options"),
    [
        (PIECES, jd.NIG, {"knots": "expiries"}),
        (jd.Model(jd.Piecewise([0.3, 1], LAWS[1::2])), jd.NIG, {"knots": [0.3, 1]}),
        (jd.Model(vol=jd.Piecewise(TIMES, [0.3, 0.15, 0.2, 0.25])), 0.2, {"knots": "expiries"}),
        (jd.Model(jd.NIG(40, -10, 0.6) + jd.Kou(0.8, 0.2, 12, 6)), (jd.NIG, jd.Kou), {}),
        (
            jd.Model(jd.NIG(40, -10, 0.6) + jd.NIG(5, -3, 0.05)),
            (jd.NIG, jd.NIG),
            {"fixed": {"laws[1].beta": -3}},
        ),
        (jd.Model(jd.Piecewise([0.25, 1], LAWS[1::2]), HESTON), (jd.NIG, jd.Heston), {"knots": [0.25, 1]}),
        (
            jd.Model(jd.Piecewise([0.25, 1], [jd.Merton(2, -0.1, 0.1), jd.Merton(1, -0.15, 0.12)]), 0.15),
            (jd.Merton, 0.15),
            {"knots": [0.25, 1], "fixed": "vol", "starts": 1},
        ),
    ],
    ids=["expiries", "listed", "vol", "sum", "fixed", "heston", "merton"],
)
def test_parameters_are_recovered(model, start, options):
    assert_recovered(jd.calibrate(quoted(model), start, MARKET, **options), model)


def test_yesterdays_fit_is_a_start_and_can_be_held():
    yesterday = jd.Model(
        jd.Piecewise(TIMES + 1 / 365, [jd.NIG(x.alpha + 1, x.beta, 1.1 * x.delta) for x in LAWS])
    )
    stages = []
    assert_recovered(
        jd.calibrate(quoted(PIECES), yesterday, MARKET, knots="expiries", progress=stages.append), PIECES
    )
    assert stages == ["fitting from the given start", "repricing"]
    held = jd.calibrate(quoted(PIECES), yesterday, MARKET, fixed="alpha").model.jumps
    assert held.times.tolist() == yesterday.jumps.times.tolist()
    assert [law.alpha for law in held.pieces] == [law.alpha + 1 for law in LAWS]


@pytest.mark.parametrize(("place", "shift"), [(1, 0.12), (2, -0.08)])
def test_a_crossed_expiry_spoils_no_other(place, shift):
    fit = jd.calibrate(
        quoted(PIECES, 0.002, shift * (np.arange(4) == place)[:, None]), jd.NIG, MARKET, knots="expiries"
    )
    assert fit.used.reshape(4, -1).all(axis=1).tolist() == [i != place for i in range(4)]
    assert fit.inside == 1 and f"maturity {TIMES[place]:g} are left out" in " ".join(fit.notes)


def test_close_expiries_get_close_pieces():
    times = np.array([[0.25], [0.5], [0.503], [0.506], [1.0]])
    option = jd.European(KINDS[2], STRIKES[2], times)
    vols = jd.implied_vol(jd.price(option, jd.Model(LAWS[2]), MARKET), option, MARKET)
    noisy = vols + 0.001 * np.random.default_rng(0).standard_normal(vols.shape)
    quotes = jd.Quotes(KINDS[2], STRIKES[2], times, vol=noisy)

    def worst(**options):
        pieces = jd.calibrate(quotes, LAWS[2], MARKET, knots="expiries", **options).model.jumps.pieces
        return max(abs(np.log(law.alpha / 12)) + abs(np.log(law.delta / 0.45)) for law in pieces)

    assert worst() < 0.25 < 1 < worst(smoothing=0)


def test_spreads_weigh_the_errors():
    half = np.where(np.abs(np.arange(13) - 7) < 2, 0.0005, 0.03) + np.zeros((4, 1))
    quotes = quoted(jd.Model(vol=HESTON), half)
    for start, options in ((jd.NIG, {"knots": "expiries"}), (jd.Model(vol=0.2), {"backend": "numpy"})):
        by_vol, by_spread = (
            jd.calibrate(quotes, start, MARKET, objective=x, **options) for x in ("vol", "spread")
        )
        tight = [np.abs(fit.table().vol_error[half.ravel() < 0.01]).mean() for fit in (by_spread, by_vol)]
        assert tight[0] < tight[1] and by_vol.vol_rmse < by_spread.vol_rmse
        table = by_spread.table()
        assert by_spread.inside == table.model_price.between(table.bid, table.ask).mean()


def test_american_quotes_with_dividends():
    market, times = jd.Market(100, 0.05, dividends=[(0.35, 1.5)]), TIMES[1:3, None]
    model = jd.Model(jd.Piecewise(TIMES[1:3], LAWS[1:3]), 0.1)
    terms = KINDS[1:3, 2::2], STRIKES[1:3, 2::2], times
    quotes = jd.Quotes(*terms, jd.price(jd.American(*terms), model, market, tol=1e-5), american=True)
    fit = jd.calibrate(quotes, (jd.NIG, 0.1), market, knots="expiries", fixed="vol")
    assert fit.converged and fit.rmse < 3e-3 and fit.table().premium.max() > 0.05
    assert (
        jd.calibrate(dataclasses.replace(quotes, american=False), fit, market, fixed="vol").model != fit.model
    )


def test_a_local_vol_on_top_meets_the_spreads(tmp_path):
    quotes = quoted(jd.Model(LAWS[3], HESTON), 0.0005)
    fit = jd.calibrate(quotes, (jd.LocalVol, jd.NIG), MARKET, knots="expiries", objective="spread")
    assert fit.converged and fit.inside > 0.95 and fit.model.vol.times.tolist() == TIMES.tolist()
    backward = jd.price(jd.Bermudan("put", STRIKES[3, 4], 1.0, dates=1), fit.model, MARKET, tol=1e-5)
    assert backward == pytest.approx(fit.table().model_price[3 * 13 + 4], abs=2e-3)
    fit.save(tmp_path / "fit.json")
    assert jd.load_model(tmp_path / "fit.json").model == fit.model
    again = jd.calibrate(quotes, fit, MARKET, fixed="jumps", objective="spread")
    assert again.model.jumps == fit.model.jumps and again.inside > 0.95


def test_jumps_that_leave_no_room_are_noted():
    fit = jd.calibrate(quoted(PIECES, 0.002), (PIECES.jumps, jd.LocalVol), MARKET, fixed="jumps")
    assert "little room" in " ".join(fit.notes)


@pytest.mark.parametrize("jumps", [None, jd.NIG], ids=["alone", "on one law"])
def test_a_local_vol_needs_no_knots(jumps):
    fit = jd.calibrate(quoted(jd.Model(vol=HESTON)), (jd.LocalVol, jumps), MARKET)
    assert fit.converged and fit.vol_rmse < 2e-3


def test_a_grid_with_steps_is_a_piecewise_vol():
    vols = [0.3, 0.15, 0.2, 0.25]
    grid = jd.LocalVol.from_grid([50, 200], TIMES, [vols, vols], steps=True)
    prices = (jd.price(EUROPEANS, jd.Model(vol=vol), MARKET) for vol in (grid, jd.Piecewise(TIMES, vols)))
    np.testing.assert_allclose(*prices, atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"knots": "dates"}, '"expiries" or a list'),
        ({"knots": [0.5, 0.25]}, "greater than the one before"),
        ({"knots": [0, 1]}, "above 0"),
        ({"knots": 0.5}, "one-dimensional"),
        ({"knots": "expiries", "start": jd.Heston}, "knots need jumps"),
        ({"objective": "spread"}, "needs quotes with a bid"),
        ({"start": (jd.NIG, jd.NIG), "fixed": {"beta": -3}}, r"ambiguous.*laws\[1\].beta"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(jd.InputError, match=message):
        jd.calibrate(**{"quotes": quoted(PIECES), "start": jd.NIG, "market": MARKET} | changes)
