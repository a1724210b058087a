"""Models, markets and options: immutable, checked on creation, and pytrees."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest
from cases import CONTRACTS, HESTON, MARKET, NIG

import jdgpu as jd


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jd.NIG([15, 4], 3.5, 0.5), r"beta = 3.5 at index 1 .*no mean.*alpha = 4"),
        (
            lambda: jd.Market([[100, 90], [np.nan, 80]]),
            r"spot = nan at index \(1, 0\) must be finite and > 0",
        ),
        (lambda: jd.Market("100"), "spot must be a real number"),
        (lambda: jd.Market(100, None), "rate must be a real number"),
        (lambda: jd.Market(100, dividends=[1, 2]), "pairs"),
        (lambda: jd.Market(100, dividends=[(0.5, -1)]), r"dividends\[0\] cash = -1"),
        (lambda: jd.Curve([1, 1], [0.1, 0.2]), "times = 1 at index 1 must be greater"),
        (lambda: jd.Curve([1, 2], [0.1]), "zero_rates has shape"),
        (lambda: jd.European(["call", "pot"], 100, 1), "kind = 'pot' at index 1"),
        (lambda: jd.European("call", 100, -1), "maturity = -1"),
        (lambda: jd.European("call", [[1, 2], [3]], 1), "strike must be a real number"),
        (lambda: jd.Barrier("call", 100, 1), "lower, upper or both"),
        (
            lambda: jd.Barrier("call", 100, 1, lower=[80, 130], upper=120),
            "lower = 130 at index 1 must be below upper",
        ),
        (lambda: jd.Barrier("call", 100, 1, lower=80, knock="up"), "knock"),
        (lambda: jd.Bermudan("put", 100, 1, 0), "number of dates = 0"),
        (lambda: jd.Bermudan("put", 100, 1, 10**9), "number of dates"),
        (lambda: jd.Bermudan("put", 100, 1, 2.5), "whole number or a sequence"),
        (lambda: jd.Bermudan("put", 100, 1, [0.5, -1]), "dates = -1 at index 1"),
        (lambda: jd.Model(jd.NIG), "must be a jump law"),
        (lambda: jd.Model(vol=lambda s, t: 0.2), r"LocalVol\(fn\)"),
        (lambda: jd.Heston(0.04, 1, 0.04, 0.5, -1.2), r"rho = -1.2 must be in \[-1, 1\]"),
        (lambda: jd.LocalVol.from_grid([1, 2], [0, 1, 2], np.ones((2, 2))), "vols has shape"),
    ],
)
def test_bad_values_are_named(make, message):
    with pytest.raises(jd.InputError, match=message):
        make()


def test_a_record_rebuilt_from_leaves_is_checked_when_priced():
    moved = jax.tree.map(lambda leaf: leaf - 1, jd.Model(NIG, 1.2))
    with pytest.raises(jd.InputError, match=r"delta = -0\.5"):
        jd.price(CONTRACTS["european"], moved, MARKET)


def test_records_cannot_be_changed_even_through_the_callers_array():
    strikes = np.array([90.0, 100.0])
    option = jd.European("call", strikes, 1)
    strikes[0] = -1
    assert option.strike[0] == 90
    with pytest.raises(dataclasses.FrozenInstanceError):
        option.maturity = 2


@pytest.mark.parametrize(
    "record",
    [
        *CONTRACTS.values(),
        jd.European(["call", "put"], [90, 100], 1),
        jd.Model(NIG, HESTON),
        jd.Model(vol=jd.LocalVol.from_grid([90, 110], [1], [[0.2], [0.1]])),
        jd.Market(100, jd.Curve([1, 2], [0.01, 0.02]), dividends=[(0.5, 1)]),
    ],
)
def test_round_trips(record):
    leaves, structure = jax.tree.flatten(record)
    assert {structure: 1}[jax.tree.structure(record)] == 1
    assert jax.tree.unflatten(structure, leaves) == record == pickle.loads(pickle.dumps(record))
    assert jax.tree.map(lambda leaf: leaf * 2, record) != record


def test_a_grid_is_linear_inside_and_flat_outside():
    local = jd.LocalVol.from_grid([80, 100, 120], [0, 1], [[0.3, 0.5], [0.2, 0.4], [0.1, 0.1]])
    np.testing.assert_allclose(local(np.array([10, 90, 110, 500.0]), 0.5), [0.4, 0.35, 0.2, 0.1])
    by_time = jd.LocalVol.from_grid(local.spots, local.times, local.vols.T)
    assert by_time(90.0, 7.0) == pytest.approx(0.45)


def test_a_curve_has_flat_forwards_inside_and_flat_zero_rates_outside():
    market = jd.Market(100, jd.Curve([1, 2], [0.02, 0.03]))
    bonds = jd.price(jd.Digital("put", 1e9, [0.5, 1.5, 2, 4]), jd.Model(vol=0.1), market)
    np.testing.assert_allclose(-np.log(bonds), [0.01, 0.04, 0.06, 0.12])


def test_a_users_law_must_give_the_spot_a_mean():
    class Gamma(jd.JumpLaw):
        rate: float

        def cumulant(self, z, xp):
            return -xp.log(1 - z / self.rate)

        def strip(self, xp):
            return -xp.inf, self.rate

    assert Gamma(2.0).rate == 2
    with pytest.raises(jd.InputError, match=r"rate = 0\.8 at index 1.*no mean"):
        Gamma([2.0, 0.8])
