"""What a book and its scenarios hold, with the defaults that fill them in."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
import pandas as pd

from jdgpu.books import positions as position
from jdgpu.books.cells import Reader
from jdgpu.books.choices import Choices, columns_headed
from jdgpu.books.columns import Columns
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
from jdgpu.books.layers import FORMS, Codebook, Layer, defaults_layer
from jdgpu.books.notation import LAWS, VOLS, flag_of
from jdgpu.books.rows import Indices
from jdgpu.books.summary import summary
from jdgpu.books.suspects import LEVEL
from jdgpu.books.terms import Terms, families_in
from jdgpu.books.underlyings import Underlyings
from jdgpu.books.wording import distinct
from jdgpu.contracts import styles
from jdgpu.core.errors import InputError
from jdgpu.quotes.symbols import underlying_name
from jdgpu.tables import cells
from jdgpu.tables.dates import parse_date
from jdgpu.tables.reading import Source, naming, read_table
from jdgpu.tables.table import Table

MAX_ROWS = 20_000_000
"""Of the output: trades times scenarios."""


def _as_day(date: Any, dayfirst: bool | None) -> datetime.date | None:
    if date is None:
        return None
    if (day := parse_date(cells.clean(str(date)), dayfirst)) is None:
        raise InputError(f"date = {date!r:.80} is not a date; write it as 2026-01-31")
    return day


def _has_terms(table: Table) -> bool:
    """Whether a column is a field of some contract, which need not be in the book."""
    return any(map(Vocabulary([], list(styles().values()), False).is_contract_field, table.headers))


class Contents:
    """`notes` are doubts about how the files were understood, and `summary` says the rest."""

    def __init__(
        self,
        source: Source,
        scenarios: Source | None,
        underlyings: Underlyings,
        choices: Choices,
        date: Any = None,
        multiplier: float | None = None,
        **reading: Any,
    ) -> None:
        self.codebook, self.notes, self.assumed = Codebook(), dict[str, None](), dict[str, None]()
        self.unused_parameters = set[str]()
        today, usual = _as_day(date, reading.get("dayfirst")), underlyings.shared.get("style", DEFAULT_STYLE)
        underlyings.flagged |= {"valuation_date"} if today else set()
        files = [(source, False, reading)]
        if scenarios is not None:
            files.append((scenarios, True, {"decimal": reading.get("decimal")}))

        # The styles and the models come first, since they decide which columns are fields.
        families = [*LAWS.values(), *VOLS.values()]
        tables, named, defaults = [], list[Style](), list[Terms | str]()
        for file, is_scenario, options in files:
            vocabulary = Vocabulary(families, styles_in_play([usual, *named]), is_scenario)
            tables.append(read_table(file, known=vocabulary.knows, **options))
            with naming(file):
                columns = Columns(tables[-1], vocabulary, choices, underlyings)
                found = Reader(columns, self.codebook, today).styles()
                defaults = defaults if is_scenario else self._defaults_of(columns, underlyings)
            named += [style or usual for style in found if style or not is_scenario]
            own = (family for terms in defaults if isinstance(terms, dict) for family in families_in(terms))
            families = list(dict.fromkeys((*families, *own)))
        contracts = styles_in_play([usual, *named])
        self._set_defaults(defaults, contracts)

        self.columns = []
        for table, (file, is_scenario, _) in zip(tables, files, strict=True):
            with naming(file):
                vocabulary = Vocabulary(families, contracts, is_scenario)
                self.columns.append(Columns(table, vocabulary, choices, underlyings))
        self._refuse_idle(choices)
        self.tables: list[tuple[Table, Layer]] = []
        for columns, (file, is_scenario, _) in zip(self.columns, files, strict=True):
            with naming(file):
                columns.refuse_suspects()
                layer, table = Reader(columns, self.codebook, today).read(), columns.written
                if is_scenario and not (len(table) and (layer.values or _has_terms(table))):
                    raise InputError(
                        "the scenarios need a row, and a column such as spot, vol or spot_factor"
                    )
            self.tables.append((table, layer))
        self.sizes = position.sizes_of(self.columns[0], multiplier)
        for columns in self.columns:
            self.notes |= dict.fromkeys((*columns.written.notes, *columns.notes))
            self.assumed |= dict.fromkeys(columns.assumed)
        self._note_one_spot(underlyings)
        self.per_trade = 1 if scenarios is None else len(self.tables[1][0])
        self.count = len(self.tables[0][0]) * self.per_trade
        with naming(source):
            self._require_fields(named or [usual])

    def _defaults_of(self, columns: Columns, underlyings: Underlyings) -> list[Terms | str]:
        """The terms of each underlying, or why it has none. It sets each trade's place among them."""
        if not underlyings.by_name:
            self.underlying_of = np.zeros(len(columns.table), np.intp)
            return [underlyings.shared]
        if "underlying" not in columns.found:
            raise InputError(
                "no column names the underlyings that the models are for: pass --column underlying=HEADER"
            )
        names, self.underlying_of = columns.names
        found = [underlyings.terms(name) or underlyings.why_none(name) for name in names]
        if found and all(isinstance(each, str) for each in found):
            raise InputError(str(found[0]))
        return found

    def _set_defaults(self, defaults: list[Terms | str], contracts: list[Style]) -> None:
        for style in contracts:
            require_free_names(style)
        fields, used = fields_by_name(contracts), list[Terms | str]()
        for terms in defaults:
            if isinstance(terms, dict):
                idle = [key for key in terms if "." not in key and key not in (*fields, *OTHER_COLUMNS)]
                for name in (name for name in idle if terms[name] is not None):
                    self.notes[f"no row's style has a field named {name}, so that has no effect"] = None
                terms = {key: value for key, value in terms.items() if key not in idle}
            used.append(terms)
        self.defaults = defaults_layer(used, fields, self.codebook)

    def _refuse_idle(self, choices: Choices) -> None:
        """A choice that changes nothing is misspelled."""
        headers = [header for columns in self.columns for header in columns.written.headers]
        for name in (*choices.columns.values(), *choices.keep):
            if not columns_headed(name, headers):
                raise InputError(
                    f"there is no column {name!r:.80}. The columns are {', '.join(headers):.200}"
                )
        for name in (*choices.columns, *choices.units):
            if name != LEVEL and not any(each.vocabulary.field_called(name) for each in self.columns):
                raise InputError(f"{name!r:.80} is not a field of the market, the model or any row's style")

    def _note_one_spot(self, underlyings: Underlyings) -> None:
        count, spots = sum(map(bool, self.columns[0].names[0])), self.columns[0].spots
        is_shared = "spot" in underlyings.shared and all("spot" not in each.found for each in self.columns)
        if count > 1 and is_shared and len(np.unique(spots[~np.isnan(spots)])) == 1:
            self.assumed[f"one spot for {count:,} underlyings"] = None
            self.notes[
                f"the book has {count:,} underlyings and one spot, {np.nanmax(spots):g}; give it a spot "
                "column, or each underlying a model with its market"
            ] = None

    @property
    def summary(self) -> list[str]:
        """How each column was read, which were passed through, and what was assumed."""
        return summary(self.columns, self.unused_parameters, self.assumed)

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
                f"there is no {name}: add a column, name one with --column {name}=HEADER, or pass "
                f"{flag_of(name)}. The columns are {headers:.200}"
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

    def scenario_names(self) -> list[str]:
        """As the scenarios name them, if they do so without repeats; or else their numbers."""
        table = self.tables[1][0]
        for key in ("scenario", "name", "id"):
            for column in columns_headed(key, table.headers):
                if len({*(names := table.text(column).to_pylist())}) == len(table):
                    return names
        return [str(number + 1) for number in range(len(table))]

    def require_positions(self) -> None:
        if self.sizes is None:
            raise InputError(
                "totals need a quantity: add a column, or name one with --column quantity=HEADER"
            )

    def totals(self, added: dict[str, Any]) -> pd.DataFrame:
        """The positions' sums by scenario and underlying, and by currency if there are several."""
        places, columns, keys = self.places(np.arange(self.count)), self.columns[0], {}
        if len(places) > 1:
            keys["scenario"] = pd.Categorical.from_codes(places[1], self.scenario_names())
        if "currency" in columns.found:
            texts, index = distinct(columns.table, columns.found["currency"])
            if len(texts) > 1:
                keys["currency"] = pd.Categorical(texts).take(index[places[0]])
        names, index = columns.names
        # One underlying may be spelled in two ways, and takes the first.
        spellings = {underlying_name(name): name for name in reversed(names)}
        names = [
            spellings[underlying_name(name)] if "underlying" in columns.found else position.ALL
            for name in names
        ]
        keys["underlying"] = pd.Categorical(names).take(index[places[0]])
        return position.totals(keys, added)
