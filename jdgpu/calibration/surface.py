"""Fitting a local volatility on top of jumps, one expiry after another, through the forward equation."""

from __future__ import annotations

import math

import numpy as np

from jdgpu.calibration.marquardt import Point, descend
from jdgpu.calibration.pieces import Pieces
from jdgpu.calibration.starts import Search, Start
from jdgpu.calibration.targets import Solution, Targets
from jdgpu.methods.plans import Plan
from jdgpu.methods.splitting.slabs import Slab
from jdgpu.models.jumps import JumpLaw
from jdgpu.models.market import integrated
from jdgpu.models.model import Model
from jdgpu.models.volatility import LocalVol, LocalVolGrid

JUMP_SHARE = 0.75
"""Of the variance. A local vol can only add to what the jumps give, so they must leave it room everywhere."""

_SPOTS = 96  # twice over: by the quotes' quantiles, and by those of the distinct strikes
_MOST_NODES, _QUOTES_A_NODE = 28, 2  # of an expiry
_STIFFNESS = 100.0
"""Times `smoothing`: what the log of an expiry's mean square error must gain for a mean squared bend of 1."""
_MEMORY = 0.3  # the cost of a change from the expiry before, beside that of a bend
_USUAL, _UNUSUAL_COST = np.array([0.2, 4.0]), 10.0
"""In vols at the money, and beside a bend. A price of one tick would ask for a vol of 500%, and one near 0
has no slope by which to come back."""
_POOR = 0.05  # a relative error past which smoothness is no excuse
_NO_ROOM = 0.3  # of the vol at the money
_BUMP = 1e-5
_LEAST_GAIN = 3e-2
_MOST_EVALUATIONS = 40


class Surface:
    """Up to each expiry the vol is constant in time, and linear between some of that expiry's strikes."""

    def __init__(self, start: Start, knots: np.ndarray | None, search: Search) -> None:
        self.start, self.knots, self.search = start, knots, search
        self.jumps: JumpLaw | None = None
        self.has_jumps = False
        self.grid = start.surface if isinstance(start.surface, LocalVolGrid) else None

    def _fitted_jumps(self, targets: Targets) -> JumpLaw | None:
        if not self.start.free:
            return (self.start.pieces or self.start.template).jumps
        pieces = Pieces(self.start, self.knots, self.search, 1 / JUMP_SHARE)
        # Pieces follow the quotes closely. One law for all time would be far too dear at some expiries.
        return pieces.solve(targets.from_below() if self.knots is None else targets).model.jumps

    def solve(self, targets: Targets) -> Solution:
        if not self.has_jumps:
            self.jumps, self.has_jumps = self._fitted_jumps(targets), True
        self.search.progress("fitting the local vol")
        market, by_expiry = targets.sample.market, targets.by_expiry()
        forwards = targets.forward * np.exp(integrated(market.rate, targets.maturity, np)) / market.spot
        strikes = targets.strike * forwards
        spots, shares, columns = _spots(strikes), np.empty_like(strikes), list[np.ndarray]()
        crowded: list[float] = []
        slab: Slab | None = None
        puts, time, forward = np.empty(0), 0.0, 1.0
        for rows in by_expiry:
            part, end, end_forward = targets.part(rows), targets.maturity[rows[0]], forwards[rows[0]]
            vol, growth = part.vol_at_the_money(), math.log(end_forward / forward) / (end - time)
            earlier, slab = slab, Slab(self.jumps, time, end, growth, strikes[rows], vol)
            puts = slab.payoff() if earlier is None else slab.taken_from(earlier, puts, forward)
            smile = _Smile(slab, puts, part, end_forward, _nodes(spots, strikes[rows]))
            before = np.interp(smile.nodes, spots, columns[-1]) if columns else None
            guess = np.maximum(0 * smile.nodes if before is None else before, vol * math.sqrt(1 - JUMP_SHARE))
            if self.grid is not None:
                guess = self.grid(smile.nodes * market.spot, np.array((time + end) / 2))
                guess = np.maximum(guess, _USUAL[0] * vol / 2)
            with np.errstate(all="ignore"):
                vols = smile.fit(guess, before, self.search)
                puts, (shares[rows],) = smile.cross(vols[None, :])
            columns.append(np.interp(spots, smile.nodes, vols))
            crowded += [end] * bool(np.interp(end_forward, smile.nodes, vols) < _NO_ROOM * vol)
            time, forward = end, end_forward
        self.grid = LocalVol.from_grid(
            spots * market.spot, np.unique(targets.maturity), np.transpose(columns), steps=True
        )
        notes = [
            f"the local vol is low before {len(crowded)} expiries, the first at {time:.4g}: the jumps "
            "leave it little room there. Fit them too, with knots"
            for time in crowded[:1]
            if self.jumps is not None and not self.start.free
        ]
        return Solution(Model(self.jumps, self.grid), shares * targets.forward, True, notes)

    def checking_plan(self) -> Plan | None:
        return None

    def grow(self) -> bool:
        return False


