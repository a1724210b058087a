"""What the caller passed: checked, and with the backend, dtype and shape that it implies."""

from __future__ import annotations

import copy
import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from jdgpu.contracts import Contract, payoff_sign
from jdgpu.core.domains import common_shape
from jdgpu.core.errors import AccuracyWarning, InputError
from jdgpu.core.limits import MAX_PRICES
from jdgpu.core.records import Record, on_host
from jdgpu.methods.problem import Problem, calling_on_device, is_batched
from jdgpu.models.coefficient import merged
from jdgpu.models.dividends import Dividends
from jdgpu.models.market import Market
from jdgpu.models.model import Model
from jdgpu.pricing.horizon import is_seen, trimmed
from jdgpu.pricing.probe import Probe
from jdgpu_backends import Array, Backend, BackendError, backend_named, backend_of, is_traced

_EXPECTED = (
    ("option", Contract, "an option, such as European('call', 100, 1.0)"),
    ("model", Model, "a Model, such as Model(jumps=NIG(15, -5, 0.5))"),
    ("market", Market, "a Market, such as Market(spot=100)"),
)


class _Arrays(NamedTuple):
    """A record's arrays, those that have a say in the dtype, and the shapes of those that broadcast."""

    every: list[Array]
    typed: list[Array]
    shapes: dict[str, tuple[int, ...]]


def in_float32(reason: str, what: str) -> str:
    return f"{reason}, so {what} is priced in float32, to about 1e-4 of the spot"


def label_of(owner: Record, name: str) -> str:
    return "kind" if type(owner) is Problem and name == "sign" else f"{type(owner).__name__}.{name}"


def _arrays_of(record: Record) -> _Arrays:
    """Check a record and list its arrays, once: a loop passes the same option and market again and again."""
    if (found := record.__dict__.get("_arrays")) is not None:
        return found
    record._check()
    found = _Arrays([], [], {})
    for owner in record._records():
        for name, value in owner._own_numbers().items():
            if type(value) is float:
                continue
            found.every.append(value)
            if owner._is_typed(name):
                found.typed.append(value)
            if is_batched(owner, name):
                label = label_of(owner, name)
                while label in found.shapes:  # a sum may hold two laws of one class
                    label += "'"
                found.shapes[label] = np.shape(value)
    # A record that was rebuilt from leaves holds the user's own arrays, which may change.
    if all("_checked" in owner.__dict__ for owner in record._records()):
        record.__dict__["_arrays"] = found
    return found


