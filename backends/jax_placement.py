"""Where JAX's work runs. It is settled before anything is compiled, because a tracer shows no device.

The choice is made known as JAX's own default device or mesh, which its caches of programs heed.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jdgpu_backends.errors import BackendError

Array = Any
_WHOLE = PartitionSpec()


def platform() -> str:
    """Return "cpu", "gpu" or "tpu": the kind of device that new arrays go to."""
    device = jax.default_device.value
    return jax.default_backend() if device is None else str(getattr(device, "platform", device))


def _sharding(x: Any) -> Any:
    """The sharding to which ``x`` is committed, if any. Outside jit, grad and vmap carry the array."""
    while isinstance(x, jax.core.Tracer):
        x = getattr(x, "primal", None) if hasattr(x, "primal") else getattr(x, "val", None)
    return x.sharding if isinstance(x, jax.Array) and x.committed else None


def across(mesh: Any) -> NamedSharding:
    """A copy on each of the mesh's devices."""
    return NamedSharding(mesh, _WHOLE)


def whole(x: Array) -> Array:
    """Return ``x`` with every device of its mesh holding all of it, so that it may be cut in any way."""
    if not isinstance(x, jax.Array):
        return x
    if isinstance(x, jax.core.Tracer):
        sharding = jax.typeof(x).sharding
        return jax.sharding.reshard(x, sharding.update(spec=_WHOLE)) if any(sharding.spec) else x
    if isinstance(x.sharding, NamedSharding) and any(x.sharding.spec):
        return jax.device_put(x, across(x.sharding.mesh))
    return x


def beside(arrays: Sequence[Array], is_outermost: bool) -> Callable[[], AbstractContextManager[Any]]:
    """As `Backend.placement`."""
    shardings = [found for x in arrays if (found := _sharding(x)) is not None]
    if not shardings:
        return nullcontext
    first = shardings[0]
    if other := next((each for each in shardings if each.device_set != first.device_set), None):
        ids = (sorted(f"{d.platform}:{d.id}" for d in each.device_set) for each in (first, other))
        raise BackendError(
            "the arrays are committed to different devices, {} and {}: move them with jax.device_put".format(
                *ids
            )
        )
    if len(first.device_set) == 1:
        return lambda: jax.default_device(*first.device_set)
    if is_outermost and isinstance(mesh := getattr(first, "mesh", None), Mesh):
        return lambda: jax.set_mesh(mesh)
    return nullcontext


def mesh_for(leaves: Sequence[Array]) -> Any:
    """The mesh among whose devices rows are to be shared, or None if they are to stay where they are."""
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in leaves)
    if (mesh := next((each for each in meshes if not each.empty), None)) is not None:
        # In a shard_map the caller has shared them already.
        return None if mesh.manual_axes or mesh.size == 1 else mesh
    if jax.default_device.value is not None:
        return None
    return Mesh(np.array(jax.devices()), ("rows",))


def over_rows(fn: Callable[[Any, Any], Any], mesh: Any, batched: Any, shared: Any) -> Any:
    """Run ``fn`` on a share of the rows on each device. Every device gets the whole result."""
    rows, axes = len(jax.tree.leaves(batched)[0]), mesh.axis_names

    def padded(x: Array) -> Array:
        # Copies of a real row cannot put a NaN into the gradient of what is shared, as zeros could.
        return jnp.concatenate([x, jnp.repeat(x[-1:], -rows % mesh.size, axis=0)])

    def local(batched: Any, shared: Any) -> Any:
        count = -(-rows // mesh.size)
        own = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, lax.axis_index(axes) * count, count), batched
        )
        return lax.all_gather(fn(own, shared), axes, tiled=True)

    mapped = jax.shard_map(local, mesh=mesh, in_specs=_WHOLE, out_specs=_WHOLE, check_vma=False)
    return jax.tree.map(lambda y: y[:rows], mapped(jax.tree.map(padded, batched), shared))
