"""A look at a user's local volatility function, before it is priced."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from jdgpu.core.errors import InputError
from jdgpu.core.records import on_host
from jdgpu.models.volatility import LocalVol
from jdgpu.pricing.breaks import find_breaks
from jdgpu_backends import Array, Backend, is_traced

_AROUND = np.array([0.4, 0.6, 0.8, 1.0, 1.25, 1.6, 2.5])
_EVERYWHERE = np.geomspace(1e-3, 1e6, 97)
_ANY_TIME = np.geomspace(1e-3, 30, 24)
_LONGEST_UNSEEN = 32.0
"""The years that are looked at, if the maturity is traced."""


class _Pinned(NamedTuple):
    """A function, with some of its values. A compiled program is reused only while both are the same."""

    fn: Callable[[Array, Array], Array]
    values: bytes

    def __call__(self, spot: Array, t: Array) -> Array:
        return self.fn(spot, t)


class Probe:
    """`level` and `maturity` are None if they are traced."""

    def __init__(
        self,
        local: LocalVol,
        backend: Backend,
        single: bool,
        device: Any,
        level: float | None,
        maturity: np.ndarray | None,
    ) -> None:
        self.local, self.backend, self.single, self.device = local, backend, single, device
        self.spots = _EVERYWHERE[32:80:4] if level is None else level * _AROUND
        self.longest = self.shortest = _LONGEST_UNSEEN
        if maturity is not None:
            self.longest = float(maturity.max())
            self.shortest = float(np.min(maturity, initial=self.longest, where=maturity > 0))

    def _call(self, spots: np.ndarray, times: np.ndarray) -> Array:
        dtype = self.backend.xp.float32 if self.single else self.backend.widest_float()
        points = (
            self.backend.asarray(x, dtype, self.device) for x in (spots[None, :, None], times[None, None, :])
        )
        with np.errstate(all="ignore"):
            return self.local(*points)

    def _table(self, spots: np.ndarray, times: np.ndarray) -> np.ndarray:
        """NaN if the function closes over a traced value."""
        with self.backend.eagerly():
            vols = self._call(spots, times)
        try:
            values = np.asarray(np.nan if is_traced(vols) else on_host(vols)) + 0.0
            return np.broadcast_to(values, (1, spots.size, times.size))[0]
        except (TypeError, ValueError):
            raise InputError(
                f"LocalVol: fn(spot, t) must return a volatility for each spot; got {vols!r:.80}"
            ) from None

    def traced_result(self, check: bool) -> Array | None:
        """Return the function's result if JAX is tracing it. Otherwise `check` that it is a volatility."""
        spots, times = self.spots[self.spots.size // 2 :][:2], np.array([min(self.longest / 2, 0.5)])
        if is_traced(vol := self._call(spots, times)):
            return vol
        if check and self.longest and not 0 <= (least := self._table(spots, times).min()) < np.inf:
            raise InputError(
                f"LocalVol: fn(spot, {times[0]:g}) = {least:g} near spot {spots[0]:g} must be finite and >= 0"
            )
        return None

    def breaks(self) -> np.ndarray | None:
        if not self.longest:
            return None
        found = find_breaks(lambda times: self._table(self.spots, times), self.longest, self.shortest)
        return found if found.size else None

    def one_time_a_call(self) -> LocalVol:
        """The function, or if it takes all the times of a call for one, a wrapper that passes them singly."""
        local, xp, times = self.local, self.backend.xp, self.longest * np.array([0.01, 0.99])
        apart = np.concatenate([self._table(self.spots, times[i : i + 1]) for i in range(2)], axis=1)
        if np.allclose(self._table(self.spots, times), apart, rtol=1e-5, equal_nan=True):
            return local

        def singly(spot: Array, t: Array) -> Array:
            if t.ndim < 4:  # only steps that are taken ahead have this axis
                return local(spot, t)
            return xp.stack([local(spot[0, ...], time) + 0 * (spot[0, ...] + time) for time in xp.unstack(t)])

        return local._with(fn=singly)

    def pinned(self) -> LocalVol:
        """The function may close over a number that has changed since it was compiled."""
        values = b""
        with suppress(InputError):  # it need not be defined so far from where it is used
            values = self._table(_EVERYWHERE, _ANY_TIME).tobytes()
        return self.local._with(fn=_Pinned(self.local.fn, values))
