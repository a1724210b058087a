"""The Greeks of a group whose price has been found, in the group's own shape."""

from __future__ import annotations

import numpy as np

from jdgpu.methods.method import Method
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem
from jdgpu.pricing.arrangement import Arrangement, fold
from jdgpu.pricing.choice import Attempt
from jdgpu.pricing.sensitivities import automatic
from jdgpu.pricing.sensitivities.differences import Differences
from jdgpu.pricing.sensitivities.scales import scales_of
from jdgpu.pricing.sensitivities.search import Search, Site
from jdgpu.pricing.sensitivities.settled import settled
from jdgpu.pricing.sensitivities.targets import Sensitivities, Wanted, with_tolerances
from jdgpu_backends import Array


def _unfolded(found: Sensitivities, arrangement: Arrangement) -> Sensitivities:
    def unfold(lines: Array) -> Array:
        return arrangement.backend.xp.stack([arrangement.unfold(line) for line in lines])

    return Sensitivities(*map(unfold, found))


def traced_greeks(
    given: Problem, arrangement: Arrangement, method: Method, plan: Plan, wanted: Wanted
) -> Sensitivities:
    """At the plan's sizes. Traced values cannot be looked at, so nothing grows."""
    backend, labels = arrangement.backend, wanted.labels
    problem, expired, valid = backend.jit(fold, (1, 2))(backend.bundled(given), arrangement, True)
    if arrangement.single:
        held = automatic.slopes(problem, method, plan, labels)
    else:
        held = Differences(problem, scales_of(problem), method, plan).slopes(labels)
    slope = settled(problem, expired, held, labels)
    value, error = (backend.xp.where(valid, table, np.nan) for table in (slope.value, slope.error))
    return _unfolded(
        with_tolerances(value, backend.stop_gradient(error), labels, problem, method), arrangement
    )


def searched_greeks(
    given: Problem,
    arrangement: Arrangement,
    attempt: Attempt,
    plans: tuple[Plan, ...],
    choice: np.ndarray | None,
    wanted: Wanted,
) -> tuple[Sensitivities, tuple[Plan, ...], np.ndarray | None]:
    """In float64 on the host, starting from the price's plans. Also the plans that the members ended on."""
    backend, host = arrangement.backend, arrangement.on_numpy()._replace(single=False)
    has_float64 = backend.widest_float() == backend.xp.float64
    convert = arrangement._replace(single=not has_float64).convert
    site = Site(backend, convert, has_float64, is_repeated=attempt.plan is not None)
    problem, expired, _ = fold(lambda: given, host, False)
    rows = problem.shape[0]
    numbers = np.zeros(1, int) if choice is None else host.tabulate(choice, np)[:, 0]
    with np.errstate(all="ignore"):
        search = Search(problem, expired, attempt.method, wanted, site)
        plans, numbers = search.run(plans, np.broadcast_to(numbers, rows), attempt.searches)
    choice = host.unfold(numbers[:, None]) if len(plans) > 1 else None
    return _unfolded(search.found, host), plans, choice
