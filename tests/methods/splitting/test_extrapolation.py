"""The estimate from three solves, each a third coarser."""

import numpy as np
import pytest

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
