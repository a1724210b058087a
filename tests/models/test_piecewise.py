"""Sums of laws, and laws and volatilities that change in time."""

import json
import pickle

import numpy as np
import pytest
from scipy.integrate import quad

import jdgpu as jd

MARKET = jd.Market(100.0, 0.04, 0.01)
TIMES = [0.1, 0.35, 0.8]
LAWS = [jd.NIG(30, -10, 0.9), jd.NIG(15, -5, 0.3), jd.NIG(8, -4, 0.25)]
VOLS = [0.25, 0.05, 0.15]
JUMPS, VOL = jd.Piecewise(TIMES, LAWS), jd.Piecewise(TIMES, VOLS)
KOU = jd.Kou(1.5, 0.2, 25, 9)


def lengths(maturity):
    return np.diff(np.minimum([0, *TIMES[:-1], np.inf], maturity))


def lewis_call(strike, maturity, laws, vols):
    """By quadrature, with the pieces' exponents added up here."""

    def exponent(z):
        return sum(
            time
            * (
                law.cumulant(np.array(z), np)
                - z * law.cumulant(np.array(1 + 0j), np)
                + vol**2 / 2 * z * (z - 1)
            )
            for time, law, vol in zip(lengths(maturity), laws, vols, strict=True)
        )

    k = np.log(strike / 100) - 0.03 * maturity
    integral = quad(
        lambda u: np.exp(exponent(0.5 + 1j * u) - 1j * u * k).real / (u * u + 0.25), 0, 600, limit=500
    )
    return 100 * np.exp(-0.01 * maturity) * (1 - np.exp(k / 2) * integral[0] / np.pi)


@pytest.mark.parametrize("method", ["fourier", "fft", "graded", "matrix"])
def test_europeans_agree_with_quadrature(method):
    laws, maturities = [law + KOU for law in LAWS], np.array([0.05, 0.35, 1.2])
    model = jd.Model(jd.Piecewise(TIMES, laws), VOL)
    got = jd.price(jd.European("call", 103.0, maturities), model, MARKET, method=method, tol=1e-5)
    np.testing.assert_allclose(got, [lewis_call(103, time, laws, VOLS) for time in maturities], atol=1e-3)


def test_a_sum_may_hold_pieces_and_pieces_may_be_sums():
    option, inside = jd.European("put", 95, 0.6), jd.Piecewise(TIMES, [law + KOU for law in LAWS])
    want = jd.price(option, jd.Model(inside), MARKET)
    for method in ("fourier", "fft"):
        assert jd.price(option, jd.Model(JUMPS + KOU), MARKET, method=method) == pytest.approx(want, abs=1e-4)


@pytest.mark.parametrize("method", ["auto", "matrix", "banded"])
def test_like_laws_add_their_scales(method):
    option, half = jd.Bermudan("put", 100, 0.5, dates=3), jd.Meixner(0.25, -0.8, 0.4)
    want = jd.price(option, jd.Model(jd.Meixner(0.25, -0.8, 0.8), 0.1), MARKET)
    law = jd.Piecewise([0.2, 1], [half + half, jd.Meixner(0.25, -0.8, 0.1) + jd.Meixner(0.25, -0.8, 0.7)])
    assert jd.price(option, jd.Model(law, 0.1), MARKET, method=method, tol=1e-5) == pytest.approx(
        want, abs=1e-3
    )


@pytest.mark.parametrize(
    "option",
    [
        jd.American("put", 100, 1.0),
        jd.Barrier("put", 100, 1.0, lower=85),
        jd.Digital("call", 100, 1.0),
    ],
    ids=lambda option: type(option).__name__,
)
def test_pieces_that_differ_in_speed_alone_are_a_change_of_clock(option):
    speeds, market = np.array([2.0, 0.3, 1.1]), jd.Market(100.0)
    model = jd.Model(
        jd.Piecewise(TIMES, [jd.NIG(15, -5, 0.3 * speed) for speed in speeds]),
        jd.Piecewise(TIMES, 0.1 * np.sqrt(speeds)),
    )
    clock = lengths(1.0) @ speeds
    rates = jd.Curve([*TIMES[:2], 1.0], 0.05 * np.cumsum(lengths(1.0) * speeds) / [*TIMES[:2], 1.0])
    want = jd.price(option._with(maturity=clock), jd.Model(jd.NIG(15, -5, 0.3), 0.1), market._with(rate=0.05))
    assert jd.price(option, model, market._with(rate=rates)) == pytest.approx(want, abs=2e-4)


