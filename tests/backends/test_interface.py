"""Dispatch, conversion and the array functions of each backend."""

import pickle
import subprocess
import sys
from types import SimpleNamespace

import array_api_strict
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jdgpu_backends import BackendError, backend_named, backend_of, is_traced

NUMPY, JAX = backend_named("numpy"), backend_named("jax")


def test_the_foreign_library_wins(xp):
    x = xp.asarray([1.0])
    assert backend_of(1.0, np.ones(2), x, None, np.float32(1)) is backend_of([[x], 2]) is xp.backend
    assert backend_of([1.0]) is backend_of() is NUMPY


def test_errors_say_what_to_do(monkeypatch):
    with pytest.raises(BackendError, match="cannot be mixed"):
        backend_of(jnp.ones(1), array_api_strict.ones(1))
    with pytest.raises(BackendError, match="choose 'numpy'"):
        backend_named("torch")
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(BackendError, match="pip install jax"):
        backend_named("jax")


def test_backends_stay_singletons_when_pickled():
    assert pickle.loads(pickle.dumps(JAX)) is JAX


def test_import_is_light_and_trees_wait_for_jax():
    program = """
import sys, jdgpu_backends
class Early: pass
class Late: pass
jdgpu_backends.register_tree(Early, lambda obj: ((1,), None), lambda aux, children: Early())
assert not {"jax", "cupy", "scipy", "jdgpu"} & set(sys.modules)
import jax
jdgpu_backends.register_tree(Late, lambda obj: ((2,), None), lambda aux, children: Late())
assert jax.tree.leaves([Early(), Late()]) == [1, 2]
with jax.enable_x64(False):
    assert jdgpu_backends.backend_named("jax").widest_float() == jax.numpy.float32
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_arrays_move_between_libraries(xp):
    strict = array_api_strict.asarray([1.0, 2.0], device=array_api_strict.Device("device1"))
    for source in ([1, 2], np.array([1, 2]), jnp.array([1.0, 2.0]), strict, [jnp.array(1.0), 2]):
        xp.assert_close(xp.asarray(source, "float32"), [1.0, 2.0], dtype="float32")


def test_tracing_means_staging():
    seen = []

    def record(x):
        seen.append((JAX.tracing(), is_traced(x)))
        return x

    for transform in (jax.jit, jax.grad, lambda f: f):
        transform(record)(1.0)
    assert seen == [(True, True), (False, True), (False, False)]


def test_jit_is_cached_precise_and_quiet():
    def cube(a):
        return jnp.sum(a @ a @ a)

    assert JAX.jit(cube) is JAX.jit(cube)
    text = jax.jit(jax.grad(JAX.jit(cube))).lower(jnp.ones((2, 2), "float32")).as_text()
    assert text.count("precision = [HIGHEST, HIGHEST]") == text.count("dot_general") > 2
    assert jax.config.jax_default_matmul_precision is None
    with np.errstate(all="raise"):
        assert NUMPY.jit(np.log)(0.0) == -np.inf


@pytest.mark.parametrize(
    ("shape", "index_shape"), [((5,), (2, 3)), ((2, 5), (3,)), ((2, 1, 5), (4, 3)), ((4, 5), (2, 1, 3))]
)
def test_take_last(xp, shape, index_shape):
    rng = np.random.default_rng(0)
    values, indices = rng.normal(size=shape), rng.integers(5, size=index_shape)
    expected = np.sum(values[..., None, :] * (indices[..., None] == np.arange(5)), axis=-1)
    xp.assert_close(xp.run(xp.backend.take_last, xp.asarray(values), xp.asarray(indices, "int64")), expected)


@pytest.mark.parametrize("rows", [1, 10_000])
def test_transforms_keep_single_precision(xp, rows):
    wave = np.tile(np.cos(2 * np.pi * np.arange(15) / 15), (rows, 1))
    spectrum = xp.run(xp.backend.rfft, xp.asarray(wave, "float32"))
    xp.assert_close(spectrum, np.tile(7.5 * np.eye(8)[1], (rows, 1)), atol=1e-5, dtype="complex64")
    xp.assert_close(xp.run(lambda s: xp.backend.irfft(s, 15), spectrum), wave, atol=1e-6, dtype="float32")


def test_special_functions(xp):
    x = np.concatenate([np.linspace(-6.01, 26, 400), [0.0, 1e-9, 1.5, 1e8]])
    xp.assert_close(xp.run(xp.backend.erfc, xp.asarray(x)), special.erfc(x), rtol=2e-13)
    xp.assert_close(xp.run(xp.backend.gammaln, xp.asarray(x)), special.gammaln(x), rtol=1e-13, atol=1e-13)


def test_the_inverse_by_blocks_and_its_derivative():
    backend, rng = backend_named("jax"), np.random.default_rng(0)
    for size in (5, 17, 83):
        a, direction = rng.normal(size=(2, 2, size, size))
        a = a - a.mT + a @ a.mT / size + np.eye(size)
        got = jax.jit(lambda *p: jax.jvp(lambda m: backend.inverse(m, True), p[:1], p[1:]))(a, direction)
        inverse = np.linalg.inv(a)
        np.testing.assert_allclose(got, [inverse, -inverse @ direction @ inverse], atol=1e-11)


def test_jax_reports_the_least_free_memory_of_its_accelerators(monkeypatch):
    def device(in_use):
        return SimpleNamespace(memory_stats=lambda: {"bytes_limit": 12 << 30, "bytes_in_use": in_use})

    backend = backend_named("jax")
    monkeypatch.setattr("jdgpu_backends.jax_placement.platform", lambda: "gpu")
    monkeypatch.setattr("jax.local_devices", lambda: [device(0), device(3 << 30)])
    assert backend.free_memory() == 9 << 30
    monkeypatch.setattr("jax.local_devices", lambda: [SimpleNamespace(memory_stats=lambda: None)])
    assert backend.free_memory() is None
