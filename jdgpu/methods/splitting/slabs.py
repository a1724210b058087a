"""The forward equation from one expiry to the next, under any local volatility. Fits try many at once."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np
from scipy.fft import next_fast_len

from jdgpu.methods.problem import map_batched
from jdgpu.methods.splitting.grids.uniform import UniformGrid
from jdgpu.methods.splitting.operators.convolution import Convolution
from jdgpu.methods.splitting.operators.diffusion import CompactDiffusion
from jdgpu.methods.splitting.operators.dual import Dual
from jdgpu.methods.splitting.operators.dynamics import Dynamics
from jdgpu.methods.splitting.operators.scales import reach
from jdgpu.methods.splitting.schemes import Moment, autonomous, strang
from jdgpu.methods.splitting.stepping import diffusion_scheme
from jdgpu.models.jumps import JumpLaw
from jdgpu.models.model import Model
from jdgpu.models.volatility import LocalVol

_ODDS = 1e-5
_NODES_A_DEVIATION = 6
_NODES = 512, 2048
_STEPS = 2, 16
"""The fewest in a slab, and the number in one that starts today."""
_WING_VOL = 2.0  # times the vol at the money: about the most that a path feels on its way to an end

_ANY_LOCAL_VOL = LocalVol(np.add)  # its values are handed to each step


def _cube(value: float) -> np.ndarray:
    return np.full((1, 1, 1), value)


class Slab:
    """Undiscounted puts by their strike, on NumPy. Both are in units of today's spot.

    Each slab has a grid of its own, as wide as its `end` needs. It covers the logs of the `strikes`, and
    resolves a `vol` at the money. The forward grows at the rate `growth`.
    """

    def __init__(
        self, jumps: JumpLaw | None, start: float, end: float, growth: float, strikes: np.ndarray, vol: float
    ) -> None:
        model = map_batched(Model(jumps).tabulated(), lambda value: np.reshape(value, (1, 1, 1)))
        model = model._with(jumps=model.jumps and Dual(model.jumps))

        def dynamics(vol: object) -> Dynamics:
            return Dynamics(model._with(vol=vol), _cube(-growth), _cube(0.0), _cube(1.0), _cube(end))

        logs = np.log(np.append(strikes, 1.0))
        low, high = reach(
            dynamics(_cube(_WING_VOL * vol)), _cube(logs.min()), _cube(logs.max()), _cube(end), _ODDS
        )
        # Paths from the strikes run one way, and the spot's own, which give the puts their value, the other.
        farthest = np.maximum(logs.min() - low, high - logs.max())
        low, high = logs.min() - farthest, logs.max() + farthest
        wanted = _NODES_A_DEVIATION * (high - low).item() / (vol * math.sqrt(end))
        self.grid = grid = UniformGrid(low, high, next_fast_len(int(np.clip(wanted, *_NODES)), real=True))
        self.spots, self.steps = grid.spots[0, 0], []
        breaks, whole = model.break_times(), dynamics(_ANY_LOCAL_VOL)
        cuts = [] if breaks is None else breaks[(start < breaks) & (breaks < end)]
        for early, late in pairwise([start, *cuts, end]):
            count = max(_STEPS[0], math.ceil(_STEPS[1] * (late - early) / late))
            now = whole.at_time(_cube((early + late) / 2))
            scheme = strang(
                diffusion_scheme(CompactDiffusion(grid), now), autonomous(Convolution(grid, now).prepare)
            )
            self.steps.append((count, scheme(now.stage(_cube(early), _cube(late), count))))

    def payoff(self) -> np.ndarray:
        return (self.grid.spots - 1) * self.grid.above(_cube(0.0))

    def taken_from(self, earlier: Slab, puts: np.ndarray, forward: float) -> np.ndarray:
        """Values on an earlier slab's grid, on this one's. Past its ends they have no time value."""
        is_known = (earlier.spots[0] < self.spots) & (self.spots < earlier.spots[-1])
        return np.where(
            is_known, earlier.grid.resample(puts, self.grid.spots), np.maximum(self.spots - forward, 0)
        )

    def cross(self, puts: np.ndarray, vols: np.ndarray) -> np.ndarray:
        """The puts at the end, for each row of local vols at the `spots`."""
        puts = np.broadcast_to(puts, (len(vols), 1, self.spots.size))
        for count, step in self.steps:
            moment = Moment(vols[:, None, :], False, {}, lambda: None)
            for _ in range(count):
                puts = step(puts, moment)
        return puts

    def read(self, puts: np.ndarray, strikes: np.ndarray) -> np.ndarray:
        return self.grid.read_prices(puts, np.log(strikes)[None, None, :])[:, 0, :]