class Inputs:
    """One call's option, model and market.

    Attributes
    ----------
    given : Problem
        The numbers in the caller's own shapes and libraries.
    shapes : dict
        The shape of each array that broadcasts, by ``Owner.field``.
    traced : bool
        Whether JAX is tracing, so that values cannot be looked at.
    placed : callable
        Makes a context in which work runs on the devices that the caller chose.
    """

    def __init__(self, option: Contract, model: Model, market: Market, backend: str | None) -> None:
        for (name, expected, description), record in zip(_EXPECTED, (option, model, market), strict=True):
            if not isinstance(record, expected):
                raise InputError(f"{name} must be {description}; got {record!r:.80}")
        model = model.tabulated()
        self.option, self.model, self.market = option, model, market
        sign = payoff_sign(option)
        self.shapes = {} if type(sign) is float else {"kind": sign.shape}
        arrays, typed = [], []
        for record in (option, model, market):
            found = _arrays_of(record)
            arrays += found.every
            typed += found.typed
            self.shapes |= found.shapes
        self.shape = common_shape(self.shapes)
        if (size := math.prod(self.shape)) > MAX_PRICES:
            raise InputError(
                f"the fields broadcast to {size:,} prices, more than the limit of {MAX_PRICES:,}"
            )
        if isinstance(market.dividends, tuple):
            arrays += [amount for pair in market.dividends for amount in pair if type(amount) is not float]
        self.traced = any(map(is_traced, arrays))
        self.backend = self._choose_backend(arrays, backend)
        if any(self.backend.whole(array) is not array for array in arrays):
            self.option, self.model, self.market = map(self._gathered, (option, model, market))
        with self.placed():
            self._choose_dtype(typed)
        model, breaks = self._inspect_local_vol(size)
        if model.piece_count:  # merged here, while equal times can still be seen to be equal
            breaks = merged([breaks, model.break_times()])
        self.traced = self.traced or self.backend.tracing()
        self.given = self._problem(model, sign, breaks)

    def _choose_backend(self, arrays: list[Array], name: str | None) -> Backend:
        if self.traced and name not in (None, "jax"):
            raise InputError(f'backend = "{name}" cannot take values that JAX is tracing; leave backend out')
        try:
            backend = backend_of(*arrays) if name is None else backend_named(name)
            self.placed = backend.placement(arrays)
            return backend
        except BackendError as error:
            raise InputError(str(error)) from error

    def _gathered(self, record: Any) -> Any:
        return record._map(lambda owner, name, value: self.backend.whole(value))

    def _choose_dtype(self, typed: list[Array]) -> None:
        """Arrays of the backend in use decide, then any others. Python numbers and lists have no say."""
        backend = self.backend
        own = [value for value in typed if backend_of(value) is backend]
        self.device = backend.device_of(own[0]) if own else None
        self.single = bool(typed) and all(v.dtype != backend_of(v).xp.float64 for v in own or typed)
        if not self.single and (reason := backend.lacks_float64()):
            self.single = True
            message = f"{in_float32(reason, 'float64 input')}. Pass float32 arrays if you want that"
            warnings.warn(message, AccuracyWarning, stacklevel=5)

    def _inspect_local_vol(self, size: int) -> tuple[Model, np.ndarray | None]:
        """Return the model to solve, and the times at which its volatility function changes abruptly."""
        local = self.model.volatility.local
        if local is None or not local.is_function or not size:
            return self.model, None
        near = self.market.spot, getattr(self.option, "strike", None)
        levels = [top for v in near if v is not None and not is_traced(v) and (top := np.max(on_host(v)))]
        maturity = None if is_traced(self.option.maturity) else np.asarray(on_host(self.option.maturity))
        probe = Probe(local, self.backend, self.single, self.device, levels[0] if levels else None, maturity)
        if (tracer := probe.traced_result(check=not self.traced)) is not None:
            self.traced, self.backend = True, backend_of(tracer)
            self.single = self.single or self.backend.widest_float() == self.backend.xp.float32
            probe.backend = self.backend
        local = probe.pinned() if self.backend.compiles else probe.one_time_a_call()
        model = self.model._with(vol=self.model.volatility.with_local(local))
        return model, probe.breaks()

    def _problem(self, model: Model, sign: Any, breaks: Array) -> Problem:
        market = self.market._with(dividends=()) if self.market.dividends else self.market
        return trimmed(Problem(self.option._with(kind=None), model, market, sign, self._dividends(), breaks))

    def _dividends(self) -> Dividends | None:
        if isinstance(pairs := self.market.dividends, Dividends):
            return pairs
        if pairs and not is_traced(maturity := self.option.maturity):
            # Beside a traced dividend, those that are known can be told apart only here.
            longest = float(np.max(on_host(maturity), initial=0.0))
            pairs = tuple(
                p for p in pairs if any(map(is_traced, p)) or (min(p) > 0 and is_seen(p[0], longest))
            )
        if not pairs:
            return None
        return Dividends(
            backend_of(*(amount for pair in pairs for amount in pair)).xp.asarray(pairs)[..., None]
        )

    def convert(self, value: Any) -> Array:
        xp = self.backend.xp
        return self.backend.asarray(value, xp.float32 if self.single else xp.float64, self.device)

    def arrays(self) -> list[tuple[str, Array]]:
        """The arrays of `given` that broadcast, with their labels."""
        return [
            (label_of(owner, name), value)
            for owner in self.given._records()
            for name, value in owner._own_numbers().items()
            if type(value) is not float and is_batched(owner, name)
        ]

    def part(self, given: Problem) -> Inputs:
        """Some of the members, or others that are priced in the same way."""
        part = copy.copy(self)
        part.given, part.shapes = given, {}
        for label, value in part.arrays():
            part.shapes[label] = np.broadcast_shapes(part.shapes.get(label, ()), value.shape)
        part.shape = common_shape(part.shapes)
        return part

    def leg(self, contract: Contract) -> Inputs:
        leg = copy.copy(self)
        leg.option = contract
        return leg.part(leg._problem(self.given.model, payoff_sign(contract), self.given.breaks))

    def on_host(self) -> Inputs:
        host = self.part(calling_on_device(self.given, self.convert))
        host.backend, host.device = backend_named("numpy"), None
        return host
