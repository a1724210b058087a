"""A book with its scenarios and defaults: read, priced block by block, and put back together."""

from __future__ import annotations

import datetime
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jdgpu.books.batches import batches
from jdgpu.books.cells import Reader
from jdgpu.books.clusters import Runner, in_process
from jdgpu.books.fields import (
    DEFAULT_STYLE,
    OTHER_COLUMNS,
    Style,
    fields_by_name,
    fields_of,
    require_free_names,
    styles_in_play,
)
from jdgpu.books.headers import Vocabulary
from jdgpu.books.layers import FORMS, Codebook, Floats, Layer, defaults_layer
from jdgpu.books.notation import LAWS, VOLS, flag_of
from jdgpu.books.rows import Indices, Rows, unused_columns
from jdgpu.books.solving import ALLOWED, ESTIMATE, price_batch
from jdgpu.books.terms import GREEKS, Terms, families_in
from jdgpu.contracts import styles
from jdgpu.core.errors import InputError
from jdgpu.core.records import Record
from jdgpu.tables import cells
from jdgpu.tables.dates import parse_date
from jdgpu.tables.reading import Source, naming, read_table
from jdgpu.tables.table import Table

MAX_ROWS = 20_000_000
"""Of the output: trades times scenarios."""
_BLOCK_ROWS = 1_000_000


def _as_day(date: Any, dayfirst: bool | None) -> datetime.date | None:
    if date is None:
        return None
    if (day := parse_date(cells.clean(str(date)), dayfirst)) is None:
        raise InputError(f"date = {date!r:.80} is not a date; write it as 2026-01-31")
    return day


def _has_terms(table: Table) -> bool:
    """Whether a column is a field of some contract, which need not be in the book."""
    return any(map(Vocabulary([], list(styles().values()), False).is_contract_field, table.headers))


