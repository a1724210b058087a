"""What `jdgpu backends` runs on a device: each library routine by itself, small prices, and timed batches."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from jdgpu.contracts import American, Asian, Barrier, Bermudan, Contract, European
from jdgpu.methods.plans import Plan
from jdgpu.models.jumps import NIG, Meixner, Merton
from jdgpu.models.market import Market
from jdgpu.models.model import Model
from jdgpu.models.volatility import Heston, LocalVol
from jdgpu.pricing.api import plan, price
from jdgpu_backends import Array, Backend

Check = Callable[[Backend, Callable[[Any], Array]], Array]
"""Takes a backend and a function that puts an array on the device. Every backend should return the same."""

_MARKET, _JUMPS = Market(100.0, 0.05), Model(NIG(15, -5, 0.5), 0.2)
_STRIKES = np.array([90.0, 100.0, 110.0])


def _numbers(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, shape)


def _matrices(count: int, size: int) -> np.ndarray:
    """Symmetric, and far from singular."""
    noise = _numbers(count, size, size)
    return (noise + noise.mT) / size + 2 * np.eye(size)


def _banded(width: int, systems: int) -> Check:
    def check(backend: Backend, put: Callable[[Any], Array]) -> Array:
        *diagonals, right = _numbers(2 * width + 2, systems, 40)
        diagonals[width] += 3 * width + 1
        return backend.banded([*map(put, diagonals)], range(-width, width + 1))(put(right))

    return check


def _solve(size: int) -> Check:
    return lambda backend, put: backend.xp.linalg.solve(put(_matrices(3, size)), put(_numbers(3, size, 2)))


def _eigh(backend: Backend, put: Callable[[Any], Array]) -> Array:
    values, vectors = backend.xp.linalg.eigh(put(_matrices(3, 48)))
    return (vectors / values[:, None, :]) @ vectors.mT


def _singular_basis(backend: Backend, put: Callable[[Any], Array]) -> Array:
    values, basis = backend.singular_basis(put(_matrices(3, 48) * np.geomspace(1, 1e3, 48)))
    return (basis.mT / values[:, None, :]) @ basis


# Sizes lie on each side of those at which a library, or a backend, changes its routine.
_ROUTINES: dict[str, Check] = {
    "matrix products": lambda backend, put: put(_numbers(3, 48, 48)) @ put(_matrices(3, 48)),
    "FFTs": lambda backend, put: backend.irfft(backend.rfft(put(_numbers(3, 96))) ** 2, 96),
    "erfc and gammaln": lambda backend, put: backend.erfc(backend.gammaln(put(_numbers(9) + 2))),
    "an inverse": lambda backend, put: backend.inverse(put(_matrices(1, 48)[0])),
    "batched inverses": lambda backend, put: backend.inverse(put(_matrices(3, 48)), definite=True),
    "small dense solves": _solve(48),
    "large dense solves": _solve(264),
    "eigh": _eigh,
    "singular vectors": _singular_basis,
    "a few tridiagonal solves": _banded(1, 3),
    "many tridiagonal solves": _banded(1, 2048),
    "five-diagonal solves": _banded(2, 3),
}


def _price(style: Callable[..., Contract], model: Model, method: str, **terms: Any) -> Check:
    """Every backend takes the sizes that NumPy finds."""
    sizes: list[Plan] = []

    def check(backend: Backend, put: Callable[[Any], Array]) -> Array:
        if not sizes:
            sizes.append(plan(style("put", _STRIKES, 1.0, **terms), model, _MARKET, method=method, tol=1e-3))
        return price(style("put", put(_STRIKES), 1.0, **terms), model, _MARKET, method=sizes[0])

    return check


_PRICES = {
    'method "fourier"': _price(European, _JUMPS, "fourier"),
    'method "fft"': _price(Bermudan, _JUMPS, "fft", dates=4),
}
_SKEW = Model(_JUMPS.jumps, LocalVol.from_grid([80, 120], [0, 1], [[0.25, 0.2], [0.15, 0.18]]))
_BATES = Model(Merton(0.2, -0.1, 0.15), Heston(0.04, 2.0, 0.04, 0.3, -0.7))
_SLOW_TO_COMPILE = {
    'method "returns"': _price(Asian, _JUMPS, "returns", dates=4),
    'method "boundary"': _price(American, Model(vol=0.2), "boundary"),
    'method "graded"': _price(Barrier, _JUMPS, "graded", lower=80),
    'method "matrix"': _price(European, _JUMPS, "matrix"),
    'method "banded"': _price(European, Model(Meixner(0.3, -0.5, 0.8), 0.2), "banded"),
    'method "adi"': _price(American, _BATES, "adi"),
    "an American under local volatility": _price(American, _SKEW, "fft"),
    "a Bermudan under Heston": _price(Bermudan, _BATES, "fft", dates=2),
}


def checks(backend: Backend) -> dict[str, Check]:
    """An accelerator prices by every method, so that it builds their kernels. Those of a CPU are tested."""
    return _ROUTINES | _PRICES | (_SLOW_TO_COMPILE if backend.is_accelerator() else {})


def _batch(option: Contract, count: int) -> Check:
    deltas = np.linspace(0.4, 0.6, count)[:, None]
    return lambda backend, put: price(option, Model(NIG(15, -5, put(deltas))), _MARKET)


TIMED = {
    "16,384 × 101 calls": _batch(European("call", np.linspace(50, 150, 101).tolist(), 1.0), 16_384),
    "4,096 Bermudans, 12 dates": _batch(Bermudan("put", 100, 1.0, dates=12), 4096),
    "256 Americans": _batch(American("put", 100, 1.0), 256),
    "64 continuous barriers": _batch(Barrier("call", 100, 1.0, lower=85), 64),
}
