"""Banded solves against dense ones, on every path of every backend."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import dense_solve, dominant

from jdgpu_backends import backend_named, jax_banded


@pytest.mark.parametrize(
    ("shape", "rhs_shape", "axis"),
    [
        ((1,), (1,), -1),
        ((2,), (3, 2), -1),
        ((3, 1, 9), (2, 1, 4, 9), -1),
        ((1, 6, 1), (2, 6, 5), -2),
        ((2, 5, 3), (5, 3), -2),
        ((2, 4, 1), (2, 4, 300), -2),
    ],
)
def test_tridiagonal_broadcasts(xp, shape, rhs_shape, axis):
    bands, rhs = dominant((-1, 0, 1), shape), np.random.default_rng(1).normal(size=rhs_shape)
    x = xp.run(lambda b, *d: xp.backend.tridiagonal(*d, axis=axis)(b), *map(xp.asarray, [rhs, *bands]))
    xp.assert_close(x, dense_solve(bands, (-1, 0, 1), rhs, axis), atol=1e-14)


@pytest.mark.parametrize(
    ("offsets", "size", "dtype"),
    [((-2, -1, 0, 1, 2), 11, "float64"), ((2, 0, 1), 8, "float32"), ((-2, 0, 1), 2, "complex128")],
)
def test_banded(xp, offsets, size, dtype):
    bands, rhs = dominant(offsets, (2, size)), np.random.default_rng(1).normal(size=(3, 2, size))
    bands[0] = bands[0] * (1j if dtype == "complex128" else 1)
    x = xp.run(lambda b, *d: xp.backend.banded(d, offsets)(b), *(xp.asarray(a, dtype) for a in [rhs, *bands]))
    xp.assert_close(x, dense_solve(bands, offsets, rhs), atol=20 * np.finfo(dtype).eps, dtype=dtype)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("width", "systems"), [(1, 4), (1, 500), (2, 4)])
def test_a_bad_system_spoils_only_itself(xp, width, systems):
    offsets = range(-width, width + 1)
    bands, rhs = dominant(offsets, (systems, 7)), np.ones((systems, 7))
    expected = dense_solve(bands, offsets, rhs)
    bands[0][:, 0] = bands[-1][:, -1] = np.nan  # outside the matrix
    bands[width][1, 3] = rhs[2, 6] = np.nan
    x = xp.to_numpy(xp.run(lambda b, *d: xp.backend.banded(d, offsets)(b), *map(xp.asarray, [rhs, *bands])))
    assert np.isnan(x[1:3]).any(axis=1).all()
    np.testing.assert_allclose(np.delete(x, [1, 2], 0), np.delete(expected, [1, 2], 0), atol=1e-14)


@pytest.mark.parametrize(("width", "systems"), [(1, 1), (1, 40), (2, 2)])
def test_derivatives_to_second_order(width, systems):
    offsets = range(-width, width + 1)
    bands, slopes = np.array(dominant(offsets, (systems, 6))), np.array(dominant(offsets, (systems, 6), 1))

    def derivatives(solve):
        def loss(p):
            return jnp.sum(solve(list(bands + p[0] * slopes), jnp.cos(p[1] * jnp.arange(6.0))) ** 2)

        return jax.jit(jax.jacfwd(jax.value_and_grad(loss)))(jnp.array([0.1, 0.7]))

    ours = derivatives(lambda d, b: backend_named("jax").banded(d, offsets)(b))
    dense = derivatives(lambda d, b: dense_solve(d, offsets, b, lib=jnp))
    for actual, expected in zip(ours, dense, strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-11)


@pytest.mark.parametrize("width", [1, 2])
def test_the_accelerator_path_and_its_transpose(width):
    offsets = range(-width, width + 1)
    matrix = sum(d[:, None] * np.eye(7, k=k) for d, k in zip(dominant(offsets, 7), offsets, strict=True))
    bands = [np.pad(np.diag(matrix, k), (max(-k, 0), max(k, 0))) for k in offsets]
    rhs = np.arange(7.0)
    x, y = jax.jit(lambda d: [jax_banded._reduce(None, e, rhs) for e in (d, jax_banded._transposed(d))])(
        bands
    )
    np.testing.assert_allclose([matrix @ x, matrix.T @ y], [rhs, rhs], atol=1e-13)


@pytest.mark.parametrize("width", [1, 2])
def test_an_accelerator_reduces_once_for_a_whole_loop(width, monkeypatch):
    offsets = range(-width, width + 1)
    bands, rhs = dominant(offsets, (2, 7)), np.cos(np.arange(42.0)).reshape(3, 2, 7)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    jax.clear_caches()

    def loop(solve):
        return jnp.sum(jax.lax.scan(lambda x, _: (solve(x), None), rhs, length=3)[0] ** 2)

    ours = jax.jit(lambda d: loop(jax_banded.factor(d, -1, keeps_levels=True)))
    (scan,) = (each for each in ours.trace(bands).jaxpr.eqns if each.primitive.name == "scan")
    found = jax.jit(jax.grad(ours))(bands)
    jax.clear_caches()
    assert " div " not in str(scan.params["jaxpr"]) and "integer_pow" not in str(scan.params["jaxpr"])
    expected = jax.jit(jax.grad(lambda d: loop(lambda x: dense_solve(d, offsets, x, lib=jnp))))(bands)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-15)
