"""Most fits here run on NumPy, which compiles nothing. Those on JAX share their shapes."""

import dataclasses
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jdgpu as jd
from jdgpu.calibration import calibrate, constant, residuals
from jdgpu.calibration.layout import by_maturity, common_shape
from jdgpu.models.model_file import load_model
from jdgpu.quotes.quotes import Quotes

MARKET = jd.Market(100, 0.05, 0.02)
TIMES = np.array([[0.1], [0.5], [1.5]])
STRIKES = np.round(100 * np.exp(0.2 * np.sqrt(TIMES) * np.linspace(-2, 1.5, 8)))
OUTSIDE = np.where(STRIKES > 100, "call", "put")
BOTH = np.array(["call", "put"])[:, None, None]
NIG = jd.Model(jd.NIG(12, -5, 0.4))
HESTON = jd.Heston(0.03, 1.5, 0.05, 0.6, -0.7)
SCHOUTENS = Path(__file__).resolve().parents[3] / "shared" / "quotes" / "schoutens_spx_2002-04-18.csv"


def quoted(model, market=MARKET, kind=OUTSIDE, style=jd.European, tol=1e-9):
    prices = jd.price(style(kind, STRIKES, TIMES), model, market, tol=tol)
    return Quotes(kind, STRIKES, TIMES, prices, spot=market.spot, american=style is jd.American)


def on_numpy(*arguments, **options):
    return calibrate(*arguments, **options, backend="numpy")


def assert_recovered(fit, model, rtol=1e-3):
    assert fit.converged
    assert jax.tree.structure(fit.model) == jax.tree.structure(model)
    np.testing.assert_allclose(jax.tree.leaves(fit.model), jax.tree.leaves(model), rtol=rtol)


def true_rmse(fit, style=jd.European, tol=1e-9):
    quotes = fit.quotes.select(fit.used)
    prices = jd.price(style(quotes.kind, quotes.strike, quotes.maturity), fit.model, fit.market, tol=tol)
    return np.sqrt(np.mean((prices - quotes.price) ** 2))


@pytest.mark.parametrize(
    "law",
    [
        NIG.jumps,
        jd.GH(1.0, 14, -5, 0.15),
        jd.Meixner(0.3, -1.2, 0.6),
        jd.VG(0.18, -0.15, 0.3),
        jd.CGMY(0.3, 4, 12, 0.7),
        jd.Merton(3.0, -0.05, 0.1),
        jd.Kou(5.0, 0.35, 25, 12),
    ],
    ids=lambda law: type(law).__name__,
)
def test_every_law_is_recovered_from_no_start(law):
    fit = on_numpy(quoted(jd.Model(law)), type(law), MARKET, starts=2)
    assert_recovered(fit, jd.Model(law))
    assert fit.rmse < 1e-4 and fit.vol_rmse < 1e-5
    assert {type(leaf) for leaf in jax.tree.leaves(fit.model)} == {float}


@pytest.mark.parametrize(
    ("model", "start"),
    [
        (jd.Model(vol=0.25), jd.Model()),
        (jd.Model(jd.Merton(0.6, -0.15, 0.12), 0.15), jd.Model(jd.Merton(1, 0, 0.2), 0.3)),
        (jd.Model(jd.Kou(2.0, 0.3, 15, 7), 0.12), (jd.Kou, 0.2)),
        (jd.Model(vol=HESTON), jd.Heston),
        (jd.Model(jd.NIG(6, -3, 0.08), HESTON), (jd.Heston, jd.NIG)),
        (jd.Model(jd.Merton(0.4, -0.15, 0.12), HESTON), (jd.Merton, HESTON)),
    ],
    ids=["black", "merton", "kou", "heston", "heston-nig", "bates"],
)
def test_diffusions_are_recovered(model, start):
    assert_recovered(on_numpy(quoted(model), start, MARKET, objective="price", starts=1), model, rtol=1e-2)


