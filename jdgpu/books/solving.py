"""Pricing one batch, so that easy rows do not pay for hard ones. It runs in-process or on a worker."""

from __future__ import annotations

import contextlib
import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jdgpu.books.batches import Batch
from jdgpu.books.layers import Floats
from jdgpu.books.rows import Indices
from jdgpu.books.terms import records_of, results_of
from jdgpu.core.errors import AccuracyWarning, InputError
from jdgpu.core.records import on_host
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import FEW_ROWS
from jdgpu.models.volatility import LocalVol, LocalVolGrid
from jdgpu_backends import BackendError, backend_named

ESTIMATE, ALLOWED = "estimated error", "allowed error"
_PROBES = 3
_FEW_SOLVES = 4


class Outcome(NamedTuple):
    """The results, `ESTIMATE` and `ALLOWED`, in the batch's shape; and why each solve failed, or None."""

    columns: dict[str, Floats]
    reasons: NDArray[np.object_]


class _Attempt(NamedTuple):
    columns: dict[str, Floats]
    plan: Plan

    @property
    def met(self) -> NDArray[np.bool_]:
        """Which solves are within tolerance in all their columns."""
        return np.all(self.columns[ESTIMATE] + 0 * self.columns["price"] <= self.columns[ALLOWED], axis=1)


def require_backend(name: str | None) -> None:
    try:
        backend_named(name or "numpy")
    except BackendError as error:
        raise InputError(str(error)) from error


def _cost(plan: Plan) -> float:
    return plan.nodes ** (2 if plan.method in ("graded", "matrix") else 1) * plan.steps


def _coarsely(plan: Plan) -> Plan:
    """Round the nodes up to a power of two, so that more batches share a compiled program."""
    is_free = plan.method in ("fft", "fourier") and not plan.fixed
    nodes = 1 << (plan.nodes - 1).bit_length() if is_free else plan.nodes
    return dataclasses.replace(plan, nodes=nodes, vanilla=plan.vanilla and _coarsely(plan.vanilla))


def _finer(plan: Plan) -> Plan:
    """Twice the nodes and steps, for the methods that take any number of them at a cost in proportion."""
    if plan.method not in ("fft", "fourier") or plan.fixed:
        return plan
    return dataclasses.replace(plan, nodes=2 * plan.nodes, steps=2 * plan.steps if plan.steps > 1 else 1)


