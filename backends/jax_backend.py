"""JAX: compilation, loops, derivative rules and sharding. No global setting is changed."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cache, lru_cache, partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

from jdgpu_backends import jax_banded, jax_inverse, jax_loops, jax_placement, spectra
from jdgpu_backends.elementwise import Correction, Elementwise, changes_sign, on_both_sides
from jdgpu_backends.errors import BackendError
from jdgpu_backends.jax_bundle import Bundle
from jdgpu_backends.portable import CPU_WORKING_SET, NO_LIMIT, Array, Backend, Solve


@lru_cache(maxsize=256)
def _compiled(fn: Callable[..., Any], static_argnums: int | tuple[int, ...]) -> Callable[..., Any]:
    @wraps(fn)
    def precise(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return fn(*args, **kwargs)

    nested = jax.jit(precise, static_argnums=static_argnums)

    @cache
    def outermost() -> Callable[..., Any]:
        return jax.jit(precise, static_argnums=static_argnums, compiler_options=_compiler_options())

    # Only the outermost program may have compiler options.
    return lambda *args: (outermost() if _is_outermost() else nested)(*args)


_CPU_OPTIONS = {
    # XLA's older emitters compile these programs in half the time.
    "xla_cpu_use_fusion_emitters": False,
    # An FFT that waits for helpers from the pool that it runs in can deadlock, if programs run side by side.
    "xla_cpu_multi_thread_eigen": False,
}


@cache
def _compiler_options() -> dict[str, bool]:
    """Those that this XLA knows."""
    known = {}
    for name, value in _CPU_OPTIONS.items():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None, compiler_options={name: value})()
            known[name] = value
    return known


def _is_outermost() -> bool:
    """Tell whether no transformation, such as jit or grad, is under way."""
    return get_opaque_trace_state() == _untransformed()


@cache
def _untransformed() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()


class _OneZeroARow(Elementwise):
    """A CPU gathers the neighbours of each row's zero, unless some row has more than one."""

    def beside_zeros(self, correction: Correction, x: Array, noise: float) -> Array:
        # Storing its many intermediates costs a gradient more than repeating it.
        everywhere, size = JAX.recomputed(partial(super().beside_zeros, correction, noise=noise)), x.shape[-1]
        if JAX.waits_to_branch():
            return everywhere(x)
        # One sum finds a row's zero and shows a second: it is below 2 size only if there is at most one.
        labels = jnp.arange(size, 2 * size - 1, dtype=jnp.float32)
        total = jnp.sum(jnp.where(changes_sign(self, x[..., :-1], x[..., 1:], noise), labels, 0), axis=-1)

        def gathered(x: Array) -> Array:
            cell, nodes = (total.astype(jnp.int32) - size)[..., None], jnp.arange(size, dtype=jnp.int32)
            four = JAX.take_last(x, jnp.clip(cell + jnp.arange(-1, 3, dtype=jnp.int32), 0, size - 1))
            both = on_both_sides(self, correction, four, noise)
            return jnp.where(nodes == cell, both[..., :1], jnp.where(nodes == cell + 1, both[..., 1:], 0.0))

        return lax.cond(jax_loops.any_mapped(total >= 2 * size), everywhere, gathered, x)


