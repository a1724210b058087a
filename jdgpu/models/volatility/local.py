"""A volatility that depends on the spot and on time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

from jdgpu.core.errors import InputError
from jdgpu.core.interpolation import bracket, pick
from jdgpu.core.records import Number, Record, number, setting
from jdgpu.core.schedules import require_knots
from jdgpu.models.volatility.interface import Volatility
from jdgpu_backends import Array, backend_of


class LocalVol(Volatility):
    """A volatility that depends on the spot and on time.

    Parameters
    ----------
    fn : callable
        ``fn(spot, t)`` takes arrays of the backend in use, which broadcast, and returns the volatility
        at each spot at `t` years from today.
    """

    fn: Callable[[Array, Array], Array] = setting()

    label = "local vol"

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise InputError(
                f"LocalVol: fn must be a function fn(spot, t); got {self.fn!r:.80}. "
                "For a table of values use LocalVol.from_grid"
            )
        super().__post_init__()

    def __call__(self, spot: Array, t: Array) -> Array:
        try:
            return self.fn(spot, t)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"LocalVol: fn(spot, t) failed on {backend_of(spot, t).name} arrays with {error!r:.200}. It "
                "must work element by element on arrays, using that library's functions"
            ) from error

    @property
    def local(self) -> LocalVol:
        return self

    @property
    def is_function(self) -> bool:
        """Whether it runs the user's code, which must be probed for its breaks."""
        return self.fn is not None

    def upright(self) -> LocalVol:
        """The same, with a row for each spot if it is a table."""
        return self

    def with_local(self, local: LocalVol) -> Volatility:
        return local

    def shifted(self, shift: Array, xp: Any) -> LocalVol:
        return _Shifted(self, shift)  # type: ignore[call-arg, arg-type]

    @staticmethod
    def from_grid(spots: Number, times: Number, vols: Number, *, steps: bool = False) -> LocalVolGrid:
        """Interpolate a table of volatilities: linearly in spot and in time, and flat past its edges.

        Parameters
        ----------
        spots, times : sequence of float
            Increasing knots.
        vols : array_like
            ``vols[i][j]`` is the volatility at ``spots[i]`` and ``times[j]``. A table that is not
            square may also have a row for each time.
        steps : bool
            Whether each column holds unchanged up to its time, as the pieces of a `Piecewise` do.
        """
        return (LocalVolSteps if steps else LocalVolGrid)(spots=spots, times=times, vols=vols)  # type: ignore[call-arg]


class LocalVolGrid(LocalVol):
    """What `LocalVol.from_grid` returns. Its `vols` are pytree leaves, so prices have gradients in them."""

    fn: ClassVar[None] = None  # type: ignore[assignment, misc]
    spots: Number = number(above=0, shared=True)
    times: Number = number(at_least=0, shared=True)
    vols: Number = number(at_least=0, shared=True)

    has_steps: ClassVar[bool] = False

    def __post_init__(self) -> None:
        Record.__post_init__(self)
        require_knots("LocalVol", "spots", self.spots)
        require_knots("LocalVol", "times", self.times)
        expected = (self.spots.shape[0], self.times.shape[0])
        if (shape := getattr(self.vols, "shape", ())) not in (expected, expected[::-1]):
            raise InputError(f"LocalVol: vols has shape {shape}, but (spots, times) is {expected}")

    def upright(self) -> LocalVol:
        return (
            self
            if self.vols.shape == (self.spots.shape[0], self.times.shape[0])
            else self._with(vols=self.vols.T)
        )

    def __call__(self, spot: Array, t: Array) -> Array:
        backend = backend_of(spot, t, self.vols)
        xp, like = backend.xp, spot if hasattr(spot, "dtype") else self.vols
        dtype = like.dtype if backend_of(like).xp.isdtype(like.dtype, "real floating") else None
        spots, times, vols, spot, t = (
            backend.asarray(value, dtype or backend.widest_float(), backend.device_of(like))
            for value in (self.spots, self.times, self.vols, spot, t)
        )
        count = times.shape[0]
        table = xp.reshape(vols if vols.shape == (spots.shape[0], count) else vols.T, (-1,))
        below, above, upper_share = bracket(spots, spot, xp)
        before, after, later_share = bracket(times, t, xp)
        if self.has_steps:
            later_share = xp.astype(later_share > 0, later_share.dtype)

        def at(row: Array) -> Array:
            early, late = pick(table, row * count + before, xp), pick(table, row * count + after, xp)
            return early + later_share * (late - early)

        return (1 - upper_share) * at(below) + upper_share * at(above)

    def fitted_fields(self) -> list[str]:
        return ["vols"]

    def break_times(self) -> Array | None:
        return self.times if self.times.shape[0] > 1 else None


class LocalVolSteps(LocalVolGrid):
    """A grid whose columns each hold up to their time. The last goes on for ever."""

    has_steps: ClassVar[bool] = True

    def break_times(self) -> Array | None:
        return self.times[:-1] if self.times.shape[0] > 1 else None


class _Shifted(LocalVol):
    """A local volatility plus a number."""

    fn: ClassVar[None] = None  # type: ignore[assignment, misc]
    base: LocalVol
    shift: Number

    _nested: ClassVar = {"base": (LocalVol,)}

    def __post_init__(self) -> None:
        """Both parts have been checked."""

    def __call__(self, spot: Array, t: Array) -> Array:
        backend = backend_of(spot)
        return backend.asarray(self.base(spot, t), spot.dtype, backend.device_of(spot)) + self.shift

    def break_times(self) -> Array | None:
        return self.base.break_times()
