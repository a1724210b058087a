"""A stand-in for the `cupy` module, on which array-api-compat's wrappers and the CuPy backend run unchanged.

NumPy does the arithmetic, and g++ builds the fused kernels.
A function must exist in the real package and accept the call by its real
signature, host arrays are refused as operands, and launches and transfers are counted.
A routine that the real package runs for one matrix at a time counts once for each.
"""

import contextlib
import ctypes
import functools
import inspect
import math
import operator
import re
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections import Counter
from importlib import import_module
from types import ModuleType, SimpleNamespace

import cupy as real
import numpy as np
import pytest
import scipy.linalg
import scipy.special

from jdgpu_backends import backend_named, dispatch

counts = Counter()
"""The "calls" that launch work, the "uploads", and the "waits" for a value from the device."""
spent = Counter()
"""The "bytes" moved to the device or from it, and the stand-in's CPU "seconds" once they are set."""
kernels = set()
"""What CuPy would compile: each elementwise function or reduction, once for each set of dtypes."""
memory = {"free": 2**30}
fused = set()
"""The source of each fused kernel."""
BUILT = tempfile.TemporaryDirectory()
"""Libraries stay on disk, because the loader knows them by their inodes, which a new file could take over."""
ONE_THREAD = """#define __global__
static const struct { unsigned x; } blockIdx{0}, threadIdx{0}, blockDim{1}, gridDim{1};
"""

VIEWS = {"reshape", "broadcast_to", "broadcast_arrays", "moveaxis", "swapaxes", "transpose", "expand_dims"}
VIEWS |= {"flip", "real", "imag", "diagonal", "empty"}
PRECOMPILED = {"matmul", "rfft", "irfft", "fft", "ifft", "inv", "solve", "eigh", "svd"}
CLOCK_SECONDS = min(timeit.repeat(time.thread_time, number=50)) / 50
POOLED_BYTES = 2**17
LARGEST_BATCHED = {"svd": 32, "solve": 256}
HOST_FUNCTIONS = {"finfo", "iinfo", "isdtype", "issubdtype", "result_type", "broadcast_shapes"}
TAKE_NO_ARRAY = {"arange", "empty", "eye", "full", "linspace", "ones", "zeros"}


class Device(contextlib.nullcontext):
    id = 0

    def synchronize(self):
        counts["waits"] += 1


DEVICE = Device()


def unwrap(x):
    if isinstance(x, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(x, list | tuple):
        return type(x)(map(unwrap, x))
    return x.host if isinstance(x, Array) else x


def wrap(x):
    return tuple(map(wrap, x)) if isinstance(x, list | tuple) else Array(x)


def stands_in(function):
    """Where `spent` has "seconds", the time that this takes is added to them: it is not the library's."""

    def timed(*args, **kwargs):
        if "seconds" not in spent:
            return function(*args, **kwargs)
        before, began = spent.pop("seconds"), time.thread_time()  # calls within this one are not timed again
        try:
            return function(*args, **kwargs)
        finally:
            spent["seconds"] = before + time.thread_time() - began + CLOCK_SECONDS

    return timed


@stands_in
def launch(function, *args, **kwargs):
    counts["calls"] += 1
    if (name := function.__name__) not in VIEWS | PRECOMPILED:
        kernels.add((name, *(x.dtype.char for x in args if isinstance(x, Array))))
    with np.errstate(all="ignore"):
        return wrap(function(*unwrap(args), **{name: unwrap(value) for name, value in kwargs.items()}))


class Array:
    device = DEVICE
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, host):
        self.host = np.asarray(host)
        for name in ("shape", "ndim", "size", "dtype", "strides", "itemsize"):
            setattr(self, name, getattr(self.host, name))

    T = property(lambda self: Array(self.host.T))
    mT = property(lambda self: Array(self.host.mT))

    def __del__(self):
        if self.host.nbytes > POOLED_BYTES:  # unmapping takes the host a time that CuPy's pool does not
            stands_in(self.__dict__.clear)()

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self.host)

    def _index(self, key):
        for part in key if isinstance(key, tuple) else (key,):
            if isinstance(part, Array):
                counts["calls"] += 1
                counts["waits"] += part.dtype == bool  # the size of the selection is read back
        return unwrap(key)

    @stands_in
    def __getitem__(self, key):
        return Array(self.host[self._index(key)])

    @stands_in
    def __setitem__(self, key, value):
        self.host[self._index(key)] = unwrap(value)

    @stands_in
    def reshape(self, *shape):
        return Array(self.host.reshape(*shape))

    def copy(self, order="C"):
        return launch(np.copy, self, order=order)

    def astype(self, dtype, order="K", copy=True):
        return launch(np.ndarray.astype, self, dtype, order) if copy or dtype != self.dtype else self


