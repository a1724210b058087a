"""Loops: their values everywhere, and on JAX their derivatives, memory and lowering."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jdgpu_backends import backend_named, jax_loops

JAX = backend_named("jax")


@pytest.mark.parametrize("count", [0, 3, 53])
def test_repeat(xp, count):
    def total(table):
        return xp.backend.repeat(count, lambda i, s: 0.5 * s + xp.backend.lookup(table, i), table[0])

    expected = sum(i * 0.5 ** (count - 1 - i) for i in range(count))
    xp.assert_close(xp.run(total, xp.asarray(np.arange(60))), expected, rtol=1e-15)


def test_scan_and_cond(xp):
    def step(total, x):
        total = xp.backend.cond(x[0] > 9, lambda s: s + x[1], lambda s: s, total)
        return total, total

    x = np.arange(53.0)
    last, totals = xp.run(lambda x: xp.backend.scan(step, x[0], (x, 2 * x)), xp.asarray(x))
    xp.assert_close(totals, np.cumsum(2 * x * (x > 9)))
    xp.assert_close(last, 2 * x[10:].sum())


@pytest.mark.parametrize(("limit", "expected"), [(50, 128.0), (5, 32.0)])
def test_iterate(xp, limit, expected):
    double = xp.run(lambda x: xp.backend.iterate(lambda v: 2 * v, x, lambda v: v < 100, limit), xp.asarray(1))
    xp.assert_close(double, expected)


@pytest.mark.parametrize("kept_bytes", [0, 1 << 28])
def test_iterate_under_vmap_and_grad(monkeypatch, kept_bytes):
    monkeypatch.setattr(jax_loops, "_KEPT_BYTES", kept_bytes)
    slope = jax.grad(lambda x: JAX.iterate(lambda v: v * x, x, lambda v: v < 100, 20))
    np.testing.assert_allclose(jax.jit(jax.vmap(slope))(jnp.array([2.0, 11.0, 200.0])), [7 * 2**6, 22, 1])


def test_repeat_is_traced_once_and_has_second_derivatives():
    traces = []

    def power(x, count=53):
        return JAX.repeat(count, lambda i, v: traces.append(i) or v * x, jnp.ones_like(x))

    np.testing.assert_allclose(jax.jit(jax.hessian(power))(1.01), 53 * 52 * 1.01**51, rtol=1e-13)
    assert len(traces) == 1
    assert jax.jit(power)(2.0, 5) == 32


def test_gradient_memory_grows_as_the_root_of_the_steps():
    def memory(count):
        slope = jax.grad(lambda x: JAX.repeat(count, lambda i, v: jnp.sin(v), x).sum())
        return jax.jit(slope).lower(jnp.ones(10_000)).compile().memory_analysis().temp_size_in_bytes

    assert memory(1600) < 5 * memory(100)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_accelerators_get_no_loop_over_nodes(platform):
    def loss(d):
        x = JAX.tridiagonal(-d, 3 * d, -d)(JAX.irfft(JAX.rfft(d), 8))
        return JAX.banded([d, 4 * d, d], [-2, 0, 1])(x).sum()

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(jax.grad(loss)), platforms=[platform])(jnp.ones((3, 8)))
    assert not re.search(r"stablehlo\.while|lapack|callback|f64", exported.mlir_module())


def test_a_root_has_the_derivatives_of_the_exact_zero():
    def cube_root(x):
        return JAX.root(lambda y: y**3 - x, lambda _: jnp.round(jnp.cbrt(x)), jnp.ones_like(x))

    assert jax.grad(cube_root)(jnp.asarray(8.0)) == pytest.approx(1 / 12)
    assert jax.jit(jax.hessian(cube_root))(8.0) == pytest.approx(-1 / 144)
