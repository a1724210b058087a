"""The autocallable note."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from numbers import Integral
from typing import Any

from jdgpu.contracts.contract import Contract, Event
from jdgpu.contracts.digital import CASH_TOLS
from jdgpu.contracts.observation import Observation
from jdgpu.contracts.state import State, Tally
from jdgpu.core.domains import Condition
from jdgpu.core.errors import InputError
from jdgpu.core.records import Number, number, schedule, setting
from jdgpu_backends import Array


class Autocallable(Contract):
    """A note that pays coupons while the spot is high enough, and is repaid early if it is higher still.

    Parameters
    ----------
    strike : array_like
        If the protection is breached and the note is never called, it repays min(1, spot / strike).
    dates : int or sequence of float
        The dates to come of coupons and calls, numbered from 1.
    call_level, step_down : array_like
        On date i the call level is ``call_level - (i - 1) * step_down``. At or above it, from date
        `first_call` on, the note repays its notional and ends.
    coupon : array_like
        The share of the notional that a date pays if the spot is at or above `coupon_level`, which is by
        default that date's call level.
    protection : array_like, optional
        It is breached if the spot is at or below it on one of `protection_dates`: by default at maturity,
        and with None at any time. With no such level the notional is always repaid.
    memory : bool
        Whether a coupon brings with it those that were missed.
    missed_coupons, breached
        For a note in mid-life: how many coupons its memory holds, and whether the protection is gone.
    """

    strike: Number = number(above=0, unit="currency")
    maturity: Number = number(at_least=0, unit="years")
    dates: Any = schedule(help="When it pays coupons and may be called.")
    call_level: Number = number(above=0, unit="currency", help="At or above it, the note is repaid.")
    coupon: Number = number(at_least=0, help="Paid on one date, per unit of notional.")
    coupon_level: Number = number(
        default=None, at_least=0, unit="currency", help="At or above it, a coupon is paid."
    )
    protection: Number = number(
        default=None, above=0, unit="currency", none_as=(0,), help="At or below it, the notional is at risk."
    )
    protection_dates: Any = schedule(default=1, continuous=True, help="When the protection is watched.")
    memory: bool = setting(default=False, help="Whether missed coupons are paid later.")
    step_down: Number = number(default=0.0, unit="currency", help="The call level's fall at each date.")
    first_call: int = setting(default=1, help="The first date on which it may be called.")
    notional: Number = number(default=1.0, at_least=0, unit="currency", help="What the note repays.")
    missed_coupons: Number = number(default=0.0, at_least=0, help="The coupons in its memory today.")
    breached: bool = setting(default=False, help="Whether the protection has been breached already.")

    proportional_to = "notional"
    lowest_value = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if (
            isinstance(self.first_call, bool)
            or not isinstance(self.first_call, Integral)
            or self.first_call < 1
        ):
            raise InputError(
                f"Autocallable: first_call = {self.first_call!r:.80} must be a whole number, at least 1"
            )
        for name in ("memory", "breached"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"Autocallable: {name} = {getattr(self, name)!r:.80} must be True or False")

    def conditions(self, xp: Any) -> Iterable[Condition]:
        if not self.memory:
            yield Condition("missed_coupons", self.missed_coupons == 0, "0 for a note with no memory")

    def tol_scale(self, spot: Array) -> Array:
        return CASH_TOLS * self.notional

    def levels(self) -> Sequence[Array]:
        return [x for x in (self.call_level, self.coupon_level, self.protection) if x is not None]

    def state(self) -> State | None:
        return Tally(self.missed_coupons) if self.memory else None

    def _call_level(self, at: Observation) -> Array:
        return self.call_level - (at.date - 1) * self.step_down

    def _is_callable(self, at: Observation) -> Array:
        return at.xp.astype(at.date >= self.first_call, at.spot.dtype)

    def on_date(self, at: Observation) -> Array:
        level, is_callable = self._call_level(at), self._is_callable(at)
        high = earned = both = 1 - at.below(level)
        if self.coupon_level is not None:
            earned = 1 - at.below(self.coupon_level)
            both = at.xp.where(level > self.coupon_level, high, earned)  # their product, with one step
        called, coupon = is_callable * high, self.notional * self.coupon
        if not self.memory:
            return earned * coupon + at.where(called, self.notional, at.held())
        paid_up, behind = at.held(0.0), at.held(at.state + 1)
        return (
            earned * (coupon * (1 + at.state))
            + at.where(called, self.notional, behind)
            + (earned - is_callable * both) * (paid_up - behind)
        )

    def _loss(self, at: Observation) -> Array:
        return self.notional * at.below(self.strike) * (1 - at.spot / self.strike)

    def payoff(self, at: Observation) -> Array:
        if self.breached:
            return self.notional - self._loss(at)
        if self.protection is None:
            return self.notional + 0 * at.spot
        return self.notional - (1 - at.above(self.protection)) * self._loss(at)

    def legs(self) -> Sequence[tuple[float, Contract]]:
        """Calls and coupons do not depend on a breach, so a protection with dates of its own is a leg."""
        if self.breached or self.protection is None or self.protection_dates == 1:
            return ()
        terms = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        unprotected = replace(self, protection=None, breached=True)  # type: ignore[type-var]
        return (1.0, _Protection(**terms)), (1.0, unprotected)


class _Protection(Autocallable):
    """Makes good the loss at maturity, unless the note has been called or its protection breached."""

    proportional_to = "notional"

    def payoff(self, at: Observation) -> Array:
        return self._loss(at)

    def state(self) -> None:
        return None

    def levels(self) -> Sequence[Array]:
        return [self.call_level] if self.protection_dates is None else [self.call_level, self.protection]

    def walls(self) -> tuple[Array | None, None]:
        return self.protection if self.protection_dates is None else None, None

    def events(self) -> Sequence[Event]:
        calls = Event(self.dates, self._unless_called)
        if self.protection_dates is None:
            return [calls]
        if self.protection_dates == self.dates:  # one stop serves both
            return [Event(self.dates, self._unless_either)]
        return [calls, Event(self.protection_dates, lambda at: at.above(self.protection) * at.held())]

    def _unless_called(self, at: Observation) -> Array:
        return (1 - self._is_callable(at) * (1 - at.below(self._call_level(at)))) * at.held()

    def _unless_either(self, at: Observation) -> Array:
        level, intact = self._call_level(at), at.above(self.protection)
        called = at.xp.where(level > self.protection, 1 - at.below(level), intact)
        return (intact - self._is_callable(at) * called) * at.held()

    def legs(self) -> Sequence[tuple[float, Contract]]:
        return ()