def _read_back(convert):
    @stands_in
    def method(self):
        counts["waits"] += 1
        spent["bytes"] += self.host.nbytes
        return convert(self.host)

    return method


for _type in (bool, int, float):
    setattr(Array, f"__{_type.__name__}__", _read_back(_type))
for _name in ("neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
    _op = getattr(operator, _name)
    setattr(Array, f"__{_name}__", lambda *args, op=_op: launch(op, *args))
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor"):
    _op = getattr(operator, f"__{_name}__")
    setattr(Array, f"__{_name}__", lambda a, b, op=_op: launch(op, a, b))
    setattr(Array, f"__r{_name}__", lambda a, b, op=_op: launch(op, b, a))


def _checked(name, original, on_host):
    signature = functools.cache(lambda: inspect.signature(original))

    @stands_in
    def function(*args, **kwargs):
        if inspect.isfunction(original):
            signature().bind(*args, **kwargs)
        if not isinstance(original, real.ufunc) and name not in TAKE_NO_ARRAY:
            arrays = (
                args
                if name == "broadcast_arrays"
                else args[0]
                if type(args[0]) in (list, tuple)
                else args[:1]
            )
            assert all(isinstance(x, Array) for x in arrays), f"cupy.{name} needs arrays"
        if name == "take":
            assert isinstance(args[1], Array), "the indices would be uploaded"
        if name == "solve" and args[0].shape[:-1] != args[1].shape[:-1]:
            raise ValueError("cupy.linalg.solve does not broadcast")
        counts["calls"] -= name in VIEWS
        if name in LARGEST_BATCHED and max(args[0].shape[-2:]) > LARGEST_BATCHED[name]:
            counts["calls"] += math.prod(args[0].shape[:-2]) - 1
        return launch(on_host, *args, **kwargs)

    return function


def _mirror(original, on_host):
    module = ModuleType(original.__name__)
    for name, value in vars(original).items():
        if name.startswith("_") or isinstance(value, ModuleType) or not hasattr(on_host, name):
            continue
        plain = isinstance(value, type) or not callable(value) or name in HOST_FUNCTIONS
        setattr(module, name, value if plain else _checked(name, value, getattr(on_host, name)))
    return module


@stands_in
def asarray(a, dtype=None):
    if isinstance(a, Array):
        return a.astype(dtype or a.dtype, copy=False)
    counts["uploads"] += 1
    array = Array(np.array(a, dtype))
    spent["bytes"] += array.host.nbytes
    return array


def _single_precision(name, in_scipy):
    """NumPy does float32 algebra in float64, and a device does not."""
    in_numpy = getattr(np.linalg, name)

    def routine(a, *args, **kwargs):
        is_single = a.dtype in (np.float32, np.complex64) and a.size and np.isfinite(a).all()
        if not is_single:
            return in_numpy(a, *args, **kwargs)
        with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
            return in_scipy(a, *args, check_finite=False, **kwargs)

    routine.__name__ = name
    return routine


def _linalg():
    routines = {name: getattr(scipy.linalg, name) for name in ("inv", "solve", "svd")}
    routines["eigh"] = functools.partial(scipy.linalg.eigh, driver="evd")
    changes = {name: _single_precision(name, routine) for name, routine in routines.items()}
    return SimpleNamespace(**vars(np.linalg) | changes)


def asnumpy(a):
    return _read_back(np.array)(a) if isinstance(a, Array) else np.asarray(a)


@functools.cache
def _built(code):
    if not shutil.which("g++"):
        pytest.skip("needs g++")
    library = f"{BUILT.name}/{_built.cache_info().misses}.so"
    command = ["g++", "-O1", "-shared", "-fPIC", "-x", "c++", "-", "-o", library]
    subprocess.run(command, input=ONE_THREAD + code, text=True, check=True)
    return ctypes.CDLL(library)


def raw_kernel(code, name):
    """Run a kernel's own source on the host, as one thread that strides over every element."""
    fused.add(code)

    def word(x):
        if isinstance(x, Array):
            return ctypes.c_void_p(x.host.ctypes.data)
        return np.ctypeslib.as_ctypes_type(x.dtype)(x)

    @stands_in
    def kernel(grid, block, args):
        assert grid[0] > 0 and len(args) == code.splitlines()[1].count(",") + 1
        unwrap(args)
        counts["calls"] += 1
        _built(code)[name](*map(word, args))

    return kernel


def _banded_kernel(instance):
    """Solve on NumPy, in the kernels' layouts. tests/backends runs the kernels' own source."""

    @stands_in
    def kernel(grid, block, args):
        counts["calls"] += 1
        kernels.add(instance)
        if instance.startswith("factor"):
            return
        bands, owner, x = unwrap(args[:3])
        if instance.startswith("substitute"):
            bands, x = np.moveaxis(bands, 1, -1), np.moveaxis(x, 0, -1)
        rows = bands.reshape(len(bands), -1, x.shape[-1])[:, owner]
        width = int(re.search(r"(\d)>$", instance)[1])
        x[...] = backend_named("numpy").banded(list(rows), range(-width, width + 1))(x)

    return kernel


def _modules():
    cupy = _mirror(real, np)
    runtime = SimpleNamespace(
        getDeviceCount=lambda: 1,
        getDeviceProperties=lambda index: {"name": b"stand-in"},
        memGetInfo=lambda: (memory["free"], 2**40),
    )
    pool = SimpleNamespace(free_bytes=lambda: 0, used_bytes=lambda: 0, get_limit=lambda: 0)
    vars(cupy).update(
        __version__=real.__version__,
        ndarray=Array,
        get_default_memory_pool=lambda: pool,
        asarray=asarray,
        asnumpy=asnumpy,
        RawKernel=raw_kernel,
        linalg=_mirror(real.linalg, _linalg()),
        fft=_mirror(real.fft, np.fft),
        cuda=SimpleNamespace(Device=lambda device=None: DEVICE, runtime=runtime),
        RawModule=lambda code, name_expressions: SimpleNamespace(get_function=_banded_kernel),
    )
    cupy.__all__ = [name for name in vars(cupy) if name[0] != "_" and name not in ("linalg", "fft")]
    special = _mirror(import_module("cupyx.scipy.special"), scipy.special)
    return {module.__name__: module for module in (cupy, cupy.linalg, cupy.fft, special)}


@contextlib.contextmanager
def installed():
    """Import the CuPy backend afresh over the stand-in, and put the real modules back afterwards."""
    dependents = ("array_api_compat.cupy", "jdgpu_backends.cupy_")
    with pytest.MonkeyPatch.context() as patch:
        for name, module in _modules().items():
            patch.setitem(sys.modules, name, module)
        for name in sorted((name for name in sys.modules if name.startswith(dependents)), reverse=True):
            parent, _, child = name.rpartition(".")
            patch.delattr(sys.modules[parent], child, raising=False)
            patch.delitem(sys.modules, name)
        load, fresh = dispatch._load, import_module("jdgpu_backends.cupy_backend").CUPY
        patch.setattr(dispatch, "_load", lambda name: fresh if name == "cupy" else load(name))
        patch.setattr(dispatch, "_BY_TYPE", dict(dispatch._BY_TYPE))
        yield backend_named("cupy")
