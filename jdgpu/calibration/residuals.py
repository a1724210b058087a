"""The residuals of a model with few parameters, and their Jacobian, from a pricer of fixed size."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jdgpu.calibration.coordinates import LOCAL_VOLS, Name, to_model
from jdgpu.calibration.layout import by_maturity
from jdgpu.calibration.repricing import quietly_solve
from jdgpu.calibration.targets import Targets, as_vols
from jdgpu.contracts import European
from jdgpu.core.errors import InputError
from jdgpu.methods.plans import Plan
from jdgpu.models.jumps import GH, NIG, Meixner, Merton
from jdgpu.models.market import Market, integrated
from jdgpu.models.model import Model
from jdgpu.pricing.api import price
from jdgpu_backends import Array

_TOL = 1e-7
_BUMP = 1e-6
_GRID_NODES, _GRID_STEPS = 385, 4
_MOST_NODES = {"sinh": 1280, "series": 4096, "flat": 2**14}


def first_plan(model: Model) -> Plan:
    """Sizes that serve most parameters of this kind of model."""
    law, constant = model.jumps, model.volatility.constant
    if model.volatility.local is not None:
        return Plan("fft", 1e-4, _GRID_NODES, _GRID_STEPS, fixed=("nodes", "steps"))
    if constant is not None and (law is None or type(law) is Merton):
        return Plan("fourier", _TOL, 1 if law is None else 64, contour="series")
    if law is not None and law.cone == 0:
        return Plan("fourier", _TOL, 2048, contour="flat")
    decays = constant is None or constant > 0 or type(law) in (NIG, Meixner, GH)
    return Plan("fourier", _TOL, 80 if decays else 192, contour="sinh")


def checking(plan: Plan) -> Plan:
    """The hyperbola's error estimate is that of a coarser rule, so it needs more nodes to pass."""
    return replace(plan, nodes=plan.nodes * 8 // 5) if plan.contour == "sinh" else plan


def larger(plan: Plan) -> Plan:
    growth = 2 if plan.contour == "sinh" else 4
    return replace(plan, nodes=min(growth * plan.nodes, _MOST_NODES[plan.contour]))


class Table(NamedTuple):
    """The quotes' numbers. `strike` is over the forward, which grows from `spot` at the rate `growth`."""

    strike: Array
    maturity: Array
    spot: Array
    growth: Array


def _time_values(model: Model, table: Table, plan: Plan, xp: Any) -> Array:
    strike, market = table.strike, Market(1.0)
    if plan.method != "fourier":  # only a local vol cares where the spot is
        strike = strike * table.spot * xp.exp(table.growth * table.maturity)
        market = Market(table.spot, table.growth)
    call = European("call", strike, table.maturity)
    value = (
        quietly_solve(call, model, market, method=plan).value
        if xp is np
        else price(call, model, market, method=plan)
    )
    return value / market.spot - xp.maximum(1 - table.strike, 0.0)


@cache
def _compiled() -> Any:
    """One jitted function, whose own cache keeps a program for each shape and kind of model."""
    import jax
    import jax.numpy as jnp

    def evaluate(point: Array, template: Model, table: Table, free: Any, plan: Plan, in_vols: bool) -> Array:
        def twice(point: Array) -> tuple[Array, Array]:
            value = _time_values(to_model(point, template, free, jnp), table, plan, jnp)
            return value, value

        jacobian, value = jax.jacfwd(twice, has_aux=True)(point)
        fitted, slope = as_vols(value, table.strike, table.maturity, jnp) if in_vols else (value, 1.0)
        columns = [value[..., None], fitted[..., None], jacobian * jnp.asarray(slope)[..., None]]
        return jnp.concat(columns, axis=-1).reshape(value.size, -1)

    return jax.jit(evaluate, static_argnums=(3, 4, 5))


def _roughness(grid: Any, size: int) -> np.ndarray:
    """The matrix from coordinates, which end with the log vols, to their bends in spot and steps in time."""
    spots, times = np.log(grid.spots), grid.times
    gaps = np.diff(spots)[:, None]
    slopes = np.diff(np.eye(spots.size), axis=0) * (np.sum(gaps) / max(gaps.size, 1) / gaps)
    across = np.vstack([np.diff(slopes, axis=0), 0.1 * slopes])  # a wing with no quotes flattens out
    along = np.diff(np.eye(times.size), axis=0)
    matrix = np.vstack([np.kron(across, np.eye(times.size)), np.kron(np.eye(spots.size), along)])
    return np.pad(matrix / math.sqrt(grid.vols.size), ((0, 0), (size - grid.vols.size, 0)))


class Settings(NamedTuple):
    template: Model
    free: tuple[Name, ...]
    shape: tuple[int, int]
    smoothing: float
    use_jax: bool


class Residuals:
    """Those of the targets, and then the roughness of a local vol grid."""

    def __init__(self, targets: Targets, settings: Settings, plan: Plan) -> None:
        self.targets, self.settings, self.plan, sample = targets, settings, plan, targets.sample
        self.layout = by_maturity(targets.maturity, settings.shape)
        market, last = sample.market, sample.quotes.maturity.argmax()
        horizon = sample.quotes.maturity[last : last + 1]
        growth = (np.log(sample.forward[last] / market.spot) + integrated(market.rate, horizon, np)) / horizon
        table = Table(targets.strike[self.layout.quote], self.layout.maturity, market.spot, float(growth[0]))
        self.operands = settings.template, table
        self.penalty = None
        if LOCAL_VOLS in settings.free:
            grid = settings.template.vol
            self.penalty = settings.smoothing * _roughness(grid, len(settings.free) - 1 + grid.vols.size)
        self._last: tuple[bytes, np.ndarray] | None = None

    def time_values(self, point: np.ndarray) -> np.ndarray:
        return self._columns(point)[:, 0] * self.targets.forward

    def values(self, point: np.ndarray) -> np.ndarray:
        errors = self.targets.residuals(self._columns(point)[:, 1])[0]
        return errors if self.penalty is None else np.concatenate([errors, self.penalty @ point])

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        slopes = self._columns(point)[:, 2:]
        if not self.settings.use_jax:
            bumped = [self._on_numpy(point + step)[:, 1] for step in _BUMP * np.eye(point.size)]
            slopes = (np.stack(bumped, axis=1) - self._columns(point)[:, 1:2]) / _BUMP
        slopes = slopes * self.targets.residuals(self._columns(point)[:, 1])[1][:, None]
        slopes = np.where(np.isfinite(slopes), slopes, 0.0)
        return slopes if self.penalty is None else np.vstack([slopes, self.penalty])

    def _columns(self, point: np.ndarray) -> np.ndarray:
        """For each quote: its time value, that as the objective measures it, and on JAX the slopes."""
        if self._last is None or self._last[0] != point.tobytes():
            if self.settings.use_jax:
                table = _compiled()(
                    point, *self.operands, self.settings.free, self.plan, self.targets.in_vols
                )
                self._last = point.tobytes(), np.asarray(table)[self.layout.cell]
            else:
                self._last = point.tobytes(), self._on_numpy(point)
        return self._last[1]

    def _on_numpy(self, point: np.ndarray) -> np.ndarray:
        template, table = self.operands
        model = to_model(point, template, self.settings.free, np)
        try:
            model._check()
        except InputError:
            return np.full((self.targets.forward.size, 2), np.nan)
        value = self.layout.flatten(_time_values(model, table, self.plan, np))
        return np.stack([value, self.targets.measure(value)[0]], axis=1)
