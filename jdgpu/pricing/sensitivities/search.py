"""Raising the sizes of those rows and Greeks, and only those, that miss their tolerance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jdgpu.methods.method import Method
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import FEW_ROWS, Problem, calling_on_device, padded, pick_rows
from jdgpu.pricing.sensitivities.differences import Differences
from jdgpu.pricing.sensitivities.scales import Scales, scales_of
from jdgpu.pricing.sensitivities.settled import settled
from jdgpu.pricing.sensitivities.stencils import Slope
from jdgpu.pricing.sensitivities.targets import IN_THE_SPOT, Sensitivities, Wanted, with_tolerances
from jdgpu_backends import Array, Backend

_PATIENCE = 2
"""A Greek is given up after this many larger sizes in a row have failed to halve its error."""
_FAR_OFF, _DEAR = 8.0, 5e5
"""One is enough if the error is still this many times too large, and a solve costs this much."""
_MOST_COST, _MOST_GROWTH = 4e6, 32
"""No solve costs both more than that, which takes about a second, and this many times the price's."""
_UNRESOLVED, _DISTRUST = 100.0, 4.0
"""A gamma this far over its tolerance shows a kink that the grid does not resolve, where ladders mislead."""
_SOLVES_A_COMPILATION = 4
"""The host keeps a compiler's work if its solves are within this many times those of a search for a price."""


class Site(NamedTuple):
    """The caller's backend, and what makes one of its arrays.

    Unless it `has_float64` nothing is solved there. If the call `is_repeated`, compiling always pays.
    """

    backend: Backend
    convert: Callable[[Array], Array]
    has_float64: bool
    is_repeated: bool


class _Try(NamedTuple):
    rows: np.ndarray
    plan: Plan
    lines: np.ndarray


