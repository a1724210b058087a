"""The model and the rates, in the form that the operators use."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from jdgpu.methods.splitting.grids.grid import counting
from jdgpu.models.jumps.law import JumpLaw
from jdgpu.models.market import Curve, integrated
from jdgpu.models.model import Model
from jdgpu_backends import Array, backend_of

STEPS_AHEAD = 16


class Stage(NamedTuple):
    """The length of a time step, and the rates while it lasts. `time` is the middle of its segment."""

    dt: Array
    rate: Array
    dividend_yield: Array
    time: Array = None


def as_complex(value: Array, xp: Any) -> Array:
    return xp.astype(value, xp.complex64 if value.dtype == xp.float32 else xp.complex128)


class Dynamics:
    """Each number has shape (rows or 1, 1, 1). `unit` is the spot at x = 0.

    If the model `has_pieces`, `law` and `vol` are their averages up to the `horizon`, which serve to lay out
    a grid. Operators are built from `at_time`.
    """

    def __init__(
        self,
        model: Model,
        rate: Array | Curve,
        dividend_yield: Array | Curve,
        unit: Array,
        horizon: Array = None,
    ) -> None:
        self.backend = backend_of(unit)
        self.xp = self.backend.xp
        self.model, self.has_pieces = model, model.piece_count > 0
        model = model.averaged(0.0, horizon)
        self.law: JumpLaw | None = model.jumps
        volatility = model.volatility
        self.vol: Array = volatility.constant
        self.local, self.factor, self.constant_vol = volatility.local, volatility.factor, self.vol is not None
        self.rate, self.dividend_yield, self.unit = rate, dividend_yield, unit
        self.constant_rates = not isinstance(rate, Curve) and not isinstance(dividend_yield, Curve)

    def at_time(self, time: Array) -> Dynamics:
        """The dynamics of the pieces that hold at `time`."""
        return Dynamics(self.model.at_time(time), self.rate, self.dividend_yield, self.unit)

    def between(self, start: Array, end: Array) -> Dynamics:
        """The dynamics of the pieces' average between two times."""
        return Dynamics(self.model.averaged(start, end), self.rate, self.dividend_yield, self.unit)

    @property
    def jump_drift(self) -> Array:
        """The drift that makes exp(jumps) a martingale."""
        xp, zero = self.xp, self.xp.zeros_like(self.unit[:1, ...])
        return zero if self.law is None else -xp.real(self.law.cumulant(as_complex(zero + 1, xp), xp))

    def jump_symbol(self, z: Array) -> Array:
        """The jump operator's eigenvalue on exp(z x), its martingale drift included."""
        if self.law is None:
            return self.xp.zeros_like(z)
        # The drift rides along with the other points, so that the law is compiled once.
        cumulant = self.law.cumulant(self.xp.concat([z, self.xp.ones_like(z[..., :1])], axis=-1), self.xp)
        return cumulant[..., :-1] - z * self.xp.real(cumulant[..., -1:])

    def local_vol(self, x: Array, time: Array) -> Array:
        """The local volatility, or the leverage, at x."""
        assert self.local is not None
        vol = self.local(self.unit * self.xp.exp(x), time)
        return self.backend.asarray(vol, x.dtype, self.backend.device_of(x)) + self.xp.zeros_like(x)

    def local_vols(self, x: Array, start: Array, stride: Array, count: Any) -> Callable[[Any], Array]:
        """The local volatility at the middle of each of `count` steps, by the step's index."""
        if self.backend.compiles:
            return lambda index: self.local_vol(x, start + (stride / 2) * (2 * index + 1))

        @lru_cache(maxsize=1)
        def ahead(first: int) -> Array:
            """One call of the user's function serves several steps, because each call is many launches."""
            middles = counting(min(count - first, STEPS_AHEAD), x)[:, None, None, None] + (first + 0.5)
            times = start + stride * middles
            return self.local_vol(x[None, ...], times) + self.xp.zeros_like(times)

        return lambda index: ahead(index - index % STEPS_AHEAD)[index % STEPS_AHEAD, ...]

    def stage(self, start: Array, end: Array, steps: Any) -> Stage:
        """One of `steps` equal steps between two times, with the average rates between them."""
        xp = self.xp
        length = xp.where(end < start, 0.0, end - start)  # times that count as equal may be out of order

        def average(rate: Array | Curve) -> Array:
            if not isinstance(rate, Curve):
                return rate
            total = integrated(rate, end, xp) - integrated(rate, start, xp)
            return total / xp.where(length > 0, length, 1.0)

        middle = (start + end) / 2 if self.has_pieces else None
        return Stage(length / steps, average(self.rate), average(self.dividend_yield), middle)
