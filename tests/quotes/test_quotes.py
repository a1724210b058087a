import numpy as np
import pytest

from jdgpu import InputError
from jdgpu.quotes.quotes import Quotes


def test_broadcasts_fills_mids_and_selects():
    quotes = Quotes("Call", [90, 110], [[0.5], [1]], bid=[11, 1], ask=[13, 2], spot=100, date="2024-01-05")
    chosen = quotes.select(quotes.maturity == 1)
    assert (len(quotes), len(chosen), chosen.spot, chosen.date.day) == (4, 2, 100, 5)
    assert chosen.to_frame()[["kind", "price", "weight"]].to_numpy().tolist() == [
        ["call", 12, 1],
        ["call", 1.5, 1],
    ]
    assert np.isnan(chosen.vol).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kind": "straddle"}, "kind must be"),
        ({"strike": [1, -2]}, "strike .* -2.0 at index 1"),
        ({"price": [1, np.nan]}, "index 1 has neither"),
        ({"price": [1, 2, 3]}, "broadcast"),
        ({"bid": 2, "ask": 1}, "at most ask"),
        ({"spot": 0}, "spot"),
    ],
)
def test_validation(change, message):
    with pytest.raises(InputError, match=message):
        Quotes(**{"kind": "put", "strike": [1, 2], "maturity": 1, "price": 1} | change)