def test_a_law_of_ones_own_is_recovered():
    class Drops(jd.JumpLaw):
        intensity: float = jd.number(at_least=0)
        rate: float = jd.number(above=0)
        cone = np.pi / 2

        def cumulant(self, z, xp):
            return -self.intensity * z / (self.rate + z)

        def strip(self, xp):
            return -self.rate, 0 * self.rate + np.inf

    model = jd.Model(Drops(1.5, 8.0), 0.15)
    assert_recovered(on_numpy(quoted(model), (Drops, 0.2), MARKET), model)


@pytest.mark.skipif(not SCHOUTENS.exists(), reason="the quotes are not part of the repository")
@pytest.mark.parametrize(
    ("law", "best"),
    [(jd.NIG, 3.0983), (jd.Meixner, 3.2366), (jd.VG, 3.5575), (jd.GH, 2.8595), (jd.CGMY, 2.6751)],
)
def test_schoutens_calls(law, best):
    fit = on_numpy(SCHOUTENS, law, jd.Market(1124.47, 0.019, 0.012), objective="price", starts=1)
    assert fit.converged and fit.used.all()
    assert fit.rmse == pytest.approx(best, abs=2e-3)


def test_a_best_fit_on_the_edge_stays_inside():
    edge = jd.Model(jd.NIG(5, -5, 0.15))
    fit = on_numpy(quoted(edge), jd.NIG, MARKET, starts=1)
    assert_recovered(fit, edge)
    assert fit.model.jumps.beta >= -fit.model.jumps.alpha
    assert_recovered(on_numpy(quoted(NIG), edge, MARKET), NIG)


def test_jax_fits_a_batch_with_one_program_and_leaves_x64_off():
    other = jd.Model(jd.NIG(8, -2, 0.3))
    days = {"monday": quoted(NIG), "tuesday": quoted(other).select(slice(3, 16))}
    programs = residuals._compiled()._cache_size()
    with jax.enable_x64(False):
        fits = calibrate(days, jd.NIG, MARKET)
        again = calibrate(list(days.values()), NIG, [MARKET, MARKET])
        assert not jax.config.jax_enable_x64
    assert residuals._compiled()._cache_size() <= programs + 1
    for fit, model in zip([fits["monday"], fits["tuesday"], *again], [NIG, other] * 2, strict=True):
        assert_recovered(fit, model, rtol=1e-4)


def test_without_jax_the_fit_falls_back_to_numpy(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "jax", None)
        fit = calibrate(quoted(NIG), jd.NIG(8, -2, 0.3), MARKET)
        with pytest.raises(jd.InputError, match="pip install"):
            calibrate(quoted(NIG), jd.NIG, MARKET, backend="jax")
    assert_recovered(fit, NIG)


def test_each_objective_minimises_its_own_error():
    quotes = quoted(jd.Model(vol=HESTON))
    by_vol, by_price = (on_numpy(quotes, NIG, MARKET, objective=name) for name in ("vol", "price"))
    assert by_vol.vol_rmse < by_price.vol_rmse and by_price.rmse < by_vol.rmse
    assert by_vol.rmse == pytest.approx(true_rmse(by_vol), abs=1e-5)
    option = jd.European(quotes.kind, quotes.strike, quotes.maturity)
    vols = [jd.implied_vol(p, option, MARKET) for p in (jd.price(option, by_vol.model, MARKET), quotes.price)]
    assert by_vol.vol_rmse == pytest.approx(np.sqrt(np.mean((vols[0] - vols[1]) ** 2)), rel=1e-3)


def test_weights_scale_squared_errors():
    quotes = Quotes("call", 100, 1.0, vol=[0.2, 0.3, 0.9], weight=[3, 1, 0])
    fit = on_numpy(quotes, jd.Model(vol=0.5), MARKET)
    assert (fit.model.vol, fit.left_out) == (pytest.approx(0.225, abs=1e-5), {"zero weight": 1})
    assert on_numpy(quotes, 0.5, MARKET, weights=[1, 1, 0]).model.vol == pytest.approx(0.25, abs=1e-5)


def test_the_price_objective_counts_every_quote():
    quotes = quoted(NIG, kind=BOTH)
    quotes = dataclasses.replace(quotes, price=np.r_[5.0, quotes.price[1:]])  # below its intrinsic value
    fit = on_numpy(quotes, NIG, MARKET, objective="price")
    assert fit.used.all() and fit.rmse == pytest.approx(true_rmse(fit), abs=1e-5) and fit.rmse > 0.5
    assert on_numpy(quotes, NIG, MARKET).left_out == {"in the money": 24}