class Book:
    """`notes` says how the files were understood. After `price`, `failed` and `missed` count rows."""

    def __init__(
        self, source: Source, scenarios: Source | None, defaults: Terms, date: Any = None, **reading: Any
    ) -> None:
        self.codebook, self.notes = Codebook(), dict[str, None]()
        self.failed = self.missed = 0
        self.first_failure = ""
        families = list(dict.fromkeys((*LAWS.values(), *VOLS.values(), *families_in(defaults))))
        today, usual = _as_day(date, reading.get("dayfirst")), defaults.get("style", DEFAULT_STYLE)
        flagged = [key for key, value in defaults.items() if value is not None]
        files = [(source, False, reading)]
        if scenarios is not None:
            files.append((scenarios, True, {"decimal": reading.get("decimal")}))

        # The styles come first, since they decide which columns are fields.
        readers, named = [], list[Style]()
        for file, is_scenario, options in files:
            vocabulary = Vocabulary(families, styles_in_play([usual, *named]), is_scenario)
            readers.append(Reader(read_table(file, known=vocabulary.knows, **options), self.codebook, today))
            with naming(file):
                found = readers[-1].styles(vocabulary, flagged)
            named += [style or usual for style in found if style or not is_scenario]
        contracts = styles_in_play([usual, *named])
        self._set_defaults(defaults, contracts)

        self.tables: list[tuple[Table, Layer]] = []
        for reader, (file, is_scenario, _) in zip(readers, files, strict=True):
            with naming(file):
                layer = reader.read(Vocabulary(families, contracts, is_scenario), flagged)
                if is_scenario and not (len(reader.table) and (layer.values or _has_terms(reader.table))):
                    raise InputError(
                        "the scenarios need a row, and a column such as spot, vol or spot_factor"
                    )
            self.notes |= dict.fromkeys(reader.notes)
            self.tables.append((reader.table, layer))
        self.per_trade = 1 if scenarios is None else len(self.tables[1][0])
        self.count = len(self.tables[0][0]) * self.per_trade
        with naming(source):
            self._require_fields(named or [usual])

    def _set_defaults(self, defaults: Terms, contracts: list[Style]) -> None:
        for style in contracts:
            require_free_names(style)
        fields = fields_by_name(contracts)
        idle = [key for key in defaults if "." not in key and key not in (*fields, *OTHER_COLUMNS)]
        for name in idle:
            if defaults[name] is not None:
                self.notes[f"no row's style has a field named {name}, so that has no effect"] = None
        used = {key: value for key, value in defaults.items() if key not in idle}
        self.defaults, self.constant = defaults_layer(used, fields, self.codebook)

    def _require_fields(self, named: list[Style]) -> None:
        """Refuse the book if it lacks a number for every one of its styles."""
        layers = [self.defaults, *(layer for _, layer in self.tables)]
        keys = {key for layer in layers for key in (*layer.values, *layer.guesses)}
        lacking = [
            [
                name
                for name, x in fields_of(style).items()
                if x.is_number and x.is_required and x.key not in keys
            ]
            + ["spot"] * ("spot" not in keys)
            for style in named
        ]
        if all(lacking):
            name, headers = lacking[0][0], ", ".join(self.tables[0][0].headers)
            raise InputError(
                f"there is no {name}: add a column or pass {flag_of(name)}. The columns are {headers:.200}"
            )
        if self.count and keys.isdisjoint({"jumps", FORMS["vol"]}):
            raise InputError(
                "there is no model: add a vol or jumps column, or pass --vol, --jumps or --model"
            )
        if self.count > MAX_ROWS:
            raise InputError(
                f"{self.count:,} rows to price are over the limit of {MAX_ROWS:,}; split the book"
            )

    def places(self, rows: Indices) -> tuple[Indices, ...]:
        """Each output row's trade and, if there are scenarios, its scenario."""
        return np.divmod(rows, self.per_trade)[: len(self.tables)]

    def _blocks(self) -> Iterator[tuple[int, Rows]]:
        for start in range(0, self.count, _BLOCK_ROWS):
            places = self.places(np.arange(start, min(start + _BLOCK_ROWS, self.count)))
            layers = [(layer, own) for (_, layer), own in zip(self.tables, places, strict=True)]
            yield start, Rows(layers[::-1], self.defaults, self.constant, self.codebook)

    def price(
        self, settings: dict[str, Any], with_greeks: bool, run: Runner, advance: Callable[[int], object]
    ) -> dict[str, Any]:
        """Return the columns to add. `advance` is told of each number of rows that is done."""
        task = functools.partial(price_batch, settings=settings, with_greeks=with_greeks)
        names = ("price", *(GREEKS if with_greeks else ()), ESTIMATE, ALLOWED)
        columns = {name: np.full(self.count, np.nan) for name in names}
        reasons, families = np.full(self.count, None), set[type[Record]]()
        for start, rows in self._blocks():
            work = (item for group in rows.groups() for item in batches(group, settings, run is in_process))
            for outcome, positions in run(task, work):
                for name, values in outcome.columns.items():
                    if name not in columns:
                        columns[name] = np.full(self.count, np.nan)
                    columns[name][start + positions] = values
                reasons[start + positions] = outcome.reasons
                advance(len(positions))
            rejected = np.flatnonzero(pd.notna(rows.reasons))
            reasons[start + rejected] = rows.reasons[rejected]
            advance(len(rejected))
            self.notes |= rows.notes
            families |= rows.families
        for _, layer in self.tables:
            if unused := unused_columns(layer, families):
                self.notes[
                    f"no row's model has a parameter named {', '.join(unused)}, so that has no effect"
                ] = None
        order = [*names, *sorted(columns.keys() - names)]  # whichever batch came back first
        return self._with_verdicts({name: columns[name] for name in order}, reasons)

    def _with_verdicts(self, columns: dict[str, Floats], reasons: Any) -> dict[str, Any]:
        estimate, allowed = columns.pop(ESTIMATE), columns.pop(ALLOWED)
        reasons[~np.isfinite(columns["price"]) & pd.isna(reasons)] = "the price is not finite at these inputs"
        failed = pd.notna(reasons)
        missed = np.flatnonzero(~(estimate <= allowed) & ~failed)
        for values in columns.values():
            values[failed] = np.nan
        self.failed, self.missed, added = int(failed.sum()), len(missed), dict[str, Any](columns)
        if self.failed:
            first = int(failed.argmax())
            self.first_failure = f"line {self.tables[0][0].lines[first // self.per_trade]}: {reasons[first]}"
            added["error"] = reasons
        if self.missed:
            added["warning"] = np.full(self.count, None)
            added["warning"][missed] = [
                f"may miss tol: the estimated error is {estimate[row]:.2g}, and {allowed[row]:.2g} is allowed"
                for row in missed
            ]
        return added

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
