"""Finding the backend for some arrays, or by its name."""

import sys
from functools import cache
from importlib import import_module
from typing import Any

from jdgpu_backends.errors import BackendError
from jdgpu_backends.numpy_backend import NUMPY
from jdgpu_backends.portable import Backend

_BY_TYPE: dict[type, Backend] = dict.fromkeys((float, int, bool, complex, str, type(None)), NUMPY)

_INSTALL = {
    "jax": 'install it with `pip install jax`, or "jax[cuda12]" or "jax[cuda13]" for a GPU',
    "cupy": "install it with `pip install cupy-cuda12x` or cupy-cuda13x, to match your CUDA driver",
}


def backend_of(*values: Any) -> Backend:
    """Return the backend of the arrays among ``values``.

    Any other library wins over NumPy, which is also the backend of plain numbers and lists.

    Raises
    ------
    BackendError
        If the values come from two libraries other than NumPy.
    """
    found: Backend = NUMPY
    for value in values:
        backend = _BY_TYPE.get(type(value)) or _classify(value)
        if backend is not found and backend is not NUMPY:
            if found is not NUMPY:
                raise BackendError(
                    f"{found.name} and {backend.name} arrays cannot be mixed: convert one, or pass backend="
                )
            found = backend
    return found


def backend_named(name: str) -> Backend:
    """Return the backend called "numpy", "jax" or "cupy".

    Raises
    ------
    BackendError
        If the name is unknown or the library cannot run here. The message says what to do.
    """
    if name == "numpy":
        return NUMPY
    if not isinstance(name, str) or name not in _INSTALL:
        raise BackendError(f"unknown backend {name!r}: choose 'numpy', 'jax' or 'cupy'")
    try:
        import_module(name)
    except ImportError as error:
        reason = next(filter(str.isprintable, filter(None, str(error).strip("=\n ").splitlines())), "")
        raise BackendError(f"the {name} backend is not available ({reason}): {_INSTALL[name]}") from error
    backend = _load(name)
    backend.require_device()
    return backend


def is_traced(x: Any) -> bool:
    """Tell whether ``x`` is a JAX tracer, whose value cannot be relied on to be readable."""
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(x, jax.core.Tracer)


@cache
def _load(name: str) -> Backend:
    return getattr(import_module(f"jdgpu_backends.{name}_backend"), name.upper())


@cache
def _portable(namespace: Any) -> Backend:
    return Backend(namespace.__name__, namespace)


def _classify(value: Any) -> Backend:
    if isinstance(value, list | tuple):  # what a sequence holds is not told by its type
        return backend_of(*value)
    jax, cupy = sys.modules.get("jax"), sys.modules.get("cupy")
    backend: Backend = NUMPY
    if jax is not None and isinstance(value, jax.Array | jax.core.Tracer):
        backend = _load("jax")
    elif cupy is not None and isinstance(value, cupy.ndarray):
        backend = _load("cupy")
    elif hasattr(value, "__array_namespace__") and not isinstance(value, NUMPY.xp.ndarray | NUMPY.xp.generic):
        backend = _portable(value.__array_namespace__())
    _BY_TYPE[type(value)] = backend
    return backend
