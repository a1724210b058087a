import numpy as np
import pytest

import jdgpu as jd


@pytest.mark.parametrize("objective", ["vol", "price"])
@pytest.mark.parametrize(("strikes", "cash"), [([100], 20), ([80, 90, 100, 110], 20), ([100], 45)])
def test_american_calls_before_a_large_dividend(strikes, cash, objective):
    """Each is worth about the European that expires on the dividend's day: 5.6660 at 100, if that is 20."""
    market, option = jd.Market(100, dividends=[(182 / 365, cash)]), jd.American("call", strikes, 1.0)
    quotes = jd.Quotes("call", strikes, 1.0, jd.price(option, jd.Model(vol=0.2), market), american=True)
    fit = jd.calibrate(quotes, jd.Model(vol=0.3), market, objective=objective, backend="numpy")
    assert fit.converged
    assert fit.model.vol == pytest.approx(0.2, abs=2e-5)
    np.testing.assert_allclose(fit.table().error, 0, atol=1e-3)
