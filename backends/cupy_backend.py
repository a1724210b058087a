"""CuPy: work is queued on the current stream of the current device, as CuPy's own functions do."""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

import cupy
import numpy as np
from array_api_compat import cupy as compat
from array_api_compat.cupy import linalg

from jdgpu_backends import cupy_banded, cupy_fusion
from jdgpu_backends.errors import BackendError
from jdgpu_backends.portable import NO_LIMIT, Array, Backend, Solve


def _clip(x: Array, /, min: Any = None, max: Any = None) -> Array:
    """Clip without array-api-compat's boolean masks, each of which waits for the device."""
    result = x if min is None else cupy.maximum(x, min)
    result = result if max is None else cupy.minimum(result, max)
    return result.astype(x.dtype, copy=result is x)


def _solve(a: Array, b: Array, /) -> Array:
    """Broadcast the stacks, which CuPy requires to be of one shape."""
    if b.ndim > 1:
        batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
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

    def working_set(self) -> int:
        return NO_LIMIT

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

    def _factor(self, bands: list[Array], axis: int) -> Solve:
        return cupy_banded.factor(bands, axis)


CUPY = CupyBackend("cupy", _XP)
