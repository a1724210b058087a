"""The value of a contract at a maturity of 0, when all its dates fall today."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from jdgpu.contracts.contract import Contract, Event
from jdgpu.contracts.observation import Observation
from jdgpu.contracts.state import Layers
from jdgpu_backends import Array


def starting_state(option: Contract, at: Observation) -> Array:
    if (state := option.state()) is None:
        return None
    start = at.spot if state.start is None else state.start(at) if callable(state.start) else state.start
    return start + at.xp.zeros_like(at.spot)


def value_at_expiry(option: Contract, at: Observation) -> Array:
    """`at.spot` has the shape of the whole batch."""
    state = option.state()
    if state is None or isinstance(state, Layers):
        return _by_layers(option, at, state or Layers(1))
    return _along_the_path(option, at)


def _each_date(
    event: Event, at: Observation, step: Callable[[Observation, Any], Any], carry: Any, backward: bool
) -> Any:
    """A count of dates is all there today, and a listed date only if it is 0."""
    if isinstance(event.dates, tuple):
        count = int(event.dates[0] == 0)
    else:
        count = event.dates if isinstance(event.dates, int) else 1
    zero = at.xp.zeros_like(at.spot)

    def on_date(index: Any, carry: Any) -> Any:
        date = zero + (count - index if backward else index + 1)
        return step(at._with(date=date, count=zero + count), carry)

    return at.backend.repeat(count, on_date, carry)


def _by_layers(option: Contract, at: Observation, layers: Layers) -> Array:
    xp, start = at.xp, layers.start + at.xp.zeros_like(at.spot)
    numbers = xp.arange(layers.count, dtype=at.spot.dtype, device=at.backend.device_of(at.spot))
    at = at._with(state=numbers[:, None, None])
    zero = xp.zeros_like(at.state + at.spot)

    def pick(table: Array, state: Array) -> Array:
        if state is None:
            return table
        index = xp.astype(xp.clip(xp.round(state + zero), 0.0, layers.count - 1.0), xp.int32)
        return xp.take_along_axis(table, index, axis=0)

    table = option.payoff(at) + zero
    for event in reversed(option.events()):

        def step(at: Observation, later: Array, event: Event = event) -> Array:
            return event.action(at._with(_held=lambda state: pick(later, state))) + zero

        table = _each_date(event, at, step, table, backward=True)
    return pick(table, start)[0, ...]


def _along_the_path(option: Contract, at: Observation) -> Array:
    """The spot is known, so a date pays something, scales what follows, and moves to one new state."""
    xp, zero = at.xp, at.xp.zeros_like(at.spot)
    carry = zero, zero + 1, starting_state(option, at)
    for event in option.events():

        def step(at: Observation, carry: Any, event: Event = event) -> Any:
            paid, weight, state = carry

            def value(held: Callable[[Array], Array]) -> Array:
                return event.action(at._with(state=state, _held=held)) + zero

            now = value(lambda _: zero)
            share = value(lambda _: zero + 1) - now
            moved = value(lambda new: state if new is None else new + zero) - now
            return (
                paid + weight * now,
                weight * share,
                xp.where(share == 0, state, moved / xp.where(share == 0, 1.0, share)),
            )

        carry = _each_date(event, at, step, carry, backward=False)
    paid, weight, state = carry
    return paid + weight * option.payoff(at._with(state=state))
