"""Run by test_devices.py on 4 devices: the caller's choice of devices is kept, and the prices are NumPy's."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jdgpu as jd

DEVICES, DELTAS = jax.devices(), np.linspace(0.3, 0.6, 6)
EUROPEAN, MARKET = jd.European("call", 100, 1.0), jd.Market(100, 0.05)
# Maturities so far apart are priced in groups, which are put together on the host.
GROUPED = jd.Bermudan("put", 100, [[0.1], [2.0]], dates=(0.1, 1.0, 2.0))


def model(deltas):
    return jd.Model(jd.NIG(15, -5, deltas), 0.15)


def price(deltas, option=EUROPEAN, **settings):
    return jd.price(option, model(deltas), MARKET, **settings)


PLAN = jd.plan(EUROPEAN, model(DELTAS), MARKET)
GRID = {"option": jd.Bermudan("put", 100, 1.0, dates=2), "nodes": 128}
PRICES, SLOPES = price(DELTAS), jd.greeks(EUROPEAN, model(DELTAS), MARKET).jumps.delta
gradient = jax.grad(lambda deltas: price(deltas, method=PLAN).sum())


def check(found, expected, devices):
    assert found.devices() == set(devices), found.sharding
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-4)


check(price(DELTAS, backend="jax"), PRICES, DEVICES)  # the programs of this call must not serve the next
pinned = jax.device_put(DELTAS, DEVICES[2])
check(price(pinned), PRICES, DEVICES[2:3])
check(price(pinned, GROUPED), price(DELTAS, GROUPED), DEVICES[2:3])
check(gradient(pinned), SLOPES, DEVICES[2:3])
with jax.default_device(DEVICES[1]):
    check(price(DELTAS, backend="jax"), PRICES, DEVICES[1:2])
    check(jax.jit(gradient)(DELTAS), SLOPES, DEVICES[1:2])
with pytest.raises(jd.InputError, match="different devices"):
    price(pinned, jd.European("call", jax.device_put(np.full(6, 100.0), DEVICES[0]), 1.0))

for shape, kind in (((2, 2), AxisType.Explicit), ((3, 1), AxisType.Auto)):
    devices = DEVICES[-shape[0] * shape[1] :]
    mesh = jax.make_mesh(shape, ("x", "y"), (kind, kind), devices=devices)
    split = jax.device_put(DELTAS, NamedSharding(mesh, PartitionSpec("x")))
    check(price(split), PRICES, devices)
    check(jax.jit(gradient)(split), SLOPES, devices)
    if kind == AxisType.Explicit:
        check(price(split, **GRID), price(DELTAS, **GRID), devices)
        check(jd.greeks(EUROPEAN, model(split), MARKET).jumps.delta, SLOPES, devices)
        vols = jd.implied_vol(jax.device_put(PRICES, split.sharding), EUROPEAN, MARKET)
        check(vols, jd.implied_vol(PRICES, EUROPEAN, MARKET), devices)
        with jax.set_mesh(mesh):
            check(jax.jit(lambda deltas: price(deltas, method=PLAN))(split), PRICES, devices)
print("placed")