def test_an_american_under_a_piecewise_vol_is_the_limit_of_bermudans():
    model = jd.Model(vol=VOL)
    coarse, fine = (jd.price(jd.Bermudan("put", 105, 1.0, dates=n), model, MARKET) for n in (400, 800))
    assert jd.price(jd.American("put", 105, 1.0), model, MARKET) == pytest.approx(2 * fine - coarse, abs=2e-4)


def test_the_forward_equation_and_heston_take_pieces():
    option = jd.European("call", np.array([90.0, 100, 115]), np.array([[0.2], [1.0]]))
    flat = jd.LocalVol.from_grid([50, 200], [0.0], [[0.1], [0.1]])
    want = jd.price(option, jd.Model(JUMPS + KOU, 0.1), MARKET)
    np.testing.assert_allclose(jd.price(option, jd.Model(JUMPS + KOU, flat), MARKET), want, atol=1e-4)
    option, model = jd.European("put", 100, 0.5), jd.Model(JUMPS, jd.Heston(0.02, 2, 0.03, 0.3, -0.6))
    want = jd.price(option, model, MARKET)
    assert jd.price(option, model, MARKET, method="graded", tol=1e-4) == pytest.approx(want, abs=1e-2)


@pytest.mark.parametrize("option", [jd.European("put", 100, 0.9), jd.Bermudan("put", 100, 0.9, dates=3)])
def test_each_piece_broadcasts(option):
    def model(delta, vol, intensity):
        laws = [LAWS[0], jd.NIG(15, -5, delta), LAWS[2]]
        return jd.Model(
            jd.Piecewise(TIMES, laws) + jd.Kou(intensity, 0.2, 25, 9), jd.Piecewise([0.5, 1], [vol, 0.1])
        )

    deltas, vols = np.array([0.1, 0.3, 0.6]), np.array([[0.0], [0.2]])
    got = jd.price(option, model(deltas, vols, deltas), MARKET)
    want = [[jd.price(option, model(d, v, d), MARKET) for d in deltas] for v in vols[:, 0]]
    np.testing.assert_allclose(got, want, atol=1e-4)


def test_two_laws_of_one_class_broadcast_against_each_other():
    law = jd.NIG(15, -5, np.array([[0.1], [0.2]])) + jd.NIG(15, -5, np.array([0.1, 0.2, 0.3]))
    option, both = jd.European("call", 100, 1.0), jd.NIG(15, -5, law.laws[0].delta + law.laws[1].delta)
    np.testing.assert_allclose(*(jd.price(option, jd.Model(x), MARKET) for x in (law, both)), atol=1e-4)


@pytest.mark.parametrize("method", ["fourier", "fft"])
def test_greeks_reach_each_piece_and_theta_uses_up_the_first(method):
    option, step = jd.European("call", 100, 0.3), 1e-4
    found = jd.greeks(option, jd.Model(JUMPS, VOL), MARKET, method=method)
    moved = [lewis_call(100, 0.3, [LAWS[0], jd.NIG(15, -5, 0.3 + h), LAWS[2]], VOLS) for h in (step, -step)]
    assert found.jumps.pieces[1].delta == pytest.approx((moved[0] - moved[1]) / (2 * step), rel=1e-4)
    assert found.jumps.pieces[2].delta == 0

    def later(time):
        times = np.array(TIMES) - time
        model = jd.Model(jd.Piecewise(times, LAWS), jd.Piecewise(times, VOLS))
        return jd.price(jd.European("call", 100, 0.3 - time), model, MARKET, tol=1e-12)

    assert found.theta == pytest.approx((later(step) - later(-step)) / (2 * step), rel=1e-4)


