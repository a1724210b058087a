"""The error estimates, where coarse solves mislead."""

import numpy as np
import pytest

import jdgpu as jd
from jdgpu.methods.splitting.extrapolation import widened_ladder_error

SPACINGS = (4 / 3) ** np.arange(3)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 6, 10])
def test_it_covers_an_error_of_any_steady_order(order):
    assert widened_ladder_error(list(7.0 + 1e-4 * SPACINGS**order), np) >= 1e-4


@pytest.mark.parametrize(
    "errors", [(1.0, 1.05, -3.0), (1.0, 1.05, 4.0), (1.0, -2.0, 5.0), (-1.0, -0.9, -6.0)]
)
def test_it_covers_errors_that_swing_or_agree_by_chance(errors):
    assert widened_ladder_error(list(np.array(errors)), np) >= 1.0


def skew(spot, t):
    return 0.118 + 0.065 / (1 + (spot / 100) ** 4) / (1 + t)


@pytest.mark.parametrize(
    ("option", "model", "market", "want"),
    [
        pytest.param(
            jd.American("put", 100.6, 815 / 365),
            jd.Model(vol=0.261),
            jd.Market(100.0, 0.0756, 0.0, [(21 / 365, 0.57), (386 / 365, 0.565), (751 / 365, 0.55)]),
            10.405182,  # QuantLib's finite differences, extrapolated from 13,040 steps and 2,000 nodes
            id="two extrapolations in time",
        ),
        pytest.param(
            jd.Barrier("put", 89.07, 0.878, lower=65.53, dates=12),
            jd.Model(jd.VG(0.292, -0.038, 0.2394)),
            jd.Market(100.0, 0.063, 0.006),
            1.946615,  # "graded" on 600 nodes, and "fft" on 65,536
            id="three grids, under a law that leaves kinks sharp",
        ),
        pytest.param(
            jd.Barrier("call", 87.5, 0.795, lower=99.9, upper=146.9),
            jd.Model(jd.VG(0.204, -0.316, 0.11), jd.LocalVol(skew)),
            jd.Market(100.0, 0.036, 0.017),
            0.178591,  # 2,048 steps, with no extrapolation
            id="a ladder in time beside a wall",
        ),
    ],
)
def test_a_price_meets_its_tolerance_where_coarse_solves_agree_by_chance(option, model, market, want):
    assert jd.price(option, model, market) == pytest.approx(want, abs=1e-4)
