"""CuPy: work is queued on the current stream of the device that holds the arrays."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

import cupy
import numpy as np
from array_api_compat import cupy as compat
from array_api_compat.cupy import linalg

from jdgpu_backends import cupy_banded, cupy_fusion, spectra
from jdgpu_backends.errors import BackendError
from jdgpu_backends.portable import Array, Backend, Solve

_MOST_BATCHED_NODES = 256
"""Above this CuPy's `solve` takes one matrix at a time. Its `inv` takes a stack of any size at once."""
_NODES_PER_MATRIX = 128
"""A batched factorisation gives a matrix one multiprocessor, so a few large ones are better taken in turn."""


def _clip(x: Array, /, min: Any = None, max: Any = None) -> Array:
    """Clip without array-api-compat's boolean masks, each of which waits for the device."""
    result = x if min is None else cupy.maximum(x, min)
    result = result if max is None else cupy.minimum(result, max)
    return result.astype(x.dtype, copy=result is x)


def _solve(a: Array, b: Array, /) -> Array:
    """Broadcast the stacks, which CuPy requires to be of one shape, and keep a large stack to one call."""
    if b.ndim > 1:
        batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        size = a.shape[-1]
        if _MOST_BATCHED_NODES < size <= _NODES_PER_MATRIX * math.prod(batch):
            inverse = cupy.linalg.inv(a)
            x = inverse @ b
            return x + inverse @ (b - a @ x)  # one refinement makes it as accurate as a solve
        a, b = (cupy.broadcast_to(x, batch + x.shape[-2:]) for x in (a, b))
    return cupy.linalg.solve(a, b)


def _amended(module: ModuleType, **changes: Any) -> ModuleType:
    copy = ModuleType(module.__name__)
    vars(copy).update(vars(module), **changes)
    return copy


_XP = _amended(compat, clip=_clip, linalg=_amended(linalg, solve=_solve))


class CupyBackend(Backend):
    """Loops run on the host and only launch kernels; `iterate` and `cond` read their flag back."""

    def device_of(self, x: Any) -> Any:
        return x.device if isinstance(x, cupy.ndarray) else None

    def placement(self, arrays: Sequence[Array]) -> Callable[[], AbstractContextManager[Any]]:
        ids = sorted({x.device.id for x in arrays if isinstance(x, cupy.ndarray)})
        if len(ids) > 1:
            raise BackendError(f"the arrays are on different devices, cuda:{ids[0]} and cuda:{ids[1]}")
        return partial(cupy.cuda.Device, *ids)

    def to_numpy(self, x: Array) -> np.ndarray:
        return cupy.asnumpy(x)

    def devices(self) -> list[str]:
        runtime = cupy.cuda.runtime
        names = [runtime.getDeviceProperties(index)["name"] for index in range(runtime.getDeviceCount())]
        return [f"cuda:{index} ({name.decode()})" for index, name in enumerate(names)]

    def require_device(self) -> None:
        advice = "check `nvidia-smi`, CUDA_VISIBLE_DEVICES, and that the CuPy build matches the driver"
        try:
            count = cupy.cuda.runtime.getDeviceCount()
        except RuntimeError as error:
            raise BackendError(f"CuPy finds no CUDA device ({error}): {advice}") from error
        if count == 0:
            raise BackendError(f"CuPy finds no CUDA device: {advice}")

    def is_accelerator(self) -> bool:
        return True

    def free_memory(self) -> int | None:
        """What the driver has left and what CuPy's pool holds unused, within the pool's limit."""
        pool = cupy.get_default_memory_pool()
        free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    def synchronize(self, x: Any) -> Any:
        (self.device_of(x) or cupy.cuda.Device()).synchronize()
        return x

    def fused(self, fn: Callable[..., Any], *operands: Any) -> Any:
        return cupy_fusion.launch(fn, operands)

    def erfc(self, x: Array) -> Array:
        return import_module("cupyx.scipy.special").erfc(x)

    def gammaln(self, x: Array) -> Array:
        return import_module("cupyx.scipy.special").gammaln(x)

    def inverse(self, matrices: Array, definite: bool = False) -> Array:
        # cuSOLVER's status is not read unless cupyx.errstate asks: a zero pivot gives non-finite entries.
        return cupy.linalg.inv(matrices)

    def singular_basis(self, matrices: Array) -> tuple[Array, Array]:
        return spectra.by_resolvents(self, matrices)

    def _factor(self, bands: list[Array], axis: int) -> Solve:
        return cupy_banded.factor(bands, axis)


CUPY = CupyBackend("cupy", _XP)
