"""The backend interface, with defaults written against the array API standard alone."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from jdgpu_backends import reduction, special, threads
from jdgpu_backends.elementwise import Elementwise
from jdgpu_backends.errors import BackendError

Array = Any
Solve = Callable[[Array], Array]

CPU_WORKING_SET = 2**23
NO_LIMIT = 2**62


class Backend:
    """One array library. Instances are singletons; get them from `backend_of` or `backend_named`.

    Attributes
    ----------
    name : str
        The library's name.
    xp : module
        Its array API namespace.
    compiles : bool
        Whether `jit` compiles, so that each new shape has a cost.
    differentiates : bool
        Whether derivatives are exact.
    """

    compiles = False
    differentiates = False
    _elementwise = Elementwise

    def __init__(self, name: str, xp: Any) -> None:
        self.name = name
        self.xp = xp
        self._ops = self._elementwise(xp)

    def __repr__(self) -> str:
        return f"<{self.name} backend>"

    def __reduce__(self) -> tuple[Any, ...]:
        from jdgpu_backends.dispatch import backend_named

        return backend_named, (self.name,)

    def asarray(self, x: Any, dtype: Any = None, device: Any = None) -> Array:
        """Return ``x``, which may come from any library, as an array of this one."""
        if not isinstance(x, float | int):
            x = self._import(x, dtype, device)
        return self.xp.asarray(x, dtype=dtype, device=device)

    def _import(self, x: Any, dtype: Any, device: Any) -> Any:
        """Return ``x`` as one of this library's arrays, or else as something on the host."""
        from jdgpu_backends.dispatch import backend_of

        owner = backend_of(x)
        if not isinstance(x, list | tuple):
            return x if owner is self else owner.to_numpy(x)
        if owner.name == "numpy":
            return np.asarray(x)
        return self.xp.stack([self.asarray(item, dtype, device) for item in x])

    def device_of(self, x: Any) -> Any:
        """Return the ``device=`` with which to create arrays that will meet ``x``."""
        return None if isinstance(x, np.ndarray | np.generic) else getattr(x, "device", None)

    def to_numpy(self, x: Array) -> np.ndarray:
        """Copy ``x`` to the host."""
        if not hasattr(x, "to_device") or isinstance(x, np.ndarray | np.generic):
            return np.asarray(x)
        return np.from_dlpack(x.to_device(self.xp.__array_namespace_info__().default_device()))

    def whole(self, x: Array) -> Array:
        """Return ``x``, gathered if its parts lie on several devices."""
        return x

    def placement(self, arrays: Sequence[Array]) -> Callable[[], AbstractContextManager[Any]]:
        """Return a maker of contexts in which work runs where the caller has put these arrays."""
        return nullcontext

    def widest_float(self) -> Any:
        """Return the most precise real dtype that the library will honour."""
        return self.xp.float64

    def lacks_float64(self) -> str | None:
        """Say why `widest_float` is float32, if it is."""
        return None

    def at_widest(self) -> AbstractContextManager[Any]:
        """Return a context with float64 if the device has it, whatever the library's own setting is."""
        return nullcontext()

    def tracing(self) -> bool:
        """Tell whether operations are being staged for compilation rather than run."""
        return False

    def eagerly(self) -> AbstractContextManager[Any]:
        """Return a context in which operations on concrete arrays run at once, even while tracing."""
        return nullcontext()

    def devices(self) -> list[str]:
        """Describe the devices."""
        return [str(device) for device in self.xp.__array_namespace_info__().devices()]

    def require_device(self) -> None:
        """Raise `BackendError` if the library has nothing to run on."""
        if not self.devices():
            raise BackendError(f"the {self.name} backend has no device")

    def is_accelerator(self) -> bool:
        """Tell whether the device is a GPU or a TPU."""
        return False

    def working_set(self) -> int:
        """Return the most bytes to work on at once: about a cache on a CPU, and no limit on a GPU."""
        return NO_LIMIT if self.is_accelerator() else CPU_WORKING_SET

    def is_on_cores(self) -> bool:
        """Tell whether a call runs at once on the host's own cores, so that several can `side_by_side`."""
        return False

    def side_by_side(self, calls: Sequence[Callable[[], Any]], most: int) -> list[Any]:
        """Return the results of independent calls, of which at most ``most`` run at a time."""
        return threads.side_by_side(calls, most)

    def free_memory(self) -> int | None:
        """Return the bytes that a device could still give, or None if arrays are in the host's memory."""
        return None

    def waits_to_branch(self) -> bool:
        """Tell whether a compiled branch, or a loop whose length is not fixed, has to wait for the host."""
        return False

    def synchronize(self, x: Any) -> Any:
        """Wait until ``x`` has been computed, and return it."""
        return x

    def jit(self, fn: Callable[..., Any], static_argnums: int | Sequence[int] = ()) -> Callable[..., Any]:
        """Return ``fn`` compiled, with full-precision matrix products and no floating-point warnings."""
        return fn

    def bundled(self, tree: Any) -> Callable[[], Any]:
        """Return a function that gives ``tree`` back. Passed to `jit`, its floats reach a device together."""
        return lambda: tree

    def fused(self, fn: Callable[..., Any], *operands: Any) -> Any:
        """Return ``fn(ops, *operands)``, as one kernel where a library launches one for each operation.

        ``fn`` is a module-level function of real arrays, floats, and ints that are part of its code. It uses
        + - * /, comparisons, and `ops`, an `Elementwise`. Its results may have the shape of all the operands.
        """
        return fn(self._ops, *operands)

    def recomputed(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        """Return ``fn``, of which reverse mode keeps the arguments alone and works out the rest again."""
        return fn

    def stop_gradient(self, x: Any) -> Any:
        """Return the array or pytree ``x``, as a constant for differentiation."""
        return x

    def slopes(
        self, fn: Callable[[dict[str, Any]], Array], names: Sequence[str], dtype: Any
    ) -> dict[str, Array]:
        """Differentiate ``fn(offsets)`` in each named scalar, at zero, if the library `differentiates`."""
        raise BackendError(f"the {self.name} backend does not differentiate")

    def slope_and_curvature(self, fn: Callable[[Any], Array], dtype: Any) -> tuple[Array, Array]:
        """Return the first two derivatives of ``fn(offset)`` at zero, as `slopes` does."""
        raise BackendError(f"the {self.name} backend does not differentiate")

    def root(self, residual: Callable[[Array], Array], find: Callable[[Array], Array], guess: Array) -> Array:
        """Return ``find(guess)``, a zero of ``residual``, with the derivatives of the exact zero.

        Each element of the residual depends on its own unknown alone. ``find`` is never differentiated.
        """
        return find(guess)

    def repeat(self, count: Any, step: Callable[[Any, Any], Any], carry: Any) -> Any:
        """Run ``carry = step(index, carry)`` ``count`` times. The carry keeps its shapes and dtypes."""
        for index in range(int(count)):
            carry = step(index, carry)
        return carry

    def scan(self, step: Callable[[Any, Any], Any], carry: Any, xs: tuple[Array, ...]) -> tuple[Any, Any]:
        """Run ``carry, y = step(carry, x)`` along the leading axis of ``xs``; return carry and stacked y."""
        outputs = []
        for index in range(xs[0].shape[0]):
            carry, y = step(carry, tuple(x[index, ...] for x in xs))
            outputs.append(y)
        return carry, self.xp.stack(outputs) if outputs and outputs[0] is not None else None

    def iterate(
        self, step: Callable[[Any], Any], carry: Any, unfinished: Callable[[Any], Array], limit: int
    ) -> Any:
        """Run ``carry = step(carry)`` while ``unfinished(carry)`` is true, at most ``limit`` times."""
        for _ in range(limit):
            if not unfinished(carry):
                break
            carry = step(carry)
        return carry

    def countdown(self, step: Callable[[Any], Any], counts: Array, limit: int) -> Callable[..., Any]:
        """Return ``run(*carry)``: it repeats ``step`` on ``(*carry, counts)`` until the counts are all 0.

        ``step`` lowers them by 1. A library that does not compile reads them here, so that no trip waits.
        """
        if self.compiles:
            return lambda *carry: self.iterate(
                step, (*carry, counts), lambda s: self.xp.any(s[-1] > 0), limit
            )
        trips = min(self.to_numpy(counts).max(initial=0), limit)
        return lambda *carry: self.repeat(trips, lambda _, state: step(state), (*carry, counts))

    def cond(
        self, flag: Any, if_true: Callable[[Any], Any], if_false: Callable[[Any], Any], operand: Any
    ) -> Any:
        """Apply one of two functions to ``operand``, as the scalar ``flag`` says."""
        return if_true(operand) if flag else if_false(operand)

    def lookup(self, table: Array, index: Any) -> Array:
        """Return ``table[index]`` for the index of a loop."""
        return table[index, ...]

    def map_rows(self, fn: Callable[[Any, Any], Any], batched: Any, shared: Any) -> Any:
        """Return ``fn(batched, shared)``, spreading the leading axis of ``batched`` over the devices."""
        return fn(batched, shared)

    def ends(self, values: Array) -> tuple[Array, Array]:
        """Return the first and the last element along the last axis, for use beside the whole array."""
        return values[..., :1], values[..., -1:]

    def take_last(self, values: Array, indices: Array) -> Array:
        """Gather along the last axis. The leading axes broadcast, and indices must be in range."""
        xp = self.xp
        if indices.ndim == 1:
            return xp.take(values, indices, axis=-1)
        rows = values.shape[:-1]
        starts = xp.arange(math.prod(rows), device=self.device_of(values)) * values.shape[-1]
        flat = indices + xp.reshape(starts, (*rows, 1))
        return xp.reshape(xp.take(xp.reshape(values, (-1,)), xp.reshape(flat, (-1,))), flat.shape)

    def rfft(self, x: Array) -> Array:
        """Transform real data along the last axis."""
        return self.xp.fft.rfft(x, axis=-1)

    def irfft(self, x: Array, n: int) -> Array:
        """Invert `rfft`, to ``n`` points."""
        return self.xp.fft.irfft(x, n=n, axis=-1)

    def erfc(self, x: Array) -> Array:
        """Return the complementary error function of real ``x``."""
        return special.erfc(self.xp, x)

    def gammaln(self, x: Array) -> Array:
        """Return log |Γ(x)| for real ``x``."""
        return special.gammaln(self.xp, x)

    def inverse(self, matrices: Array, definite: bool = False) -> Array:
        """Invert a stack of matrices. A singular one gives non-finite entries, and raises nothing.

        Matrices that are `definite` in some weighted inner product, symmetric or not, need no pivoting.
        """
        xp = self.xp
        singular = ~xp.isfinite(xp.linalg.slogdet(matrices)[1])[..., None, None]
        identity = xp.eye(matrices.shape[-1], dtype=matrices.dtype, device=self.device_of(matrices))
        return xp.where(singular, xp.nan, xp.linalg.inv(xp.where(singular, identity, matrices)))

    def singular_basis(self, matrices: Array) -> tuple[Array, Array]:
        """Return the singular values of tall matrices, in any order, and their right vectors as rows.

        The matrices may be steeply graded, with singular values from about 0.1 up. They carry no derivative.
        """
        _, values, basis = self.xp.linalg.svd(matrices, full_matrices=False)
        return values, basis

    def tridiagonal(self, lower: Array, diagonal: Array, upper: Array, axis: int = -1) -> Solve:
        """Factor tridiagonal systems that need no pivoting, and return ``solve(rhs)``.

        Row i is ``lower[i] x[i-1] + diagonal[i] x[i] + upper[i] x[i+1]`` along ``axis``, which is best
        counted from the end. Entries outside the matrix are ignored. The diagonals broadcast against each
        other and against ``rhs``.
        """
        bands = [lower, diagonal, upper]
        if not lower.shape == diagonal.shape == upper.shape:
            bands = list(self.xp.broadcast_arrays(*bands))
        return self._factor(bands, axis - bands[0].ndim if axis >= 0 else axis)

    def banded(self, diagonals: Sequence[Array], offsets: Sequence[int]) -> Solve:
        """Factor banded systems along the last axis, as `tridiagonal` does.

        Row i is the sum over k of ``diagonals[k][..., i] * x[..., i + offsets[k]]``. Offsets are -2 to 2.
        """
        width = max(1, *(abs(offset) for offset in offsets))
        if width > 2 or len(set(offsets)) != len(offsets) or 0 not in offsets:
            raise ValueError(f"offsets must be distinct, from -2 to 2, and include 0; got {tuple(offsets)}")
        given = dict(zip(offsets, self.xp.broadcast_arrays(*diagonals), strict=True))
        zero = self.xp.zeros_like(given[0])
        return self._factor([given.get(offset, zero) for offset in range(-width, width + 1)], -1)

    def _factor(self, bands: list[Array], axis: int) -> Solve:
        """Factor 3 or 5 diagonals of one shape, lowest first, along the negative ``axis``."""
        xp = self.xp
        solve = reduction.factor(
            xp, [xp.moveaxis(band, axis, -1) for band in bands], self.device_of(bands[0])
        )

        def solve_along_axis(rhs: Array) -> Array:
            rhs = xp.broadcast_arrays(rhs, bands[0])[0]
            return xp.moveaxis(solve(xp.moveaxis(rhs, axis, -1)), -1, axis)

        return solve_along_axis
