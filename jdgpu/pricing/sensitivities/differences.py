"""The Greeks at one plan's sizes, by differences on grids that hold still.

Each difference is taken on every solve of the method's ladder, so a Greek is extrapolated and its error is
estimated just as a price's is.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from jdgpu.methods.method import Ladder, Method
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem, allowed_error, map_batched
from jdgpu.pricing.sensitivities.bumps import bumped, steps_of
from jdgpu.pricing.sensitivities.scales import Scales
from jdgpu.pricing.sensitivities.settled import Held
from jdgpu.pricing.sensitivities.stencils import Slope, Stencils
from jdgpu.pricing.sensitivities.targets import IN_THE_SPOT
from jdgpu.pricing.today import exercise_today
from jdgpu_backends import Array

_ROUNDINGS = 2.0
"""A price has about this many roundings of its own size, and of the spot's share in it."""
_LEFT_OF_THE_CURVATURE = 1 / 8
"""The share of the correction for a bump's size that is counted as its error."""
_SURELY = 4.0
"""A time value must be this many times its error to show on which side of the boundary a spot is."""
_MOST_SPARE_COLUMNS = 4096
"""Up to this many, reading prices that are not needed takes less time than compiling a second program."""


class Differences:
    """Bumps are made on the host, and `place` moves each to where it is solved. A traced problem has none.

    For a compiler, `is_one_program` gives every bumped problem the same structure and shapes.
    """

    def __init__(
        self,
        problem: Problem,
        scales: Scales,
        method: Method,
        plan: Plan,
        place: Callable[[Problem], Problem] | None = None,
        is_one_program: bool = False,
    ) -> None:
        self.problem, self.scales, self.method, self.plan = problem, scales, method, plan
        self.place, self.is_one_program = place or (lambda same: same), is_one_program
        self.backend, self.xp, self.traced = problem.backend, problem.backend.xp, place is None
        is_forward = problem.maturities is not None
        self.shares_spots = any(
            "spot" in names and ("maturity" in names) == is_forward for names in method.sharing(problem)
        )
        self.at_rest: dict[str, Array] = {}

    def _table(self, solve: Array, copies: int) -> Array:
        """A solve in the shape (copies, rows, columns)."""
        xp, (rows, columns) = self.xp, self.problem.shape
        solve = xp.broadcast_to(self.backend.asarray(solve), (rows, copies * columns))
        return xp.permute_dims(xp.reshape(solve, (rows, copies, columns)), (1, 0, 2))

    def _moved(self, moves: dict[str, Array], spots: Sequence[Array] = ()) -> Problem:
        """With several moves of the spot, the columns are repeated for each."""
        xp, problem, moves = self.xp, self.problem, self.at_rest | moves
        if spots:
            whole = [xp.broadcast_to(move, problem.shape) for move in spots]
            moves["spot"] = xp.concat(whole, axis=1)
            problem = map_batched(problem, lambda x: xp.tile(x, (1, len(spots))) if x.shape[1] > 1 else x)
        return self.place(bumped(problem, moves))

    def _ladder(self, moves: dict[str, Array], spots: Sequence[Array] = ()) -> Ladder:
        ladder = self.method.ladder(self._moved(moves, spots), self.plan, self.traced)
        return ladder._replace(solves=[self._table(solve, max(1, len(spots))) for solve in ladder.solves])

    def _at_spots(self, moves: Sequence[Array]) -> Ladder:
        if self.shares_spots:
            return self._ladder({}, moves)
        xp, ladders = self.xp, []

        def solve(nothing: None, move: tuple[Array]) -> tuple[None, Array]:
            ladders.append(self._ladder({"spot": move[0]}))
            return None, xp.concat(list(ladders[-1].solves))

        stacked = self.backend.scan(solve, None, (xp.stack(list(moves)),))[1]
        return ladders[0]._replace(solves=[stacked[:, rung, ...] for rung in range(stacked.shape[1])])

    def _at_steps(self, steps: dict[str, Array], spots: Sequence[Array]) -> Sequence[Array]:
        """For each step, the ladder's solves one step away, and then its cheapest two steps away."""
        xp = self.xp

        def solve(moves: dict[str, Array]) -> Array:
            ladder = self._ladder(moves, spots)
            farther = ladder.again(self._moved({label: 2 * move for label, move in moves.items()}, spots))
            return xp.stack([x[0, ...] for x in (*ladder.solves, self._table(farther, max(1, len(spots))))])

        if not self.traced:
            return [solve({label: step}) for label, step in steps.items()]

        def one_of_them(nothing: None, shares: tuple[Array]) -> tuple[None, Array]:
            return None, solve({label: shares[0][i] * step for i, (label, step) in enumerate(steps.items())})

        return self.backend.scan(one_of_them, None, (xp.eye(len(steps), dtype=self.problem.sign.dtype),))[1]

    def _slope(self, centre: Ladder, solves: Array, step: Array, noise: Array) -> Slope:
        """One-sided, which halves the work and stays clear of kinks. The cheapest solve corrects that."""
        xp, base = self.xp, [solve[0, ...] for solve in centre.solves]
        slopes = [(solves[rung, ...] - each) / step for rung, each in enumerate(base)]
        value, in_space, in_time = centre.combine(slopes)
        curvature = (solves[-1, ...] - base[centre.cheapest]) / (2 * step) - slopes[centre.cheapest]
        in_step = _LEFT_OF_THE_CURVATURE * xp.abs(curvature) + 2 * noise / xp.abs(step)
        return Slope(value - curvature, in_space, in_time, in_step)

    def slopes(self, labels: tuple[str, ...]) -> Held:
        """`labels` has both in the spot, or neither."""
        xp, problem = self.xp, self.problem
        steps, stencils = (
            steps_of(problem, self.scales, labels),
            Stencils(problem, self.scales, self.shares_spots),
        )
        moves = stencils.moves if self.shares_spots or IN_THE_SPOT[0] in labels else stencils.moves[:1]
        spare: Sequence[Array] = ()
        if self.is_one_program:
            self.at_rest = {label: 0 * step for label, step in (steps | {"spot": moves[0]}).items()}
            if self.shares_spots and len(moves) * problem.shape[1] <= _MOST_SPARE_COLUMNS:
                spare = moves
        centre = self._at_spots(moves)
        zero = xp.zeros_like(centre.solves[0][0, ...])
        value, in_space, in_time = centre.combine([solve[0, ...] for solve in centre.solves])
        held = Slope(value, in_space, in_time, zero)
        epsilon, size, found = _ROUNDINGS * float(xp.finfo(zero.dtype).eps), xp.abs(held.value), {}
        in_shares = zero
        if len(moves) > 1:
            in_shares = xp.abs((centre.solves[0][1, ...] - centre.solves[0][0, ...]) / moves[1])
        noise = epsilon * (size + in_shares)
        is_past = stencils.is_past_the_boundary(
            centre, lambda x: exercise_today(bumped(problem, {"spot": x}))
        )
        if IN_THE_SPOT[0] in labels:
            gain = exercise_today(problem)
            is_held = zero == 0 if gain is None else held.value - gain > _SURELY * (held.error + noise)
            found = dict(zip(IN_THE_SPOT, stencils.slopes(centre, noise, is_held), strict=True))
        # Other bumps leave the rounding of the spot as it is, which is most of a steep price's.
        noise = epsilon * (size + xp.minimum(in_shares, allowed_error(problem, 1.0)))
        solves = self._at_steps(steps, spare) if steps else ()
        for place, (label, step) in enumerate(steps.items()):
            found[label] = self._slope(centre, solves[place], step, noise)
        return Held(held, [found.get(label, Slope(zero, zero, zero, zero)) for label in labels], is_past)