@pytest.mark.parametrize(
    ("start", "fixed"),
    [(jd.NIG, {"beta": -5}), (jd.NIG, {"jumps.alpha": 12}), (jd.NIG(20, 3, 0.4), "delta")],
)
def test_fixed_parameters_keep_their_values_exactly(start, fixed):
    fit = on_numpy(quoted(NIG), start, MARKET, fixed=fixed, starts=1)
    assert_recovered(fit, NIG)
    name = fixed if isinstance(fixed, str) else next(iter(fixed)).removeprefix("jumps.")
    assert getattr(fit.model.jumps, name) == getattr(NIG.jumps, name)


@pytest.mark.parametrize(("given", "objective"), [(True, "price"), (False, "vol")])
def test_american_quotes_are_fitted_as_american(given, objective):
    model, market = jd.Model(jd.NIG(12, -5, 0.2), 0.15), jd.Market(100, 0.06, 0.01)
    quotes = quoted(model, market, BOTH, jd.American, tol=2e-5)
    options = {"objective": objective, "fixed": "vol", "tol": 2e-5}
    start = jd.Model(jd.NIG(9, -2, 0.3), 0.15)
    fit = on_numpy(quotes, start, market if given else None, **options)
    assert_recovered(fit, model, rtol=0.02)
    assert fit.rmse < 3e-3 and fit.table().premium.max() > 1
    np.testing.assert_allclose(fit.summary().rate, 0.06, atol=1e-3)
    as_european = on_numpy(dataclasses.replace(quotes, american=False), start, market, **options)
    assert as_european.rmse > 10 * fit.rmse


def test_cash_dividends_are_paid_by_the_spot():
    market = jd.Market(100, 0.05, dividends=[(0.3, 2.0), (1.2, 2.0)])
    model = jd.Model(jd.NIG(12, -5, 0.2), 0.15)
    fit = on_numpy(quoted(model, market, tol=1e-5), (jd.NIG(9, -2, 0.3), 0.15), market, fixed="vol")
    assert_recovered(fit, model, rtol=0.01)


def test_a_local_vol_grid_is_recovered_on_top_of_jumps():
    spots, times, law = [80, 100, 120], [0.0, 1.5], jd.NIG(12, -5, 0.1)
    vols = np.array([[0.26, 0.24], [0.18, 0.2], [0.15, 0.18]])
    quotes = quoted(jd.Model(law, jd.LocalVol.from_grid(spots, times, vols)), tol=1e-5)
    start = jd.Model(law, jd.LocalVol.from_grid(spots, times, np.full((2, 3), 0.2)))
    fit = calibrate(quotes, start, MARKET, fixed="jumps", smoothing=1e-4)
    assert fit.converged and fit.model.jumps == law
    np.testing.assert_allclose(fit.model.vol.vols, vols, atol=2e-3)
    stiff = calibrate(quotes, start, MARKET, fixed="jumps", smoothing=10)
    assert np.ptp(stiff.model.vol.vols) < 0.01 and stiff.rmse > 10 * fit.rmse
    assert stiff.rmse == pytest.approx(true_rmse(stiff, tol=1e-5), rel=0.02)


def test_a_plan_that_is_too_small_is_found_out(monkeypatch):
    monkeypatch.setattr(constant, "first_plan", lambda model: jd.Plan("fourier", 1e-8, 20, contour="sinh"))
    fit = on_numpy(quoted(NIG), jd.NIG(8, -2, 0.3), MARKET)
    assert_recovered(fit, NIG)
    assert fit.rmse == pytest.approx(true_rmse(fit), abs=1e-5)


