"""Run by test_sharding.py in fresh processes: `sharding_program.py [PORT PROCESS_ID]`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

from jdgpu_backends import backend_named

if len(sys.argv) > 1:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address, 2, int(sys.argv[2]), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
backend = backend_named("jax")
rows_seen = set()


def rows(batched, shared):
    rows_seen.add(len(batched["x"]))
    return backend.repeat(3, lambda i, v: jnp.sin(v) + shared * jnp.log(batched["x"]), batched["x"])


def mapped(x, shared):
    return backend.map_rows(rows, {"x": x}, shared)


def plain(x, shared):
    return rows({"x": x}, shared)


def gradient(f):
    return jax.grad(lambda x, shared: jnp.sum(f(x, shared) ** 2), argnums=(0, 1))


x, shared = jnp.linspace(1, 2, 21).reshape(7, 3), jnp.array([0.1, 0.2, 0.3])
mapped(x, shared)
assert rows_seen == {-(-7 // jax.device_count())}
for transform in (
    lambda f: f,
    lambda f: jax.jit(gradient(f)),
    lambda f: jax.jit(lambda x, s: jax.vmap(f, (None, 0))(x, jnp.stack([s, 2 * s]))),
):
    for pair in zip(*(jax.tree.leaves(transform(f)(x, shared)) for f in (mapped, plain)), strict=True):
        np.testing.assert_allclose(*map(backend.to_numpy, pair), rtol=1e-12)

last = jax.local_devices()[-1]
pinned = jax.device_put(x, last)
with backend.placement([pinned])():
    assert backend.jit(mapped)(pinned, shared).devices() == {last}
print("agreed on", jax.device_count())
