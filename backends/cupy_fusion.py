"""One CUDA kernel from a fused function, by running it on symbols.

`cupy.fuse` cannot read an element's neighbours, so a stencil would cost it several launches.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import cupy
import numpy as np

from jdgpu_backends.elementwise import Elementwise

Array = Any
Position = tuple[str, ...]

_THREADS = 128
_MOST_BLOCKS = 2**20
_BINARY = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "and": "&", "or": "|"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "ne": "!="}


class _Body:
    """The statements for one element. An expression that comes up twice is computed once."""

    def __init__(self) -> None:
        self.names: dict[str, str] = {}

    def name(self, expression: str) -> str:
        return self.names.setdefault(expression, f"v{len(self.names)}")


class _Symbol:
    """`at(position)` writes the code of the element there, and returns the name of its value."""

    def __init__(self, body: _Body, write: Callable[[Position], str]) -> None:
        self.body, self.at = body, cache(lambda position: body.name(write(position)))

    def __neg__(self) -> "_Symbol":
        return _apply("-{}", self)

    def __bool__(self) -> bool:
        raise TypeError("a fused function cannot branch on a value; use where")


def _apply(template: str, *operands: Any) -> _Symbol:
    def write(position: Position) -> str:
        return template.format(*(x.at(position) if isinstance(x, _Symbol) else f"T({x!r})" for x in operands))

    return _Symbol(next(x.body for x in operands if isinstance(x, _Symbol)), write)


for _name, _sign in (_BINARY | _COMPARISONS).items():
    setattr(_Symbol, f"__{_name}__", lambda a, b, sign=_sign: _apply(f"{{}} {sign} {{}}", a, b))
for _name, _sign in _BINARY.items():
    setattr(_Symbol, f"__r{_name}__", lambda a, b, sign=_sign: _apply(f"{{}} {sign} {{}}", b, a))


class _Symbolic(Elementwise):
    def __init__(self) -> None:
        self.where = lambda *operands: _apply("{} ? {} : {}", *operands)
        self.abs = lambda x: _apply("{0} < 0 ? -{0} : {0}", x)

    def around(self, x: Array, reach: int, axis: int = -1) -> list[Array]:
        def moved(offset: int) -> _Symbol:
            def write(position: Position) -> str:
                indices, last = list(position), f"n{len(position) + axis} - 1"
                index = x.body.name(f"{indices[axis]} + {offset}")
                indices[axis] = x.body.name(f"{index} < 0 ? 0 : {index} > {last} ? {last} : {index}")
                return x.at(tuple(indices))

            return _Symbol(x.body, write)

        return [moved(offset) if offset else x for offset in range(-reach, reach + 1)]


def source(fn: Callable[..., Any], real: str, rank: int, kinds: tuple[Any, ...]) -> tuple[str, int | None]:
    """Return the kernel "fused", and the length of the function's result if that is a tuple.

    Each of ``kinds`` is an array's C type, `float` for a number, or an int that is passed as it is.
    """
    body, axes = _Body(), range(rank)
    parameters, operands = ["long long size", *(f"long long n{axis}" for axis in axes)], list(kinds)

    def reader(name: str, indexed: bool) -> _Symbol:
        def write(position: Position) -> str:
            offset = " + ".join(f"{index} * {name}_{axis}" for axis, index in enumerate(position))
            return f"T({name}[{offset or 0}])" if indexed else name

        return _Symbol(body, write)

    for number, kind in enumerate(kinds):
        if isinstance(kind, str):
            parameters += [f"const {kind}* a{number}", *(f"long long a{number}_{axis}" for axis in axes)]
        elif kind is float:
            parameters.append(f"T a{number}")
        else:
            continue
        operands[number] = reader(f"a{number}", kind is not float)
    result = fn(_Symbolic(), *operands)
    results = result if isinstance(result, tuple) else (result,)
    here = tuple(f"i{axis}" for axis in axes)
    stores = [f"out{number}[i] = {value.at(here)};" for number, value in enumerate(results)]
    parameters += [f"T* out{number}" for number in range(len(results))]
    lines = [
        f"typedef {real} T;",
        f'extern "C" __global__ void fused({", ".join(parameters)}) {{',
        "const long long first = (long long)blockIdx.x * blockDim.x + threadIdx.x;",
        "for (long long i = first; i < size; i += (long long)gridDim.x * blockDim.x) {",
        "long long rest = i;",
        *(f"const long long i{axis} = rest % n{axis}; rest /= n{axis};" for axis in reversed(axes)),
        *(f"const auto {name} = {expression};" for expression, name in body.names.items()),
        *stores,
        "}}",
    ]
    return "\n".join(lines), len(results) if isinstance(result, tuple) else None


@cache
def _kernel(fn: Callable[..., Any], real: str, rank: int, kinds: tuple[Any, ...]) -> tuple[Any, int | None]:
    code, count = source(fn, real, rank, kinds)
    return cupy.RawKernel(code, "fused"), count


def _c_type(dtype: np.dtype) -> str:
    return {"f": "float", "d": "double"}[dtype.char]


class _Call(NamedTuple):
    """What depends on the operands' layouts alone. `strides` has those of each operand that is an array."""

    kernel: Any
    outputs: int | None
    shape: tuple[int, ...]
    dtype: np.dtype
    sizes: list[Any]
    strides: list[list[Any]]


@lru_cache(maxsize=4096)
def _call(fn: Callable[..., Any], layouts: tuple[Any, ...]) -> _Call:
    """A layout is an array's shape, strides and dtype, or else a kind as in `source`. Loops repeat them."""
    shapes, steps, dtypes = zip(*(each for each in layouts if isinstance(each, tuple)), strict=True)
    shape, dtype = np.broadcast_shapes(*shapes), np.result_type(*dtypes)
    strides = [
        [np.int64(0)] * (len(shape) - len(lengths))
        + [
            np.int64(0 if n == 1 else step // own.itemsize)
            for n, step in zip(lengths, its_steps, strict=True)
        ]
        for lengths, its_steps, own in zip(shapes, steps, dtypes, strict=True)
    ]
    kinds = tuple(_c_type(each[2]) if isinstance(each, tuple) else each for each in layouts)
    sizes = [np.int64(length) for length in (math.prod(shape), *shape)]
    return _Call(*_kernel(fn, _c_type(dtype), len(shape), kinds), shape, dtype, sizes, strides)


def launch(fn: Callable[..., Any], operands: tuple[Any, ...]) -> Any:
    """Every result has the shape to which the arrays broadcast. They may be views, with any strides."""
    layouts = tuple(
        (x.shape, x.strides, x.dtype) if isinstance(x, cupy.ndarray) else float if isinstance(x, float) else x
        for x in operands
    )
    call = _call(fn, layouts)
    arguments, strides = list(call.sizes), iter(call.strides)
    for x, layout in zip(operands, layouts, strict=True):
        if layout is float:
            arguments.append(call.dtype.type(x))
        elif isinstance(layout, tuple):
            arguments += [x, *next(strides)]
            device = x.device
    with device:
        results = [cupy.empty(call.shape, dtype=call.dtype) for _ in range(call.outputs or 1)]
        if size := int(call.sizes[0]):
            call.kernel((min(-(-size // _THREADS), _MOST_BLOCKS),), (_THREADS,), (*arguments, *results))
    return tuple(results) if call.outputs else results[0]
