"""Blocks of rows that run side by side."""

import threading

import jax
import numpy as np
import pytest
from cases import MARKET, skew

import jdgpu as jd
from jdgpu_backends import backend_named, threads

BERMUDAN = jd.Bermudan("put", 100, 1, 12)
MODELS = jd.Model(jd.NIG(15, -5, np.linspace(0.45, 0.55, 301)))


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: {0, 1}, raising=False)


def test_calls_run_at_once_and_come_back_in_order(two_cores):
    both = threading.Barrier(2, timeout=30)
    calls = [lambda number=number: (number, both.wait(), threads.cores()) for number in range(4)]
    numbers, _, cores = zip(*threads.side_by_side(calls, 8), strict=True)
    assert numbers == (0, 1, 2, 3) and set(cores) == {1}
    assert not any(thread.name.startswith("jdgpu") for thread in threading.enumerate())


def test_an_error_in_a_thread_reaches_the_caller(two_cores):
    with pytest.raises(ZeroDivisionError):
        threads.side_by_side([lambda: 1, lambda: 1 / 0], 2)


@pytest.mark.parametrize(("limit", "cores"), [("1", 1), ("64", 2), ("0", 1), ("4,2", 2)])
def test_the_limit_on_threads_is_heeded(limit, cores, two_cores, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    assert threads.cores() == cores


def test_threads_have_the_callers_precision(two_cores):
    with jax.enable_x64(False):
        arrays = backend_named("jax").side_by_side([lambda: jax.numpy.ones(1)] * 2, 2)
    assert [array.dtype for array in arrays] == [np.float32] * 2


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_the_cores_have_no_say_in_a_price(backend, two_cores, monkeypatch):
    together = jd.price(BERMUDAN, MODELS, MARKET, backend=backend)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    np.testing.assert_array_equal(jd.price(BERMUDAN, MODELS, MARKET, backend=backend), together)
    ends = jd.price(BERMUDAN, jd.Model(jd.NIG(15, -5, [0.45, 0.5, 0.55])), MARKET, tol=1e-8)
    np.testing.assert_allclose(together[::150], ends, atol=1e-4, rtol=0)


def test_a_users_function_stays_in_the_callers_thread(two_cores):
    seen = set()

    def vol(spot, t):
        seen.add(threading.current_thread())
        return skew(spot, t)

    option = jd.Bermudan("put", np.linspace(90, 110, 64), 0.5, 2)
    jd.price(option, jd.Model(vol=jd.LocalVol(vol)), MARKET, tol=1e-4)
    assert seen == {threading.current_thread()}