def _some(values: np.ndarray, count: int) -> np.ndarray:
    return np.unique(np.quantile(values, np.linspace(0, 1, count), method="nearest"))


def _spots(strikes: np.ndarray) -> np.ndarray:
    """The spots that all expiries share: dense where the quotes are, with none of the wings left bare."""
    strikes = np.round(strikes, 9)
    return np.union1d(_some(strikes, _SPOTS), _some(np.unique(strikes), _SPOTS))


def _nodes(spots: np.ndarray, strikes: np.ndarray) -> np.ndarray:
    """The spots at which one expiry's vols are free."""
    count = int(np.clip(strikes.size // _QUOTES_A_NODE, min(strikes.size, 12), _MOST_NODES))
    return spots[np.unique(np.abs(_some(strikes, count)[:, None] - spots).argmin(axis=1))]


class _Smile:
    """One expiry's quotes, and the puts at the expiry before."""

    def __init__(
        self, slab: Slab, puts: np.ndarray, targets: Targets, forward: float, nodes: np.ndarray
    ) -> None:
        self.slab, self.puts, self.targets, self.forward, self.nodes = slab, puts, targets, forward, nodes
        self.hats = np.array([np.interp(slab.spots, nodes, unit) for unit in np.eye(nodes.size)])

    def cross(self, vols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of vols at the nodes: the puts on the grid, and the time values over the forward."""
        puts, strike = self.slab.cross(self.puts, vols @ self.hats), self.targets.strike
        return puts, self.slab.read(puts, strike * self.forward) / self.forward - np.maximum(strike - 1, 0.0)

    def fit(self, guess: np.ndarray, before: np.ndarray | None, search: Search) -> np.ndarray:
        """The cost is as for `Pieces`. The unknowns are the log vols, whose bumps are one batch."""
        targets, identity = self.targets, np.eye(self.nodes.size)
        bends, floor = np.diff(identity, 2, axis=0), targets.least_squares()
        weight = search.smoothing * _STIFFNESS / self.nodes.size
        bending, memory = weight * bends.T @ bends, weight * _MEMORY * (before is not None)
        usual, unusual = np.log(_USUAL * targets.vol_at_the_money()), weight * _UNUSUAL_COST
        poor = np.sum(targets.residuals(targets.target * (1 + _POOR))[0] ** 2)
        anchor = np.log(guess if before is None else before)

        def evaluate(logs: np.ndarray) -> Point:
            shares = self.cross(np.exp(logs)[None, :])[1]
            measured, slope = targets.measure(shares[0])
            residuals, scale = targets.residuals(measured)
            squares, change = residuals @ residuals + floor, logs - anchor
            excess, steepness = logs - np.clip(logs, *usual), 1 / squares + 1 / poor

            def derivatives() -> tuple[np.ndarray, np.ndarray]:
                jacobian = (self.cross(np.exp(logs + _BUMP * identity))[1] - shares) * (slope * scale / _BUMP)
                gradient = jacobian @ residuals * steepness + bending @ logs + memory * change
                hessian = (
                    jacobian @ jacobian.T * steepness + bending + np.diag(memory + unusual * (excess != 0))
                )
                return 2 * (gradient + unusual * excess), 2 * hessian

            penalty = logs @ bending @ logs + memory * change @ change + unusual * excess @ excess
            return Point(math.log(squares) + squares / poor + penalty, derivatives)

        most = min(_MOST_EVALUATIONS, search.max_evaluations)
        return np.exp(descend(evaluate, np.log(guess), most, _LEAST_GAIN).point)
