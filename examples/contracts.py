"""Three contracts that jdgpu does not have, written against its public interface."""

import jdgpu as jd


class Step(jd.Option):
    """A call or put whose payoff shrinks by `factor` on each date with the spot below `level`."""

    level: float = jd.number(above=0, unit="currency")
    factor: float = jd.number(at_least=0, at_most=1)
    dates: int = jd.schedule()

    def levels(self):
        return [self.level]

    def on_date(self, at):
        return at.where(at.below(self.level), self.factor * at.held(), at.held())

    def payoff(self, at):
        return at.vanilla(self.strike)


class FadeIn(jd.Option):
    """A call or put that is paid in the share of its dates with the spot between two levels."""

    low: float = jd.number(above=0, unit="currency")
    high: float = jd.number(above=0, unit="currency")
    dates: int = jd.schedule()

    def levels(self):
        return [self.low, self.high]

    def state(self):
        """Layer 0 is what the dates to come will earn, and layer 1 the whole payoff."""
        return jd.Layers(2)

    def on_date(self, at):
        earned = at.between(self.low, self.high) * at.held(1) / at.count
        return at.held() + (1 - at.state) * earned

    def payoff(self, at):
        return at.state * at.vanilla(self.strike)


class Parisian(jd.Option):
    """A call or put that is knocked out by `window` dates in a row with the spot below `level`."""

    level: float = jd.number(above=0, unit="currency")
    dates: int = jd.schedule()
    window: int = jd.setting(default=4)

    def levels(self):
        return [self.level]

    def state(self):
        """The dates in a row that the spot has been below the level."""
        return jd.Layers(self.window)

    def on_date(self, at):
        survives = at.xp.astype(at.state + 1 < self.window, at.spot.dtype)
        return at.where(at.below(self.level), survives * at.held(at.state + 1), at.held(0))

    def payoff(self, at):
        return at.vanilla(self.strike)


if __name__ == "__main__":
    import math

    model, market = jd.Model(jd.NIG(15, -5, 0.5)), jd.Market(100, 0.05, 0.02)
    for contract in (
        Step("call", 100, 1.0, level=90, factor=math.exp(-5 / 52), dates=52),
        FadeIn("call", 100, 1.0, low=100 * math.exp(-0.1), high=100 * math.exp(0.1), dates=12),
        Parisian("call", 100, 1.0, level=90, dates=52, window=4),
    ):
        print(f"{type(contract).__name__}: {jd.price(contract, model, market):.6f}")
