"""NumPy, with SciPy's transforms, special functions and LAPACK, each imported when first needed."""

import platform
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from importlib import import_module
from typing import Any

import numpy as np

from jdgpu_backends.elementwise import Correction, Elementwise, on_both_sides
from jdgpu_backends.portable import Array, Backend, Solve
from jdgpu_backends.threads import cores

_SCIPY_FFT_SIZE = 1 << 13  # smaller transforms do not repay importing SciPy
_THREADED_FFT_SIZE = 1 << 17  # below this many numbers, waking threads costs more than it saves
_LARGEST_KEPT_BYTES = 30 << 20  # glibc adapts to blocks of up to 32 MB
_FOUR_NEIGHBOURS = np.arange(-1, 3)
_module = cache(import_module)


@lru_cache(maxsize=256)
def _quiet(fn: Callable[..., Any]) -> Callable[..., Any]:
    return np.errstate(all="ignore")(fn)


@cache
def _keep_freed_memory() -> None:
    """Free one large block, untouched. glibc then reuses smaller ones, with no page faults."""
    np.empty(_LARGEST_KEPT_BYTES, np.uint8)


def _workers(size: int) -> int:
    return 1 if size < _THREADED_FFT_SIZE else cores()


class _AtZerosOnly(Elementwise):
    """`where` takes NumPy several times as long as a maximum does."""

    def positive(self, x: Array) -> Array:
        return np.maximum(x, 0.0)

    def within(self, x: Array, bound: Array) -> Array:
        return np.minimum(np.maximum(x, -bound), bound)

    def beside_zeros(self, correction: Correction, x: Array, noise: float) -> Array:
        size = x.shape[-1]
        table = x.reshape(-1, size)
        positive = table > 0
        rows, cells = np.divmod(np.flatnonzero(positive[:, 1:] != positive[:, :-1]), size - 1)
        nodes = (
            np.minimum(np.maximum(cells[:, None] + _FOUR_NEIGHBOURS, 0), size - 1) + (rows * size)[:, None]
        )
        both = on_both_sides(self, correction, table.take(nodes), noise)
        result = np.zeros(x.size, x.dtype)
        result[nodes[:, 1]] = both[:, 0]
        result[nodes[:, 2]] += both[:, 1]
        return result.reshape(x.shape)


class NumpyBackend(Backend):
    """NumPy's own namespace follows the standard, and is quicker to call than a wrapper."""

    _elementwise = _AtZerosOnly

    def asarray(self, x: Any, dtype: Any = None, device: Any = None) -> Array:
        if not isinstance(x, (np.ndarray, float, int, np.generic)):
            x = self._import(x, dtype, device)
        return np.asarray(x, dtype=dtype)

    def device_of(self, x: Any) -> Any:
        return "cpu"

    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def devices(self) -> list[str]:
        return [f"cpu ({platform.machine()}, {cores()} cores)"]

    def working_set(self) -> int:
        _keep_freed_memory()
        return super().working_set()

    def is_on_cores(self) -> bool:
        return True

    def jit(self, fn: Callable[..., Any], static_argnums: int | Sequence[int] = ()) -> Callable[..., Any]:
        return _quiet(fn)

    def take_last(self, values: Array, indices: Array) -> Array:
        if indices.ndim == 1 or values.ndim == 1:
            return values.take(indices, axis=-1)
        starts = np.arange(0, values.size, values.shape[-1]).reshape(*values.shape[:-1], 1)
        return values.take(indices + starts)

    def rfft(self, x: Array) -> Array:
        if x.size < _SCIPY_FFT_SIZE:
            return np.fft.rfft(x)
        return _module("scipy.fft").rfft(x, workers=_workers(x.size))

    def irfft(self, x: Array, n: int) -> Array:
        if 2 * x.size < _SCIPY_FFT_SIZE:
            return np.fft.irfft(x, n)
        return _module("scipy.fft").irfft(x, n, workers=_workers(2 * x.size))

    def erfc(self, x: Array) -> Array:
        return _module("scipy.special").erfc(x)

    def gammaln(self, x: Array) -> Array:
        return _module("scipy.special").gammaln(x)

    def inverse(self, matrices: Array, definite: bool = False) -> Array:
        try:
            return np.linalg.inv(matrices)
        except np.linalg.LinAlgError:
            return super().inverse(matrices)

    def _factor(self, bands: list[Array], axis: int) -> Solve:
        return _module("jdgpu_backends.numpy_banded").factor(bands, axis)


NUMPY = NumpyBackend("numpy", np)
