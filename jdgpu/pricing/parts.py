"""One plan for a batch whose members needed several: sizes that serve all, and parts for some maturities.

A part goes by maturity alone. So a plan serves batches of any shape, and its models in any order.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jdgpu.methods.plans import Part, Plan
from jdgpu.methods.problem import Problem
from jdgpu.methods.registry import METHODS
from jdgpu.pricing.engine import Assignment
from jdgpu.pricing.horizon import marks_seen, maturities, up_to

_REACH = 1.25
"""A part serves maturities this many times shorter or longer than its own: its room to spare covers that."""
_MOST_WASTE = 1.15
"""Parts are joined while they cost no more than this many times as much, because each is compiled."""


def _cover(problem: Problem, plans: Sequence[Plan]) -> Plan:
    """Sizes that serve whatever any of the plans did, by the last method among them that always can."""
    if len(set(plans)) == 1:
        return plans[0]
    able = [plan for plan in plans if METHODS[plan.method].obstacle(problem) is None]
    chosen = ([plan for plan in able if plan.fallback is None] or able)[-1]
    method, own = METHODS[chosen.method], [plan for plan in plans if plan.method == chosen.method]
    cover = method.cover(problem, own)
    # What another method priced was never tried with this one.
    if len(own) < len(plans) and (standby := method.standby(cover.tol)):
        cover = method.cover(problem, [cover, standby.amended(steps=standby.steps if cover.steps > 1 else 1)])
    return cover


class _Band(NamedTuple):
    """`needed` is what its members would cost, each in the band in which it began."""

    part: Part
    members: int
    needed: float


def _cost(problem: Problem, part: Part) -> float:
    return METHODS[part.plan.method].cost(up_to(problem, part.longest), part.plan)


def _joined(problem: Problem, first: _Band, second: _Band) -> _Band | None:
    if first.part.plan.method != second.part.plan.method:
        return None
    plan = _cover(up_to(problem, second.part.longest), [first.part.plan, second.part.plan])
    part = Part(first.part.shortest, second.part.longest, plan)
    band = _Band(part, first.members + second.members, first.needed + second.needed)
    return band if band.members * _cost(problem, part) <= _MOST_WASTE * band.needed else None


def summary(problem: Problem, assignment: Assignment) -> Plan:
    """The plan of a whole batch. Its bands are octaves of maturity, cut at dividends, dates and knots."""
    plans, choice = assignment
    if choice is None:
        return plans[0]
    whole, maturity = _cover(problem, plans), maturities(problem)
    if maturity is None or (times := np.unique(maturity[maturity > 0])).size < 2:
        return whole
    octaves = np.floor(np.log2(times / times[0]) + 1e-9)
    is_first = np.diff(octaves + marks_seen(problem, times), prepend=-1) > 0
    shortest, longest = times[is_first], times[np.roll(is_first, -1)]
    # Expired members fall before the first band.
    pairs = np.searchsorted(shortest, maturity, "right") * len(plans) + choice
    counts = np.bincount(pairs.ravel(), minlength=(shortest.size + 1) * len(plans)).reshape(-1, len(plans))
    bands: list[_Band] = []
    for low, high, count in zip(shortest.tolist(), longest.tolist(), counts[1:], strict=True):
        part = Part(low, high, _cover(up_to(problem, high), [plans[i] for i in np.flatnonzero(count)]))
        bands.append(_Band(part, int(count.sum()), count.sum() * _cost(problem, part)))
        while len(bands) > 1 and (band := _joined(problem, *bands[-2:])):
            bands[-2:] = [band]
    return whole.with_parts(tuple(band.part for band in bands)) if len(bands) > 1 else whole


def assigned(problem: Problem, plan: Plan) -> Assignment:
    """Give each member the nearest part, if one is near and can price it, and otherwise the whole plan."""
    if not plan.parts or (maturity := maturities(problem)) is None:
        return Assignment((plan.with_parts(()) if plan.parts else plan,))
    choice, nearest = np.full(maturity.shape, len(plan.parts)), np.full(maturity.shape, _REACH)
    times = np.where(maturity > 0, maturity, plan.parts[0].shortest)
    for number, part in enumerate(plan.parts):
        distance = np.maximum(part.shortest / times, times / part.longest)
        able = (
            time
            for time in (part.longest * _REACH, part.longest)
            if METHODS[part.plan.method].obstacle(up_to(problem, time)) is None
        )
        distance = np.where(times <= next(able, 0.0), distance, np.inf)
        choice, nearest = np.where(distance < nearest, number, choice), np.minimum(distance, nearest)
    return Assignment((*(part.plan for part in plan.parts), plan.with_parts(())), choice)
