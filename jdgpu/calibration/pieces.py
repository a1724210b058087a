"""Fitting sums of laws, and models that change at knots. It runs on NumPy, and compiles nothing."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from jdgpu.calibration.contour import Block, Contour
from jdgpu.calibration.coordinates import CONSTANT_VOL, at_extremes, coordinates, plain, to_model, to_point
from jdgpu.calibration.marquardt import Descent, Point, descend
from jdgpu.calibration.starts import Search, Start
from jdgpu.calibration.targets import Solution, Targets
from jdgpu.core.errors import InputError
from jdgpu.methods.plans import Plan
from jdgpu.models.model import Model
from jdgpu.models.piecewise import Piecewise

_BUMP = 1e-6
_FEW_QUOTES = 16  # of each expiry, while starts are compared
_FOUND_STARTS = 4
_SCOUTING_EVALUATIONS = 30
_ROUGH_GAIN, _FINE_GAIN = 1e-2, 2e-3  # in the log of the mean square error, so twice the RMSE's share
_STIFFNESS = 40.0
"""Times `smoothing`, and over the quotes for each piece: what the log of the mean square error must gain to
pay for a roughness of 1. More costs a dense index surface its share of prices inside the spread."""
_DOUBTFUL = 0.05  # of the targets' size: a start of the user's that ends farther off is not trusted
_FINEST = 4


class Pieces:
    """A point holds the coordinates of each piece in turn, after those of a stochastic variance.

    With no `knots` there is one piece. Under a `clock` of 2, the model fits the quotes at twice its speed.
    """

    def __init__(self, start: Start, knots: np.ndarray | None, search: Search, clock: float = 1.0) -> None:
        self.start, self.knots, self.search, self.clock = start, knots, search, clock
        self.ends = np.array([math.inf]) if knots is None else np.append(knots[:-1], math.inf)
        self.begins = np.append(0.0, self.ends[:-1])
        self.middles = np.ones(1) if knots is None else (self.begins + knots) / 2
        self.varying = tuple(name for name in start.free if name[0] == "jumps" or name == CONSTANT_VOL)
        self.lasting = tuple(name for name in start.free if name not in self.varying)
        if knots is not None and not self.varying and start.pieces is None:
            raise InputError("knots need jumps or a constant vol to fit; a stochastic variance has no pieces")
        self.template = start.at_times(self.middles[:, None])
        jumps = self.template.jumps
        self.cone, self.fineness = math.pi if jumps is None else jumps.cone, 1
        self.contour = Contour(self.cone)
        self.roughness = search.smoothing * _STIFFNESS * self.middles.size * self._roughness()
        self.point: np.ndarray | None = None

    def _roughness(self) -> np.ndarray:
        """The form that sums the squared steps from piece to piece, each over its length in log time.

        So pieces may differ as a random walk does, and two that are days apart and years away hardly at all.
        """
        count, lasting = self.middles.size, len(self.lasting)
        steps = np.diff(np.eye(count), axis=0) / np.sqrt(np.diff(np.log(self.middles)))[:, None]
        return np.pad(np.kron(steps.T @ steps, np.eye(len(self.varying))), (lasting, 0)) / max(count - 1, 1)

    def _point_of(self, model: Model) -> np.ndarray:
        each = [np.broadcast_to(x, self.middles.shape) for x in coordinates(model, self.varying)]
        return np.concatenate([to_point(model, self.lasting), np.transpose(each).ravel()])

    def _model(self, point: np.ndarray, bumped: bool = False) -> Model:
        """Pieces lie along the last axis but one. Before it come the point and then each of its bumps."""
        lasting, varying = np.split(point, [len(self.lasting)])
        varying = varying.reshape(self.middles.size, -1).T[:, None, :, None]
        lasting = lasting[:, None, None, None]
        if bumped:
            varying, lasting = (
                x + _BUMP * np.eye(len(x), len(x) + 1, 1)[:, :, None, None] for x in (varying, lasting)
            )
        return to_model(lasting, to_model(varying, self.template, self.varying, np), self.lasting, np)

    def _exponents(self, model: Model, expiries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each piece's exponent for a year, and the stochastic variance's up to each expiry."""
        z, volatility = self.contour.z[None, None, :], model.volatility
        yearly, whole = np.zeros((1, self.middles.size, 1)) * z, np.zeros((1, expiries.size, 1)) * z
        if volatility.factor is None:
            yearly = yearly + volatility.exponent(z, 1.0, np)
        else:
            whole = volatility.exponent(z, expiries[:, None], np)
        if model.jumps is not None:
            cumulant = model.jumps.cumulant(np.append(z, 1.0)[None, None, :], np)
            yearly = yearly + cumulant[..., :-1] - z * cumulant[..., -1:].real
        return yearly, whole

    def _descend(self, targets: Targets, point: np.ndarray, most: int, least_gain: float) -> Descent:
        with np.errstate(all="ignore"):
            return descend(
                _Evaluator(self, targets), point, min(most, self.search.max_evaluations), least_gain
            )

    def _found_start(self, targets: Targets, own: list[np.ndarray]) -> np.ndarray:
        """Follow the most promising starts a short way, on a few quotes of each expiry."""
        few, search = targets.thinned(_FEW_QUOTES), self.search
        search.progress("trying starting points")
        vol = targets.sample.typical_vol() / math.sqrt(self.clock)
        points = [self._point_of(model) for model in self.start.candidates(vol)]
        evaluate = _Evaluator(self, few)
        with np.errstate(all="ignore"):
            points.sort(key=lambda point: evaluate(point).cost)
        points, scouted = [*own, *points][: search.starts or _FOUND_STARTS], []
        for number, point in enumerate(points, 1):
            search.progress(f"start {number} of {len(points)}")
            scouted.append(self._descend(few, point, _SCOUTING_EVALUATIONS, _ROUGH_GAIN))
        search.progress("refining the best start")
        return min(scouted, key=lambda descent: descent.cost).point

    def solve(self, targets: Targets) -> Solution:
        if self.point is not None:
            return self._solution(targets, self.point)
        own = [self._point_of(self.template)] if self.start.given else []
        if own and (self.search.starts or 1) == 1:
            self.search.progress("fitting from the given start")
            # Pieces that were fitted before should not wander along a valley for a gain that no one sees.
            solution = self._solution(targets, own[0], _ROUGH_GAIN if self.start.pieces else _FINE_GAIN)
            if self.search.starts or (solution.finished and targets.misfit(solution.time_values) < _DOUBTFUL):
                return solution
            own = [] if self.point is None else [self.point]
        return self._solution(targets, self._found_start(targets, own))

    def _solution(self, targets: Targets, start: np.ndarray, least_gain: float = _FINE_GAIN) -> Solution:
        descent = self._descend(targets, start, self.search.max_evaluations, least_gain)
        self.point = descent.point
        with np.errstate(all="ignore"):
            shares = _Evaluator(self, targets).prices(descent.point)[0]
        stacked = self._model(descent.point)

        def piece(place: int) -> Model:
            shape = (1, self.middles.size, 1)
            return plain(stacked._map(lambda owner, name, value: np.broadcast_to(value, shape)[0, place, 0]))

        pieces = [piece(place) for place in range(self.middles.size)]
        notes = at_extremes(to_point(pieces[0], self.lasting), pieces[0], self.lasting)
        if self.knots is None:
            notes += at_extremes(descent.point[len(self.lasting) :], pieces[0], self.varying)
        return Solution(self._joined(pieces), shares * targets.forward, descent.finished, notes)

    def _joined(self, pieces: list[Model]) -> Model:
        """A part that is held, and was given with no pieces, stays so."""

        def part(name: str) -> Any:
            each = tuple(getattr(piece, name) for piece in pieces)
            varies = any(free[0] == name for free in self.varying) or any(x != each[0] for x in each)
            return Piecewise(self.knots, each) if varies and self.knots is not None else each[0]

        return Model(part("jumps"), part("vol"))

    def checking_plan(self) -> Plan | None:
        return None

    def grow(self) -> bool:
        if self.fineness >= _FINEST:
            return False
        self.fineness *= 2
        self.contour = Contour(self.cone, self.fineness)
        return True


