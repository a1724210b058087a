"""Cutting a group of rows into batches: a line for each solve, and a column for each row that it serves."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jdgpu.books.layers import Floats
from jdgpu.books.rows import Group, Indices, runs
from jdgpu.books.terms import Terms
from jdgpu.models.volatility import Heston, LocalVol

_KINDS = np.array(["put", "call"])
_MOST_PRICES = 65_536


class _Shape(NamedTuple):
    """What one solve can serve, and the sizes of a batch. JAX compiles each shape, so it gets few."""

    shared: tuple[str, ...]
    most_solves: int
    widths: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Batch:
    """Each of `numbers` has the shape (solves, width) or (solves, 1). Similar solves are neighbours."""

    structure: Terms
    numbers: dict[str, Floats]
    most_solves: int

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(values.shape for values in self.numbers.values()))

    def terms(self, solves: Indices) -> Terms:
        numbers = {key: values[solves] for key, values in self.numbers.items()}
        kinds = {"kind": _KINDS[numbers["kind"].astype(int)]} if "kind" in numbers else {}
        return self.structure | numbers | kinds


def _shape(structure: Terms, settings: dict[str, Any]) -> _Shape:
    """Mirror what the pricer can share. A mismatch would cost time, and not change a price."""
    style, vol, method = structure["style"], structure.get("vol"), settings["method"]
    compiles = settings["backend"] == "jax"
    has_currency = isinstance(vol, LocalVol) or (vol is Heston and structure.get("Heston.leverage"))
    has_currency = bool(has_currency or structure.get("dividends") or not style.scale_free)
    may_transform = getattr(method, "method", method) in ("auto", "fourier") and settings["steps"] is None
    if style.standard_payoff and not style.exercisable and may_transform and not has_currency:
        return _Shape(("kind", "strike", "cash"), 4096, (1, 8, 64) if compiles else (1, 4, 16, 64, 256))
    widths = (8, 256) if compiles else (1, 16, 1024)
    if style.standard_payoff == "vanilla" and not style.exercisable and isinstance(vol, LocalVol):
        return _Shape(("kind", "strike"), 1, widths)  # the forward equation takes one maturity to a line
    shared = ("spot", "cash") if has_currency else ("spot", "cash", "strike")
    return _Shape(shared, 16 if vol is Heston else 64 if style.exercisable == "any time" else 512, widths)


def _by_dividends(group: Group) -> Iterator[Group]:
    """Split by the dividends that a row lives to see: with none, a cheaper method may apply."""
    dividends = sorted(pair for pair in group.structure.get("dividends", ()) if min(pair) > 0)
    seen = np.searchsorted([time for time, _ in dividends], group.numbers["maturity"] * (1 + 1e-5), "right")
    for count in np.unique(seen):
        rows = seen == count if len(dividends) else slice(None)
        numbers = {key: values[rows] for key, values in group.numbers.items()}
        yield Group(group.positions[rows], group.structure | {"dividends": tuple(dividends[:count])}, numbers)


def _solves(numbers: dict[str, Floats], shape: _Shape) -> tuple[Indices, Indices, Indices]:
    """Bring the rows of each solve together; return their order, and each solve's start and size."""
    count = len(numbers["spot"])
    # A far strike needs a wide grid, and little diffusion a fine one: keep such rows among themselves.
    remoteness = np.trunc(np.log(numbers["spot"]) - np.log(numbers.get("strike", numbers["spot"])))
    smoothness = np.round(np.log2(numbers["vol"] + 1e-3) / 2) if "vol" in numbers else np.zeros(count)
    own = [values for key, values in numbers.items() if key not in shape.shared]
    order, starts = runs([remoteness, smoothness, numbers["maturity"], *own], count)
    place = np.arange(count) - np.repeat(starts, np.diff(starts, append=count))
    starts = np.flatnonzero(place % shape.widths[-1] == 0)
    return order, starts, np.diff(starts, append=count)


def batches(whole: Group, settings: dict[str, Any]) -> Iterator[tuple[Batch, Indices]]:
    """Yield each batch with the position in the output of each of its prices, or -1 for padding."""
    for group in _by_dividends(whole):
        shape = _shape(group.structure, settings)
        order, starts, sizes = _solves(group.numbers, shape)
        classes = np.searchsorted(shape.widths, sizes)
        for size_class in np.unique(classes):
            solves, width = np.flatnonzero(classes == size_class), shape.widths[size_class]
            most = min(shape.most_solves, _MOST_PRICES // width)
            for first in range(0, len(solves), most):
                chosen = solves[first : first + most]
                start, size = starts[chosen, None], sizes[chosen, None]
                columns = np.arange(width if settings["backend"] == "jax" else size.max())
                rows = order[start + np.minimum(columns, size - 1)]
                numbers = {
                    key: values[rows if key in shape.shared else rows[:, :1]]
                    for key, values in group.numbers.items()
                }
                yield (
                    Batch(group.structure, numbers, most),
                    np.where(columns < size, group.positions[rows], -1),
                )
