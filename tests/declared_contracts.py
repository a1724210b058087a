"""Contracts with every kind of field, which books and flags know only from their declarations."""

import jdgpu as jd


class CouponNote(jd.Contract):
    """No kind and no strike; two schedules, a bool and a whole number."""

    maturity: float = jd.number(at_least=0, unit="years")
    dates: int = jd.schedule()
    coupon: float = jd.number(at_least=0, help="Paid on each date.")
    coupon_level: float = jd.number(default=None, above=0, unit="currency")
    protection: float = jd.number(default=None, above=0, unit="currency", none_as=(0,))
    protection_dates: int = jd.schedule(default=1, continuous=True)
    doubled: bool = jd.setting(default=False)
    first_paid: int = jd.setting(default=1)
    notional: float = jd.number(default=1, above=0, unit="currency")

    def conditions(self, xp):
        if self.coupon_level is not None and self.protection is not None:
            yield jd.Condition("protection", self.protection < self.coupon_level, "below coupon_level")

    def levels(self):
        watched = None if self.protection_dates is None else self.protection
        return [level for level in (self.coupon_level, watched) if level is not None]

    def walls(self):
        return self.protection if self.protection_dates is None else None, None

    def events(self):
        events = [jd.Event(self.dates, self.pay)]
        if self.protection is not None and self.protection_dates is not None:
            events.append(jd.Event(self.protection_dates, lambda at: at.above(self.protection) * at.held()))
        return events

    def pay(self, at):
        is_due = at.xp.astype(at.date >= self.first_paid, at.spot.dtype)
        is_earned = 1 if self.coupon_level is None else at.above(self.coupon_level)
        return at.held() + is_due * is_earned * (1 + self.doubled) * self.coupon * self.notional

    def payoff(self, at):
        return self.notional + 0 * at.spot


class Scaled(jd.Contract):
    """A strike that must be given but may be None, a second time, and a choice of words."""

    kind: str = jd.setting()
    strike: float = jd.number(above=0, unit="currency", optional=True)
    start: float = jd.number(at_least=0, unit="years")
    maturity: float = jd.number(at_least=0, unit="years")
    average: str = jd.setting(default="arithmetic", choices=("arithmetic", "geometric"))
    leverage_cap: float = jd.number(default=2.0, above=0)

    def levels(self):
        return [100.0] if self.strike is None else []

    def payoff(self, at):
        weight = self.leverage_cap * (1 + self.start) / (1 + (self.average == "geometric"))
        return weight * at.vanilla(100.0 if self.strike is None else self.strike)


class Weighted(jd.Option):
    """Its `average` is a number, and it shares `lower` with a barrier."""

    average: float = jd.number(default=1.0)
    lower: float = jd.number(default=0.0, unit="currency")

    def payoff(self, at):
        return self.average * at.vanilla(self.strike) + self.lower