class _Evaluator:
    """The cost is the log of the mean square error, plus the roughness.

    So the pull towards smoothness weakens as the fit closes in, and quotes that a model made are met exactly.
    """

    def __init__(self, pieces: Pieces, targets: Targets) -> None:
        self.pieces, self.targets, self.rows = pieces, targets, targets.by_expiry()
        self.expiries = targets.maturity[[rows[0] for rows in self.rows]]
        self.moneyness = [np.log(targets.strike[rows]) for rows in self.rows]
        self.lengths = pieces.clock * np.maximum(
            np.minimum(self.expiries[:, None], pieces.ends) - pieces.begins, 0
        )
        self.floor, self.roughness = targets.least_squares(), pieces.roughness / targets.used.sum()

    def prices(self, point: np.ndarray) -> tuple[np.ndarray, list[list[Block]]]:
        pieces, shares, blocks = self.pieces, np.full(self.targets.strike.size, np.nan), []
        model = pieces._model(point)
        try:
            model._check()
        except InputError:
            return shares, []
        yearly, whole = pieces._exponents(model, self.expiries)
        exponents = self.lengths @ yearly[0] + whole[0]
        for rows, exponent, moneyness in zip(self.rows, exponents, self.moneyness, strict=True):
            shares[rows], own = pieces.contour.time_values(exponent, moneyness)
            blocks.append(own)
        return shares, blocks

    def __call__(self, point: np.ndarray) -> Point:
        shares, blocks = self.prices(point)
        measured, slope = self.targets.measure(shares)
        residuals, weight = self.targets.residuals(measured)
        squares, roughness = residuals @ residuals + self.floor, self.roughness

        def derivatives() -> tuple[np.ndarray, np.ndarray]:
            gradient, hessian = self._normal_equations(point, blocks, residuals, weight * slope)
            return 2 * (gradient / squares + roughness @ point), 2 * (hessian / squares + roughness)

        cost = math.log(squares) + point @ roughness @ point
        return Point(cost if math.isfinite(cost) else math.inf, derivatives)

    def _normal_equations(
        self, point: np.ndarray, blocks: list[list[Block]], residuals: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """An expiry's prices depend on the pieces before it, so its share is a leading block of each."""
        pieces, each = self.pieces, len(self.pieces.varying)
        bumped = pieces._exponents(pieces._model(point, bumped=True), self.expiries)
        yearly, whole = (np.nan_to_num(np.conj(x[1:] - x[:1]) / _BUMP, posinf=0, neginf=0) for x in bumped)
        by_piece = np.ascontiguousarray(yearly.transpose(1, 0, 2)).reshape(-1, yearly.shape[-1])
        gradient, hessian = np.zeros(point.size), np.zeros((point.size, point.size))
        for place, (rows, own, lengths) in enumerate(zip(self.rows, blocks, self.lengths, strict=True)):
            lengths = np.repeat(lengths[lengths > 0], each)

            def slopes(exponents: np.ndarray, own: list[Block] = own) -> np.ndarray:
                # With the conjugate, the real part of a complex product is a real product.
                return np.concatenate(
                    [x.terms.view(float) @ exponents[:, x.nodes].view(float).T for x in own]
                )

            jacobian = slopes(by_piece[: lengths.size]) * lengths
            if pieces.lasting:
                jacobian = np.hstack([slopes(whole[:, place]), jacobian])
            jacobian *= weight[rows, None]
            size = jacobian.shape[1]
            gradient[:size] += residuals[rows] @ jacobian
            hessian[:size, :size] += jacobian.T @ jacobian
        return gradient, hessian