class _Pricer:
    def __init__(self, batch: Batch, settings: dict[str, Any], with_greeks: bool) -> None:
        self.batch, self.settings, self.with_greeks = batch, settings, with_greeks
        self.compiles = settings["backend"] == "jax"
        self.outcome = Outcome({}, np.full(batch.shape[0], None))
        self.left = np.ones(batch.shape[0], bool)
        self.tried: set[Plan] = set()
        local = batch.structure.get("Heston.leverage") or batch.structure.get("vol")
        # A search tries many sizes, and JAX would compile each. A user's function may need their backend.
        is_function = isinstance(local, LocalVol) and not isinstance(local, LocalVolGrid)
        self.searches_elsewhere = self.compiles and not is_function

    def _attempt(self, solves: Indices, with_greeks: bool, **changes: Any) -> _Attempt:
        terms = self.batch.terms(solves)
        if self.batch.shape[0] > FEW_ROWS and not with_greeks:  # a small batch gets the sizes of `price`
            changes["for_others"] = True
        columns, found = results_of(terms, self.settings | changes, with_greeks)
        scale = records_of(terms)[0].tol_scale(terms["spot"])
        allowed = np.broadcast_to(found.plan.tol * scale + 1e-30, columns["price"].shape)
        return _Attempt(columns | {ESTIMATE: on_host(found.error), ALLOWED: allowed}, found.plan)

    def _keep(self, solves: Indices, attempt: _Attempt, chosen: Any = True) -> None:
        places = np.flatnonzero(np.broadcast_to(chosen, len(attempt.met))[: len(solves)])
        for name, values in attempt.columns.items():
            if name not in self.outcome.columns:
                self.outcome.columns[name] = np.full(self.batch.shape, np.nan)
            self.outcome.columns[name][solves[places]] = values[places]
        self.left[solves[places]] = False

    def _with_plan(self, solves: Indices, plan: Plan, keep_misses: bool) -> None:
        size = len(solves)
        if self.compiles:  # one of two shapes
            most = self.batch.most_solves
            size = most if 3 * size > most else min(most, max(_FEW_SOLVES, most // 16))
        for first in range(0, len(solves), size):
            part = solves[first : first + size]
            padded = np.pad(part, (0, size - len(part)), "edge")
            attempt = self._attempt(padded, self.with_greeks, method=plan, nodes=None, steps=None)
            self._keep(part, attempt, keep_misses | attempt.met)

    def _search(self, solve: int) -> tuple[Plan, bool]:
        """Find the plan of one solve, and whether it meets the tolerance."""
        # A transform plans a lone line as if every line had its strikes; a pair it plans as a batch.
        solves = np.full(2 if self.batch.most_solves > 1 and "kind" in self._columns() else 1, solve)
        if self.searches_elsewhere:
            attempt = self._attempt(solves, False, backend="numpy")
        else:
            attempt = self._attempt(solves, self.with_greeks)
            self._keep(solves[:1], attempt)
        return attempt.plan, bool(attempt.met.all())

    def _columns(self) -> list[str]:
        return [key for key, values in self.batch.numbers.items() if values.shape[1] > 1]

    def _fail(self, solve: int, error: Exception) -> None:
        self.left[solve] = False
        is_expected = isinstance(error, InputError)
        self.outcome.reasons[solve] = str(error) if is_expected else f"the pricer failed with {error!r:.200}"

    def _probe(self) -> dict[int, tuple[Plan, bool]]:
        """Search a few of the solves that are left, spread over their order."""
        left, found = np.flatnonzero(self.left), {}
        for solve in np.unique(left[(2 * np.arange(_PROBES) + 1) * len(left) // (2 * _PROBES)]):
            try:
                found[solve] = self._search(solve)
            except Exception as error:  # one row must not cost the book
                self._fail(solve, error)
        return found

    def _try_on_all(self, plan: Plan, keep_misses: bool) -> None:
        if self.left.any() and plan not in self.tried:
            self.tried.add(plan)
            with contextlib.suppress(Exception):  # the row at fault will show itself as a probe
                self._with_plan(np.flatnonzero(self.left), plan, keep_misses)

    def run(self) -> Outcome:
        """Price what is left with the plan of a typical solve, keep what meets the tolerance, and repeat."""
        is_fixed = isinstance(self.settings["method"], Plan) or self.settings["nodes"] is not None
        while self.left.any():
            probes = self._probe()
            plans = [plan for plan, met in probes.values() if met or is_fixed]
            plans = [_coarsely(plan) if self.compiles and not is_fixed else plan for plan in plans]
            if plans := sorted((plan for plan in plans if plan not in self.tried), key=_cost):
                typical = plans[(len(plans) - 1) // 2]
                self._try_on_all(typical, is_fixed)
                if not is_fixed:  # most of what missed is only a little harder, and a search costs more
                    self._try_on_all(_finer(typical), False)
                continue
            for solve, (plan, _) in probes.items():
                try:
                    if self.left[solve]:
                        self._with_plan(np.array([solve]), plan, True)
                except Exception as error:
                    self._fail(solve, error)
        return self.outcome


def price_batch(batch: Batch, settings: dict[str, Any], with_greeks: bool) -> Outcome:
    """Price in float64, whatever JAX's global setting is here. The result depends on the batch alone."""
    require_backend(settings["backend"])
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore", category=AccuracyWarning))
        stack.enter_context(np.errstate(all="ignore"))
        if settings["backend"] == "jax":
            import jax

            stack.enter_context(jax.enable_x64(True))
        return _Pricer(batch, settings, with_greeks).run()