def test_a_failed_fit_says_so():
    with pytest.warns(jd.AccuracyWarning, match="max_evaluations = 2"):
        fit = on_numpy(quoted(NIG), jd.NIG, MARKET, max_evaluations=2)
    assert not fit.converged and "max_evaluations" in fit.message
    assert fit.rmse == pytest.approx(true_rmse(fit), abs=1e-5)
    nonsense = Quotes("call", STRIKES, TIMES, vol=np.resize([0.1, 0.1, 2.0], STRIKES.shape))
    with pytest.warns(jd.AccuracyWarning, match=r"quotes\[1\]: the fit failed: the errors are"):
        fits = on_numpy([quoted(jd.Model(vol=0.2)), nonsense], 0.3, MARKET)
    assert [fit.converged for fit in fits] == [True, False]


@pytest.mark.parametrize("objective", ["vol", "price"])
def test_a_spot_in_the_wrong_unit_fails(objective):
    with pytest.warns(jd.AccuracyWarning, match="check the quotes, market"):
        assert not on_numpy(quoted(NIG, kind="call"), 0.2, jd.Market(10), objective=objective).converged


def test_a_parameter_that_runs_to_an_edge_is_noted():
    downward = jd.Model(jd.Kou(2.0, 0.0, 20, 7), 0.1)
    fit = on_numpy(quoted(downward), (jd.Kou(1, 0.5, 20, 9), 0.2), MARKET, fixed="eta_up")
    assert fit.converged and [note.split()[0] for note in fit.notes] == ["p_up"]


def test_the_tables_and_the_file(tmp_path):
    fit = on_numpy(quoted(jd.Model(vol=HESTON), kind=BOTH).to_frame().dropna(axis=1), NIG, {"spot": 100})
    table, summary = fit.table(), fit.summary()
    assert len(table) == 48 and table.used.sum() == summary.quotes.sum() == 24
    np.testing.assert_allclose(summary.forward, 100 * np.exp(0.03 * TIMES[:, 0]))
    assert np.sqrt(np.average(summary.rmse**2, weights=summary.quotes)) == pytest.approx(fit.rmse)
    fit.save(tmp_path / "fit.json")
    file = load_model(tmp_path / "fit.json")
    assert (file.model, file.market, file.fit["vol_rmse"]) == (fit.model, fit.market, fit.vol_rmse)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": "nig"}, "start must be"),
        ({"start": (jd.Heston, 0.2)}, "start must be"),
        ({"start": jd.NIG([10, 12], -5, 0.4)}, "one model"),
        ({"start": jd.Heston(0.04, 1, 0.04, 0.5, 0, jd.LocalVol(lambda s, t: 1))}, "leverage"),
        ({"objective": "vega"}, "objective"),
        ({"fixed": {"gamma": 1}}, "none of the parameters alpha, beta, delta"),
        ({"fixed": ["alpha"]}, "no starting value"),
        ({"fixed": {"delta": -1}}, "delta = -1 must be"),
        ({"fixed": {"alpha": 2, "beta": 5}}, "no valid starting point"),
        ({"start": NIG, "fixed": {"alpha": 2, "beta": 5}}, "beta = 5"),
        ({"start": NIG, "fixed": "jumps"}, "nothing to fit"),
        ({"start": (jd.VG, jd.Heston), "fixed": {"theta": 0.1}}, "ambiguous"),
        ({"weights": [1, 2]}, "24 numbers"),
        ({"weights": -1}, ">= 0"),
        ({"weights": [1, 1] + [0] * 22}, "2 usable quotes are too few"),
        ({"market": jd.Market([100, 101])}, "spot has shape"),
        ({"market": {"yield": 0.1}}, "none of spot"),
        ({"market": None}, "parity cannot imply.*--rate"),
        ({"starts": 0}, "starts"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(jd.InputError, match=message):
        on_numpy(**{"quotes": quoted(NIG), "start": jd.NIG, "market": MARKET} | changes)


def test_layouts_hold_each_quote_in_a_row_of_its_maturity():
    rng = np.random.default_rng(0)
    sets = [rng.choice(rng.random(rng.integers(1, 9)), rng.integers(1, 400)) for _ in range(20)]
    for shape in (None, common_shape(sets, True), common_shape(sets, False)):
        for maturity in sets:
            layout = by_maturity(maturity, shape)
            assert (maturity[layout.quote] == layout.maturity).all()
            assert layout.flatten(layout.quote).tolist() == list(range(maturity.size))