def test_jax_differentiates_each_piece_in_a_program_of_one_size():
    jax = pytest.importorskip("jax")
    option, model = jd.European("call", 100.0, 1.0), jd.Model(JUMPS, VOL)
    slopes = jax.jit(jax.grad(lambda model: jd.price(option, model, MARKET)))(model)
    moved = [lewis_call(100, 1.0, LAWS, [0.25, 0.05 + h, 0.15]) for h in (1e-4, -1e-4)]
    assert slopes.vol.pieces[1] == pytest.approx((moved[0] - moved[1]) / 2e-4, rel=1e-4)

    def size(count, option):
        model = jd.Model(jd.Piecewise(np.linspace(0.1, 1, count), [LAWS[0]] * count))
        program = jax.make_jaxpr(lambda model: jd.price(option, model, MARKET))(model)
        return str(program).count(" = ")

    for each in (option, jd.Bermudan("put", 100, 1.0, dates=4)):
        assert size(40, each) < 1.1 * size(4, each)

    def by_delta(delta):
        return jd.price(option, jd.Model(jd.Piecewise([0.5, 1], [LAWS[0], jd.NIG(15, -5, delta)])), MARKET)

    assert np.isnan(jax.jit(by_delta)(np.array([0.3, -1.0, np.nan]))).tolist() == [False, True, True]


def test_pieces_survive_being_leaves():
    jax = pytest.importorskip("jax")
    option, uneven = jd.European("call", 100, 1.0), jd.Piecewise([0.5, 1], [0.2, [0.1, 0.3]])
    for model in (jd.Model(JUMPS + KOU, VOL), jd.Model(vol=uneven)):
        again = jax.tree.map(np.array, model)
        assert again == model and jax.tree.structure(again) == jax.tree.structure(model)
        np.testing.assert_array_equal(*(jd.price(option, x, MARKET) for x in (again, model)))
        assert jax.tree.leaves(jax.tree.map(lambda _: "any", model))[0] == "any"
    with pytest.raises(jd.InputError, match="must be"):
        jd.price(option, jd.Model(vol=jax.tree.map(lambda x: x - 0.08, VOL)), MARKET)


def test_every_array_library(xp):
    model = jd.Model(jd.Piecewise(TIMES, [LAWS[0], jd.NIG(15, -5, xp.asarray([0.3, 0.3])), LAWS[2]]), VOL)
    for method in ("fourier", "fft"):
        got = jd.price(jd.European("call", 100, 1.0), model, MARKET, method=method)
        xp.assert_close(got, np.full(2, lewis_call(100, 1.0, LAWS, VOLS)), atol=1e-4)


def test_float32_pieces_give_float32():
    model = jd.Model(vol=jd.Piecewise([0.5, 1], [np.float32(0.2), 0.1]))
    assert jd.price(jd.European("call", 100, 1.0), model, MARKET).dtype == np.float32


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jd.Piecewise([0.5], [0.1, 0.2]), "1 times and 2 pieces"),
        (lambda: jd.Piecewise([1, 0.5], [0.1, 0.2]), "greater than the one before"),
        (lambda: jd.Piecewise([0, 1], [0.1, 0.2]), "times = 0"),
        (lambda: jd.Piecewise([], []), "number of pieces"),
        (lambda: jd.Piecewise([0.5, 1], [0.1, -0.2]), "-0.2 must be"),
        (lambda: jd.Piecewise([0.5, 1], [LAWS[0], KOU]), "NIG and pieces.1. is Kou"),
        (lambda: jd.Piecewise([0.5, 1], [LAWS[0], 0.2]), "must be a jump law"),
        (lambda: jd.Piecewise([0.5, 1], [JUMPS, JUMPS]), "times or a table of its own"),
        (lambda: jd.Piecewise([0.5, 1], [[0.1, 0.2], [0.1, 0.2, 0.3]]), "do not broadcast"),
        (lambda: jd.Model(jumps=VOL), "must be a jump law"),
        (lambda: jd.Model(vol=JUMPS), "give it as jumps"),
    ],
)
def test_bad_pieces_are_refused(build, message):
    with pytest.raises(jd.InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("model", "version"),
    [
        (jd.Model(LAWS[0], 0.1), 1),
        (jd.Model(LAWS[0] + KOU), 2),
        (jd.Model(vol=jd.Piecewise([0.5, 1], [[0.1, 0.2], 0.3])), 2),
        (jd.Model(jd.Piecewise(TIMES, [law + KOU for law in LAWS]) + KOU, VOL), 2),
    ],
)
def test_files_and_pickles_hold_them(model, version, tmp_path):
    jd.save_model(path := tmp_path / "model.json", model)
    assert json.loads(path.read_text())["version"] == version
    assert jd.load_model(path).model == model == pickle.loads(pickle.dumps(model))