class Search:
    """The Greeks of a folded problem in float64 on the host, with the caller's own volatility function."""

    def __init__(self, problem: Problem, expired: Array, method: Method, wanted: Wanted, site: Site) -> None:
        self.problem, self.method, self.wanted, self.site = problem, method, wanted, site
        self.expired = np.broadcast_to(expired, problem.shape)
        self.scales = scales_of(calling_on_device(problem, site.convert))
        shape = (len(wanted.labels), *problem.shape)
        self.found = with_tolerances(
            np.full(shape, np.nan), np.full(shape, np.inf), wanted.labels, problem, method
        )
        self._mark, self._failures = np.full(shape, np.inf), np.zeros(shape, int)

    def _leaves_the_host(self, solves: int) -> bool:
        site = self.site
        is_small = solves <= _SOLVES_A_COMPILATION * self.method.most_host_rows and not site.is_repeated
        return site.has_float64 and site.backend.name != "numpy" and not (site.backend.compiles and is_small)

    def _measure(self, rows: np.ndarray, plan: Plan, labels: tuple[str, ...]) -> Slope:
        count, convert = rows.size, self.site.convert
        leaves = self._leaves_the_host(count * len(labels))
        compiles = leaves and self.site.backend.compiles
        rows = padded(rows) if compiles and count < self.problem.shape[0] else rows
        part, scales = (
            pick_rows(self.problem, rows),
            Scales(*(x[rows] if len(x) > 1 else x for x in self.scales)),
        )

        def place(problem: Problem) -> Problem:
            return (
                problem._map(lambda _, __, x: convert(x)) if leaves else calling_on_device(problem, convert)
            )

        held = Differences(part, scales, self.method, plan, place, compiles).slopes(labels)
        tables = settled(part, self.expired[rows], held, labels)
        return Slope(*(table[:, :count] for table in tables))

    def _attempt(self, rows: np.ndarray, plan: Plan, lines: np.ndarray) -> np.ndarray:
        """Keep what is better. Return the errors in space and time, over what is allowed, of what misses."""
        labels = tuple(self.wanted.labels[line] for line in lines)
        slope, at = self._measure(rows, plan, labels), np.ix_(lines, rows)
        before = Sensitivities(*(table[at] for table in self.found))
        now, share = before._replace(value=slope.value, error=slope.error), self.wanted.share
        if IN_THE_SPOT[1] in labels:
            is_unresolved = now.excess[labels.index(IN_THE_SPOT[1])] > _UNRESOLVED
            doubt = np.where(is_unresolved & ~np.isin(labels, IN_THE_SPOT[1])[:, None, None], _DISTRUST, 1.0)
            slope = slope._replace(in_space=doubt * slope.in_space, in_time=doubt * slope.in_time)
            now = now._replace(error=slope.error)
        # A coarser result that this one contradicts was wrong, however small its estimate.
        is_kept = (before.error <= now.error) & (np.abs(now.value - before.value) <= now.error + before.error)
        is_kept |= np.isnan(now.excess) & np.isfinite(before.excess)
        best = Sensitivities(*(np.where(is_kept, *pair) for pair in zip(before, now, strict=True)))
        self.found.value[at], self.found.error[at] = best.value, best.error
        has_gained = now.error < self._mark[at] / 2
        self._mark[at] = np.where(has_gained, now.error, self._mark[at])
        self._failures[at] = np.where(has_gained, 0, self._failures[at] + 1)
        is_dear = (best.excess > _FAR_OFF) & (self.method.cost(self.problem, plan) > _DEAR)
        is_curable = (self._failures[at] <= _PATIENCE * ~is_dear) & (
            slope.in_space + slope.in_time > slope.in_step
        )
        errors = np.stack([slope.in_space, slope.in_time]) / (share * now.allowed - slope.in_step).clip(
            share * now.allowed / 4
        )
        return np.where((best.excess > share) & is_curable, errors, 0.0).max(axis=3)

    def _next_plans(self, first: Plan, plan: Plan, excess: np.ndarray) -> dict[Plan, list[int]]:
        """The rows that want each larger plan. A few take the same one, because each try has a fixed cost."""
        worst, wanted = excess.max(axis=1), dict[Plan, list[int]]()
        places = np.flatnonzero(worst.sum(axis=0) > 0)
        for place in places.tolist():
            errors = worst.max(axis=1) if places.size <= FEW_ROWS else worst[:, place]
            wanted.setdefault(self.method.finer(self.problem, plan, *errors.tolist()), []).append(place)
        cost = partial(self.method.cost, self.problem)
        most = max(_MOST_COST, _MOST_GROWTH * cost(first))
        return {finer: own for finer, own in wanted.items() if finer != plan and cost(finer) <= most}

    def run(
        self, plans: tuple[Plan, ...], choice: np.ndarray, may_grow: bool
    ) -> tuple[tuple[Plan, ...], np.ndarray]:
        """Start each row at the plan that `choice` indexes, and return the same for where they ended."""
        labels, method, known, choice = self.wanted.labels, self.method, list(plans), choice.copy()
        is_in_spot, starts, waiting = np.isin(labels, IN_THE_SPOT), choice.copy(), []
        for number, plan in enumerate(plans):
            if (rows := np.flatnonzero(starts == number)).size:
                is_lean = may_grow and rows.size > FEW_ROWS and self.wanted.share == 1
                first = method.coarser(self.problem, plan) if is_lean else plan
                waiting.append(_Try(rows, first, np.arange(len(labels))))
        while waiting:
            rows, plan, lines = waiting.pop()
            # A loose tol lays out a grid that is too narrow for any number of nodes to serve.
            tol = min(plan.tol, method.default_tol(self.problem)) if may_grow else plan.tol
            excess = self._attempt(rows, replace(plan, tol=tol), lines)
            missed, first = excess.sum(axis=0) > 0, plans[starts[rows[0]]]
            for finer, places in self._next_plans(first, plan, excess).items() if may_grow else ():
                own = missed[:, places].any(axis=1)
                own |= is_in_spot[lines] & own[is_in_spot[lines]].any()
                waiting.append(_Try(rows[places], finer, lines[own]))
                for_both = method.cover(self.problem, [first, finer])
                known += [] if for_both in known else [for_both]
                choice[rows[places]] = known.index(for_both)
        used, choice = np.unique(choice, return_inverse=True)
        return tuple(known[number] for number in used), choice
