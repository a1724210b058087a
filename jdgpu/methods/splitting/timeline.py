"""The dates at which something happens, and the loop that marches across them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jdgpu.methods.splitting.grids.grid import Grid, counting
from jdgpu.methods.splitting.operators.dynamics import Dynamics, Stage
from jdgpu.methods.splitting.schemes import Moment, Scheme
from jdgpu_backends import Array, backend_of

_TOKEN = 1e-20
"""Marks a dividend of no cash as paid, so that the price has a derivative in it."""

ON_EXERCISE, ON_DIVIDEND, AFTER_DIVIDEND = range(3)
"""The ranks of what falls on one day."""


class Marks(NamedTuple):
    """Times of one kind, of shape (count, rows or 1, 1, 1). Among equal times, lower `rank` is earlier."""

    times: Array
    date: Array | float = 0.0
    """A positive label if these are dates of the contract."""
    exercise: float = 0.0
    """1 if the holder may exercise then."""
    cash: Array | None = None
    rank: int = 0
    in_order: bool = False


class Segments(NamedTuple):
    """Stretches of time in the order of the march, each with what happens as the march enters it.

    Every row has as many: a mark past a row's maturity gives it a segment of no length. Each field has
    shape (count, rows or 1, 1, 1), and one element along the first axis is again a `Segments`.
    """

    entry: Array
    exit: Array
    date: Array
    exercise: Array
    cash: Array


class Steps(NamedTuple):
    """The steps in each segment. A traced number needs a `bound`, if reverse mode is to pass through."""

    number: Any
    bound: int | None = None
    single: Array | None = None
    """Which segments need only one step."""


def same_time(like: Array) -> float:
    """The relative difference below which two times are one. Either may have been rounded to float32."""
    return max(64 * float(backend_of(like).xp.finfo(like.dtype).eps), 2e-7)


def cut(today: Array, maturity: Array, marks: Sequence[Marks], backward: bool) -> Segments:
    """Cut the time to maturity at the marks. Marks at time 0 do nothing, nor do dates at maturity."""
    xp, slack = backend_of(maturity).xp, same_time(maturity)
    zero = xp.zeros_like(maturity + today)[None, ...]
    for mark in marks:
        zero = zero + xp.zeros_like((mark.times if mark.cash is None else mark.cash)[:1, ...])
    first, last = (maturity + zero, today + zero) if backward else (today + zero, maturity + zero)
    if not marks:
        return Segments(first, last, zero, zero, zero)
    columns = []
    for mark in marks:
        given = mark.times + zero
        before_maturity = given < maturity * (1 - slack)
        times = xp.where(before_maturity, xp.where(given > 0, given, today), maturity)
        paid = (given > 0) & (given <= maturity * (1 + slack))
        cash = xp.zeros_like(times) if mark.cash is None else xp.where(paid, mark.cash + _TOKEN, 0.0)
        applies = xp.astype(before_maturity & (given > 0), times.dtype)
        columns.append(
            (times * (1 + slack * mark.rank), times, applies * mark.date, applies * mark.exercise, cash)
        )
    keys, *fields = (xp.concat(column) for column in zip(*columns, strict=True))
    if not (len(marks) == 1 and marks[0].in_order):
        order = xp.argsort(keys, axis=0)
        fields = [xp.take_along_axis(field, order, axis=0) for field in fields]
    times, *others = (xp.flip(field, axis=0) if backward else field for field in fields)
    return Segments(
        xp.concat([first, times]), xp.concat([times, last]), *(xp.concat([zero, x]) for x in others)
    )


class Conditions:
    """What a contract does to the values during the march. The default is nothing."""

    grid: Grid
    pays_dividends = False
    acts_between_steps = False

    def on_dividend(self, values: Array, segment: Segments) -> Array:
        return values

    def flags(self, segments: Segments) -> tuple[Array, ...]:
        """Vectors with a truth value for each segment, on which `on_entry` may branch without waiting."""
        return ()

    def on_entry(self, values: Array, segment: Segments, flags: Sequence[Any]) -> Array:
        return values

    def between_steps(self, stage: Stage, previous_dt: Array) -> Callable[[Array, Any], Array]:
        """Return `act(values, index)`, which comes before each step of a segment.

        `previous_dt` is zero at the start of the march, and just after a date or a dividend.
        """
        raise NotImplementedError


_Carry = tuple[Array, Array, Array]


def march(
    values: Array,
    segments: Segments,
    steps: Steps,
    scheme: Scheme,
    dynamics: Dynamics,
    conditions: Conditions,
    *,
    alike: bool = False,
    damps_kinks: bool = False,
    collect: Callable[[Array, Array, Segments], Array] | None = None,
    collected: Array | None = None,
) -> Array:
    """Step through the segments. If the segments are `alike`, one prepared step serves them all.

    A scheme that `damps_kinks` takes another kind of step first.
    A backward march returns the final values. A forward one calls `collect(collected, values, segment)`
    at the end of each segment, and returns what it has collected.
    """
    backend, xp = dynamics.backend, dynamics.xp

    def stage_of(segment: Segments, number: Any) -> Stage:
        start, end = (segment.exit, segment.entry) if collect is None else (segment.entry, segment.exit)
        return dynamics.stage(start, end, number)

    shared_stage = stage_of(Segments(*(field[0, ...] for field in segments)), steps.number) if alike else None
    shared_step = shared_stage and scheme(shared_stage)
    # A GPU would wait to learn each segment's count, which costs more than the steps that it saves.
    varies = steps.single is not None and not backend.waits_to_branch()
    bound = steps.number if varies and backend.compiles and isinstance(steps.number, int) else steps.bound

    # A segment of no length has a derivative in its dates, which only a reversible march is asked for.
    skips = not backend.compiles or (varies and bound is None)

    def cross(carry: _Carry, fields: tuple[Array, ...]) -> tuple[_Carry, None]:
        segment, (pays, kinked, lasts, number, *flags) = (
            Segments(*fields[: len(segments)]),
            fields[len(segments) :],
        )
        values, previous_dt, collected = carry
        if conditions.pays_dividends:
            values = backend.cond(pays, lambda v: conditions.on_dividend(v, segment), lambda v: v, values)
        values = conditions.on_entry(values, segment, flags)
        if conditions.acts_between_steps:
            previous_dt = xp.where(segment.cash + segment.exercise > 0, 0.0, previous_dt)
        number = (number if backend.compiles else int(number)) if varies else steps.number
        values, previous_dt = backend.cond(
            lasts if skips else True,
            lambda both: step_through(both[0], both[1], segment, number, kinked),
            lambda same: same,
            (values, previous_dt),
        )
        return (values, previous_dt, collect and collect(collected, values, segment)), None

    def step_through(
        values: Array, previous_dt: Array, segment: Segments, number: Any, kinked: Any
    ) -> tuple[Array, Array]:
        stage = shared_stage or stage_of(segment, number)
        step = shared_step or scheme(stage)
        direction = -1.0 if collect is None else 1.0
        if dynamics.local is not None:
            stride = direction * stage.dt
            vols = dynamics.local_vols(conditions.grid.x, segment.entry, stride, number)
        if conditions.acts_between_steps:
            act = conditions.between_steps(stage, previous_dt)
            # A step that set out afresh gains twice what a later one does, as one twice as long would.
            last_dt = xp.where((previous_dt == 0) & (number == 1), 2 * stage.dt, stage.dt)
            previous_dt = xp.where(stage.dt > 0, last_dt, previous_dt)

        def advance(index: Any, values: Array, may_be_first: bool = True) -> Array:
            if conditions.acts_between_steps:
                values = act(values, index)
            vol = None if dynamics.local is None else vols(index)
            is_first = may_be_first and (index == 0) & kinked

            def middle() -> Array:
                return segment.entry + (direction / 2 * stage.dt) * (2 * index + 1)

            return step(values, Moment(vol, is_first, {}, middle))

        def advance_if_due(index: Any, values: Array) -> Array:
            return backend.cond(index < number, lambda v: advance(index, v), lambda v: v, values)

        if isinstance(number, int) and number == 1:
            values = advance(0, values)
        elif bound is not None:
            values = backend.repeat(bound, backend.recomputed(advance_if_due), values)
        elif damps_kinks and backend.waits_to_branch():  # a branch in the loop would run both ways
            values = backend.repeat(number - 1, lambda i, v: advance(i + 1, v, False), advance(0, values))
        else:
            values = backend.repeat(number, advance, values)
        return values, previous_dt

    pays = xp.any(segments.cash > 0, axis=(1, 2, 3))
    kinked = pays | (counting(pays.shape[0], values) == 0)
    if collect is None:
        kinked = kinked | xp.any(segments.date + segments.exercise > 0, axis=(1, 2, 3))
    lasts = xp.any(segments.entry != segments.exit, axis=(1, 2, 3))
    numbers = (
        xp.where(steps.single, 1, steps.number + xp.zeros_like(lasts, dtype=xp.int32)) if varies else lasts
    )
    # Loops that Python runs get their flags beforehand, so that no step waits on a device.
    fields = (
        *segments,
        *(
            flags if backend.compiles else backend.to_numpy(flags)
            for flags in (pays, kinked, lasts, numbers, *conditions.flags(segments))
        ),
    )
    carry = (values, xp.zeros_like(segments.entry[0, ...]), collected)
    if segments.entry.shape[0] == 1:
        values, _, collected = cross(carry, tuple(field[0, ...] for field in fields))[0]
    else:
        values, _, collected = backend.scan(cross, carry, fields)[0]
    return values if collect is None else collected
