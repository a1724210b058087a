"""A book that has been read: priced block by block, and put back together."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jdgpu.books import positions as position
from jdgpu.books.batches import batches
from jdgpu.books.clusters import Runner
from jdgpu.books.contents import Contents
from jdgpu.books.layers import Floats
from jdgpu.books.rows import Indices, Rows, parameter_columns
from jdgpu.books.solving import ALLOWED, ESTIMATE, Outcome, price_batch
from jdgpu.books.terms import GREEKS, comes_last
from jdgpu.core.records import Record
from jdgpu.tables import cells

_BLOCK_ROWS = 1_000_000


def _blocks(count: int) -> Iterator[Indices]:
    return (np.arange(start, min(start + _BLOCK_ROWS, count)) for start in range(0, count, _BLOCK_ROWS))


def _outcomes(
    rows: Rows, settings: dict[str, Any], with_greeks: bool, run: Runner
) -> Iterator[tuple[Outcome, Indices]]:
    task = functools.partial(price_batch, settings=settings, with_greeks=with_greeks)
    return run(
        task, lambda budget: (item for group in rows.groups() for item in batches(group, settings, budget))
    )


def _warning(estimate: float, allowed: float, doubts: str | None) -> str:
    texts = [] if doubts is None else [f"{doubts} may miss the tolerance of a Greek"]
    if not estimate <= allowed:
        texts.insert(0, f"may miss tol: the estimated error is {estimate:.2g}, and {allowed:.2g} is allowed")
    return "; ".join(texts)


class Book(Contents):
    """After `price`, `failed` and `missed` count rows."""

    failed = missed = 0
    first_failure = ""

    def _rows(self, places: tuple[Indices, ...]) -> Rows:
        """The trades at the first places, under the scenarios at the second if there are such."""
        layers = [(layer, own) for (_, layer), own in zip(self.tables, places, strict=False)]
        return Rows(layers[::-1], (self.defaults, self.underlying_of[places[0]]), self.codebook)

    def price(
        self, settings: dict[str, Any], with_greeks: bool, run: Runner, advance: Callable[[int], object]
    ) -> dict[str, Any]:
        """Return the columns to add. `advance` is told of each number of rows that is done."""
        names = ("price", *(GREEKS if with_greeks else ()), ESTIMATE, ALLOWED)
        columns = {name: np.full(self.count, np.nan) for name in names}
        reasons, families, guessed = np.full(self.count, None), set[type[Record]](), set[str]()
        doubts = np.full(self.count, None)
        for block in _blocks(self.count):
            rows = self._rows(self.places(block))
            for outcome, positions in _outcomes(rows, settings, with_greeks, run):
                for name, values in outcome.columns.items():
                    if name not in columns:
                        columns[name] = np.full(self.count, np.nan)
                    columns[name][block[positions]] = values
                reasons[block[positions]] = outcome.reasons
                doubts[block[positions]] = outcome.doubts
                self.notes |= dict.fromkeys(outcome.notes)
                advance(len(positions))
            rejected = np.flatnonzero(pd.notna(rows.reasons))
            reasons[block[rejected]] = rows.reasons[rejected]
            advance(len(rejected))
            self.notes |= rows.notes
            self.assumed |= rows.assumed
            families, guessed = families | rows.families, guessed | rows.guessed
        for _, layer in self.tables:
            unused, meant = parameter_columns(layer, families, guessed)
            self.unused_parameters |= unused
            if meant:
                self.notes[
                    f"no row's model has a parameter named {', '.join(sorted(meant))}, so that has no effect"
                ] = None
        order = [*names, *sorted(columns.keys() - names)]  # whichever batch came back first
        added = self._with_verdicts({name: columns[name] for name in order}, reasons, doubts)
        if self.sizes is None:
            return added
        trades = self.places(np.arange(self.count))[0]
        base = self._base_prices(added["price"], settings, run)
        return added | position.position_columns(
            added, self.sizes[trades], None if base is None else base[trades]
        )

    def _base_prices(self, prices: Floats, settings: dict[str, Any], run: Runner) -> Floats | None:
        """Each trade's price in the scenario named base, or else as the book stands, or else in the first."""
        if len(self.tables) < 2:
            return None
        prices, layer = prices.reshape(-1, self.per_trade), self.tables[1][1]
        is_base = np.array([name.lower() == "base" for name in self.scenario_names()])
        is_idle = np.ones(self.per_trade, bool)
        for key, values in layer.values.items():
            neutral = 1.0 if key.endswith("_factor") else 0.0 if key.endswith("_shift") else np.nan
            is_idle &= np.isnan(values) | (values == neutral)
        if is_base.any() or is_idle.any():
            return prices[:, (is_base if is_base.any() else is_idle).argmax()]
        base = np.full(len(prices), np.nan)
        for block in _blocks(len(base)):
            for outcome, positions in _outcomes(self._rows((block,)), settings, False, run):
                base[block[positions]] = outcome.columns.get("price", np.nan)
        if np.isnan(base).all():
            self.assumed["the first scenario is the base"] = None
            return prices[:, 0]
        return base

    def _with_verdicts(self, columns: dict[str, Floats], reasons: Any, doubts: Any) -> dict[str, Any]:
        estimate, allowed = columns.pop(ESTIMATE), columns.pop(ALLOWED)
        reasons[~np.isfinite(columns["price"]) & pd.isna(reasons)] = "the price is not finite at these inputs"
        failed = pd.notna(reasons)
        missed = np.flatnonzero((~(estimate <= allowed) | pd.notna(doubts)) & ~failed)
        for values in columns.values():
            values[failed] = np.nan
        self.failed, self.missed, added = int(failed.sum()), len(missed), dict[str, Any](columns)
        if self.failed:
            first = int(failed.argmax())
            self.first_failure = f"line {self.tables[0][0].lines[first // self.per_trade]}: {reasons[first]}"
            added["error"] = reasons
        if self.missed:
            added["warning"] = np.full(self.count, None)
            added["warning"][missed] = [_warning(estimate[row], allowed[row], doubts[row]) for row in missed]
        return dict(sorted(added.items(), key=lambda pair: comes_last(pair[0])))

    def frame(self, inputs: list[pd.DataFrame], added: dict[str, Any]) -> pd.DataFrame:
        """Join the book's columns, the scenarios' and the results, renaming the later where names clash."""
        result, taken = inputs[0], {cells.clean(str(name)).lower() for name in inputs[0].columns}
        new: list[tuple[str, Any, str]] = []
        if len(inputs) > 1:
            trades, scenarios = self.places(np.arange(self.count))
            result, own = result.iloc[trades], inputs[1]
            if not any(cells.header_key(str(name)) == "scenario" for name in own.columns):
                new.append(("scenario", scenarios + 1, "jdgpu"))
            new += [
                (str(name), own.iloc[:, at].array.take(scenarios), "scenario") for at, name in enumerate(own)
            ]
        result = result.copy(deep=False)
        for name, values, suffix in new + [(name, values, "jdgpu") for name, values in added.items()]:
            free, repeat = name, 1
            while cells.clean(free).lower() in taken:
                free, repeat = f"{name}_{suffix}{repeat if repeat > 1 else ''}", repeat + 1
            if free != name and suffix == "jdgpu":
                self.notes[f"the input has a column {name!r} already, so the new one is {free!r}"] = None
            taken.add(cells.clean(free).lower())
            result.insert(result.shape[1], free, values)
        return result
