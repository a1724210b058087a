"""What a TPU does differently, on a CPU: its own eigensolver, and no float64."""

import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from jax._src.lax.linalg import eigh_p
from jax._src.tpu.linalg.eigh import _eigh_tpu_lowering
from jax.interpreters import mlir

import jdgpu as jd
from jdgpu.cli import main
from jdgpu_backends import jax_placement, spectra
from jdgpu_backends.jax_backend import JaxBackend

MODEL, MARKET = jd.Model(jd.NIG(15, -5, 0.5)), jd.Market(100, 0.05, 0.02)


@pytest.fixture
def tpu(monkeypatch):
    monkeypatch.setattr(jax_placement, "platform", lambda: "tpu")


@pytest.fixture
def tpu_algebra(tpu, monkeypatch):
    """Programs that were lowered for the other kind of device must not be reused."""
    rules = jax._src.interpreters.mlir._platform_specific_lowerings["cpu"]
    monkeypatch.setitem(rules, eigh_p, rules[eigh_p])
    mlir.register_lowering(eigh_p, _eigh_tpu_lowering, platform="cpu")
    monkeypatch.setattr(JaxBackend, "singular_basis", spectra.by_resolvents)
    jax.clear_caches()
    yield
    jax.clear_caches()


def test_a_continuous_barrier_is_right_by_the_tpus_algebra(tpu_algebra):
    """With no plan it has 384 nodes, at which the TPU's own SVD gives 7.62."""
    price = jax.jit(partial(jd.price, jd.Barrier("call", 100, 1.0, lower=85), MODEL))
    with jax.enable_x64(False):
        found = price(jd.Market(np.float32(100), 0.05, 0.02))
    assert found.dtype == np.float32 and found == pytest.approx(8.80514, abs=5e-3)


def test_a_book_and_the_command_use_float32_and_say_so(tpu):
    book = pd.DataFrame({"kind": "call", "strike": [90, 110], "maturity": 1.0})
    expected = jd.price_book(book, MODEL, MARKET)["price"]
    with pytest.warns(UserWarning, match="TPU has no float64, so the book is priced in float32"):
        found = jd.price_book(book, MODEL, MARKET, backend="jax")["price"]
    assert (found == found.astype(np.float32)).all()
    np.testing.assert_allclose(found, expected, atol=1e-2)

    flags = "--kind call --strike 90 --maturity 1 --spot 100 --rate 0.05 --dividend-yield 0.02 --backend jax"
    result = CliRunner().invoke(
        main, ["price", *flags.split(), "--jumps", "nig:alpha=15,beta=-5,delta=0.5", "--format", "csv"]
    )
    assert result.exit_code == 0 and "TPU has no float64" in result.stderr
    assert float(result.stdout.split()[-1].split(",")[-1]) == pytest.approx(expected[0], abs=1e-2)


def test_a_fit_searches_in_float32_and_says_so(tpu):
    strike, maturity = (x.ravel() for x in np.meshgrid(np.linspace(80, 120, 9), [0.25, 1.0]))
    prices = jd.price(jd.European("call", strike, maturity), MODEL, MARKET)
    quotes = jd.Quotes(kind="call", strike=strike, maturity=maturity, price=prices)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = jd.calibrate(quotes, jd.NIG, MARKET, fixed={"vol": 0.0}, backend="jax")
    assert ["search prices in float32" in str(each.message) for each in caught] == [True]
    law = fit.model.jumps
    np.testing.assert_allclose([law.alpha, law.beta, law.delta], [15, -5, 0.5], rtol=2e-3)