class JaxBackend(Backend):
    """Arrays are created uncommitted, so that they follow their operands to any device or sharding."""

    compiles = True
    differentiates = True
    _elementwise = _OneZeroARow

    def asarray(self, x: Any, dtype: Any = None, device: Any = None) -> Array:
        if not isinstance(x, (jax.Array, np.ndarray, float, int)):
            x = self._import(x, dtype, device)
        if device is None and not jax.sharding.get_abstract_mesh().empty and _is_outermost():
            device = jax_placement.across(jax.sharding.get_mesh())
        return jnp.asarray(x, dtype=dtype, device=device)

    def device_of(self, x: Any) -> Any:
        return None

    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def whole(self, x: Array) -> Array:
        return jax_placement.whole(x)

    def placement(self, arrays: Sequence[Array]) -> Callable[[], AbstractContextManager[Any]]:
        return jax_placement.beside(arrays, _is_outermost())

    def widest_float(self) -> Any:
        return jnp.float32 if self.lacks_float64() else jnp.float64

    def lacks_float64(self) -> str | None:
        if jax_placement.platform() == "tpu":
            return "A TPU has no float64"
        if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
            return 'JAX has x64 off (jax.config.update("jax_enable_x64", True) turns it on)'
        return None

    def at_widest(self) -> AbstractContextManager[Any]:
        return jax.enable_x64(jax_placement.platform() != "tpu")

    def tracing(self) -> bool:
        return not _is_outermost() and isinstance(lax.iota(np.int32, 1), jax.core.Tracer)

    def eagerly(self) -> AbstractContextManager[Any]:
        return jax.ensure_compile_time_eval()

    def devices(self) -> list[str]:
        return [f"{device.platform}:{device.id} ({device.device_kind})" for device in jax.devices()]

    def require_device(self) -> None:
        try:
            jax.devices()
        except RuntimeError as error:
            raise BackendError(f"JAX cannot start ({error}): check JAX_PLATFORMS and the driver") from error

    def is_accelerator(self) -> bool:
        return jax_placement.platform() != "cpu"

    def working_set(self) -> int:
        return NO_LIMIT if self.is_accelerator() else 4 * CPU_WORKING_SET

    def is_on_cores(self) -> bool:
        return not self.is_accelerator() and jax.device_count() == 1 and _is_outermost()

    def side_by_side(self, calls: Sequence[Callable[[], Any]], most: int) -> list[Any]:
        x64, device = jax.enable_x64.value, jax.default_device.value

        def finished(call: Callable[[], Any]) -> Any:
            # JAX's settings are each thread's own.
            with jax.enable_x64(x64), jax.default_device(device):
                return jax.block_until_ready(call())

        return super().side_by_side([partial(finished, call) for call in calls], most)

    def free_memory(self) -> int | None:
        if not self.is_accelerator():
            return None
        stats = [device.memory_stats() or {} for device in jax.local_devices()]
        if not all("bytes_limit" in each for each in stats):
            return None
        # Processes must agree on their shapes, so among several only the limit counts.
        is_alone = jax.process_count() == 1
        return min(each["bytes_limit"] - is_alone * each.get("bytes_in_use", 0) for each in stats)

    def waits_to_branch(self) -> bool:
        return jax_placement.platform() == "gpu"

    def synchronize(self, x: Any) -> Any:
        return jax.block_until_ready(x)

    def jit(self, fn: Callable[..., Any], static_argnums: int | Sequence[int] = ()) -> Callable[..., Any]:
        return _compiled(fn, static_argnums if isinstance(static_argnums, int) else tuple(static_argnums))

    def bundled(self, tree: Any) -> Callable[[], Any]:
        return Bundle.of(tree, gather=_is_outermost())  # under the caller's jit, floats are constants

    def recomputed(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        return jax.checkpoint(fn, prevent_cse=False)

    def stop_gradient(self, x: Any) -> Any:
        return lax.stop_gradient(x)

    def slopes(
        self, fn: Callable[[dict[str, Any]], Array], names: Sequence[str], dtype: Any
    ) -> dict[str, Array]:
        return jax.jacfwd(fn)({name: jnp.zeros((), dtype) for name in names})

    def slope_and_curvature(self, fn: Callable[[Any], Array], dtype: Any) -> tuple[Array, Array]:
        zero, one = jnp.zeros((), dtype), jnp.ones((), dtype)
        return jax.jvp(lambda offset: jax.jvp(fn, (offset,), (one,)), (zero,), (one,))[1]

    def root(self, residual: Callable[[Array], Array], find: Callable[[Array], Array], guess: Array) -> Array:
        def divided(linear: Callable[[Array], Array], change: Array) -> Array:
            slope = linear(jnp.ones_like(guess))
            # A flat or failed element must not put a NaN into the gradient of what is shared.
            return change / jnp.where(jnp.abs(slope) > 0, slope, jnp.inf)

        return lax.custom_root(residual, guess, lambda _, start: find(start), divided)

    def repeat(self, count: Any, step: Callable[[Any, Any], Any], carry: Any) -> Any:
        if isinstance(count, jax.core.Tracer):
            return lax.fori_loop(0, count, step, carry)
        if count <= 0:
            return carry
        return jax_loops.scan(lambda carry, index: (step(index, carry), None), carry, jnp.arange(int(count)))[
            0
        ]

    def scan(self, step: Callable[[Any, Any], Any], carry: Any, xs: tuple[Array, ...]) -> tuple[Any, Any]:
        return jax_loops.scan(step, carry, tuple(xs))

    def iterate(
        self, step: Callable[[Any], Any], carry: Any, unfinished: Callable[[Any], Array], limit: int
    ) -> Any:
        return jax_loops.iterate(step, carry, unfinished, limit)

    def cond(
        self, flag: Any, if_true: Callable[[Any], Any], if_false: Callable[[Any], Any], operand: Any
    ) -> Any:
        if not isinstance(flag, jax.core.Tracer):
            return super().cond(flag, if_true, if_false, operand)
        if self.waits_to_branch():
            return jax_loops.select(flag, if_true(operand), if_false(operand))
        return lax.cond(flag, if_true, if_false, operand)

    def lookup(self, table: Array, index: Any) -> Array:
        return lax.dynamic_index_in_dim(table, index, keepdims=False)

    def map_rows(self, fn: Callable[[Any, Any], Any], batched: Any, shared: Any) -> Any:
        if jax.device_count() == 1:
            return fn(batched, shared)
        leaves = jax.tree.leaves(batched)
        if not leaves or len(leaves[0]) <= 1:
            return fn(batched, shared)
        if (mesh := jax_placement.mesh_for(jax.tree.leaves((batched, shared)))) is None:
            return fn(batched, shared)
        run = jax_placement.over_rows if self.tracing() else _compiled(jax_placement.over_rows, (0, 1))
        return run(fn, mesh, batched, shared)

    def ends(self, values: Array) -> tuple[Array, Array]:
        # XLA would fuse the slices into each user, and so work both ends out again for every element, which
        # takes a CPU as long as an FFT. Nothing is fused across a branch.
        sliced = super().ends
        if self.waits_to_branch():
            return sliced(values)
        return lax.cond(lax.optimization_barrier(True), sliced, lambda x: sliced(jnp.zeros_like(x)), values)

    def take_last(self, values: Array, indices: Array) -> Array:
        rank = max(values.ndim, indices.ndim)
        values, indices = (jnp.expand_dims(x, tuple(range(rank - x.ndim))) for x in (values, indices))
        return jnp.take_along_axis(values, indices, axis=-1, mode="promise_in_bounds")

    def erfc(self, x: Array) -> Array:
        return lax.erfc(x)

    def gammaln(self, x: Array) -> Array:
        return lax.lgamma(x)

    def inverse(self, matrices: Array, definite: bool = False) -> Array:
        return jax_inverse.without_pivoting(matrices) if definite else jnp.linalg.inv(matrices)

    def singular_basis(self, matrices: Array) -> tuple[Array, Array]:
        return lax.platform_dependent(
            matrices, cpu=super().singular_basis, default=partial(spectra.by_resolvents, self)
        )

    def _factor(self, bands: list[Array], axis: int) -> Solve:
        return jax_banded.factor(bands, axis, keeps_levels=self.is_accelerator())


JAX = JaxBackend("jax", jnp)
