"""Which column gives which field: by the user's word, by its name, by its header's words, or by its cells."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jdgpu.books import listed, notation, phrases, suspects, units
from jdgpu.books.choices import Choices, columns_headed, how_to_name
from jdgpu.books.description import Description
from jdgpu.books.fields import fields_by_name, styles_in_play
from jdgpu.books.headers import MOVES, POSITION_COLUMNS, Vocabulary
from jdgpu.books.layers import Floats
from jdgpu.books.levels import Level, headed_levels, level_beside, lower_and_upper
from jdgpu.books.lexicon import field_named, meanings
from jdgpu.books.suspects import LEVEL, are_near, numbers_in
from jdgpu.books.underlyings import Underlyings
from jdgpu.books.wording import (
    SLOTS_OF,
    Wording,
    distinct,
    hinted_slots,
    is_description,
    worded,
    wording_of,
)
from jdgpu.core.errors import InputError
from jdgpu.tables import cells, dates
from jdgpu.tables.numbers import looks_numeric
from jdgpu.tables.table import Table

_SIDES = {"lower": "down", "upper": "up"}
_FARTHEST_SPOT = 5.0


class Columns:
    """The columns of one table.

    `found` is the column of each field in `table`, which is the user's `written` one followed by columns
    that are worked out from it. `roles` names what each of the user's columns gives. `notes` are doubts,
    and `assumed` are routine.
    """

    def __init__(
        self, table: Table, vocabulary: Vocabulary, choices: Choices, underlyings: Underlyings
    ) -> None:
        self.written = self.table = table
        self.vocabulary, self.flagged = vocabulary, underlyings.flagged
        self.underlyings, self.symbols = underlyings, list[Wording]()
        # A scenario file may have other units than the book, so only its moves take theirs from a flag.
        self.units = {k: x for k, x in choices.units.items() if (k in MOVES) == vocabulary.is_scenario}
        self.notes: list[str] = []
        self.assumed: list[str] = []
        self.kept = {column for name in choices.keep for column in columns_headed(name, table.headers)}
        self.mapped = self._mapped(choices)
        self.found = vocabulary.named(table, self.mapped, self.kept, self.flagged, self.notes)
        self.roles = {column: [field] for field, column in self.found.items()}
        self.styles = np.full(len(table), "", object)
        if not vocabulary.is_scenario:
            self._by_header_words()
            self._by_symbols()
            self._name_underlyings()
        self.wordings = self._wordings()
        self._describe(self._levels())

    def _mapped(self, choices: Choices) -> dict[str, int]:
        """A name that is no field here may belong to the other file, or to a style not yet in play."""
        mapped = {}
        for name, header in choices.columns.items():
            field = LEVEL if name == LEVEL else self.vocabulary.field_called(name)
            if field and (columns := columns_headed(header, self.written.headers)):
                mapped[field] = columns[0]
        return mapped

    def unused(self) -> list[int]:
        return [at for at in range(len(self.written.headers)) if at not in self.roles and at not in self.kept]

    def _take(self, field: str, column: int) -> None:
        self.found[field] = column
        self.roles.setdefault(column, []).append(field)

    def _add(self, field: str, values: Any, origins: Sequence[int]) -> None:
        """Give a field a column that is worked out from others. Messages name the first of those."""
        table, self.found[field] = self.table, len(self.table.headers)
        self.table = dataclasses.replace(
            table,
            headers=(*table.headers, cells.clean(table.headers[origins[0]]).replace("%", "") or field),
            columns=(*table.columns, pd.Series(values)),
            units=table.units and (*table.units[: len(table.headers)], ""),
        )
        for column in origins:
            self.roles[column] = list(dict.fromkeys((*self.roles.get(column, ()), field)))

    def _fail(self, reasons: Any) -> None:
        faults = {int(row): str(reasons[row]) for row in np.flatnonzero(reasons != "")}
        if faults:
            self.table = dataclasses.replace(self.table, faults=faults | self.table.faults)

    def values(self, field: str) -> Floats:
        found = numbers_in(self.table, self.found[field]) if field in self.found else None
        return np.full(len(self.table), np.nan) if found is None else found

    def _by_header_words(self) -> None:
        """A header whose every word fits a field gives it, if the cells fit too and it has no rival."""
        named: dict[str, list[int]] = {}
        for column in self.unused():
            if field := field_named(self.written.label(column)):
                named.setdefault(field, []).append(column)
        for field in sorted(named.keys() - self.found.keys(), key=lambda field: field != "strike"):
            fitting = [column for column in named[field] if self._fits(field, column)]
            if len(fitting) == 1 or (fitting and field in POSITION_COLUMNS):
                self._take(field, min(fitting, key=lambda at: field not in meanings(self.written.label(at))))

    def _fits(self, field: str, column: int) -> bool:
        table, values = self.written, numbers_in(self.written, column)
        texts = [text for text in distinct(table, column)[0] if text]
        if (is_field := self.vocabulary.field_called(field) is not None) and not len(table):
            return True
        if not (texts and is_field):
            return False
        if field == "vol" and suspects.is_implied_vol(table.label(column)) and self._has_model():
            self.notes.append(
                f"column {table.label(column)!r} is the market's vol and not the model's, so it has no "
                f"effect; to price with it, pass --column vol={how_to_name(column, table.headers)}"
            )
            return False
        if field == "spot" and values is not None and "strike" in self.found:
            return are_near(values, self.values("strike"), _FARTHEST_SPOT)
        if field == "dates":
            return all(map(_is_schedule, texts))
        if field in ("maturity", "valuation_date"):
            return field not in self.flagged and any(map(_is_time, texts[:20]))
        if field == "underlying" and values is not None:  # some exchanges number their stocks
            return not (np.nan_to_num(values) % 1).any() and not are_near(values, self.values("strike"))
        return (values is None) == (field in ("underlying", "currency"))

    def _has_model(self) -> bool:
        return any(field in self.flagged or field in self.found for field in ("vol", "jumps"))

    def _by_symbols(self) -> None:
        """Listed options' symbols give what the book's other columns do not."""
        for column in range(len(self.written.headers)):
            if column in self.kept or (terms := listed.terms_in(self.written, column)) is None:
                continue
            if self.found.get("underlying") == column:
                del self.found["underlying"], self.roles[column]
            self.symbols.append(listed.as_wording(self.written, column))
            for field in sorted(terms.keys() - self.found.keys() - self.flagged):
                self._add(field, terms[field], [column])
            return

    def _name_underlyings(self) -> None:
        """With a model for each underlying, the column of their names is the one that holds them."""
        if not self.underlyings.by_name or "underlying" in self.mapped:
            return
        candidates = [*([self.found["underlying"]] if "underlying" in self.found else []), *self.unused()]
        for column in candidates:
            if any(map(self.underlyings.knows, distinct(self.table, column)[0][:1000])):
                if column != (earlier := self.found.get("underlying")):
                    self.roles.pop(earlier, None)  # type: ignore[arg-type]
                    self._take("underlying", column)
                return

    def _wordings(self) -> list[Wording]:
        """The columns that say in words what the trades are."""
        table, known, wordings = self.written, phrases.phrasebook(), []
        for column in dict.fromkeys(
            self.found[field] for field in self._worded_fields() if field in self.found
        ):
            fields = [field for field in SLOTS_OF if self.found.get(field) == column]
            wording = wording_of(table, column, [slot for field in fields for slot in SLOTS_OF[field]])
            if column in self.mapped.values() and (wording is None or wording.share < 0.5):
                prose = worded(table, column, lambda text: phrases.read_prose(text, known))
                wording = prose._replace(texts=[""] * len(prose.texts)) if prose.slots else wording
            wordings += [wording] if wording else []
        for column in () if self.vocabulary.is_scenario else self.unused():
            wording = wording_of(table, column, hinted_slots(table.label(column)))
            if wording and self._adds_to(wordings, wording):
                wordings.append(wording)
        for symbols in self.symbols:
            said = {slot for each in wordings for slot in each.slots}
            said |= {slot for field in self.flagged for slot in SLOTS_OF.get(field, ())}
            wordings.append(listed.without(symbols, said))
        return wordings

    def _worded_fields(self) -> list[str]:
        """Side and average are left alone where they are a contract's field that has a column by its name."""
        declared = self.vocabulary.fields
        fields = ["style", "kind", "knock"] + ["side"] * ("side" not in declared)
        return fields + ["average"] * ("average" in declared and "average" not in self.found)

    def _adds_to(self, others: Sequence[Wording], wording: Wording) -> bool:
        header, said = self.written.label(wording.column), {slot for each in others for slot in each.slots}
        if not wording.slots - (said & {"kind", "side"}):
            return False
        kinds = (each.fact("kind") for each in others if {"kind"} <= each.slots & wording.slots)
        if wording.is_coded and any((own != wording.fact("kind")).any() for own in kinds):
            return False  # CA and PA are not a call and a put here
        if wording.slots == {"kind"} and "kind" not in self.flagged and wording.share > 0.9:
            return is_description(wording, header) or any(
                each.facts.get("kind") == "put" for each in wording.said
            )
        if wording.slots <= {"knock", "direction"} and not (
            "knock" in hinted_slots(header) or self._may_have_levels()
        ):
            return False
        return is_description(wording, header)

    def _may_have_levels(self) -> bool:
        headers = (meanings(self.written.label(column)) for column in self.unused())
        return not self.found.keys().isdisjoint((*_SIDES, LEVEL)) or any(
            says & {"barrier", "level"} for says in headers
        )

    def _level(self, column: int, **facts: str) -> Level:
        values, bad, percent = self.written.numbers(column)
        values = np.where((values == 0) | (values == np.inf), np.nan, values)
        unit = LEVEL in self.units and units.parse_unit(LEVEL, self.units[LEVEL], units.AMOUNTS)
        if unit == "percent":
            values, percent = np.where(percent, values, values / 100) * self.spots, np.zeros_like(percent)
        elif not unit and (doubt := units.doubt_about_strikes(values, self.spots)):
            raise InputError(units.explained(self.written, {LEVEL: (column, doubt)}))
        reason = f"{self.written.label(column)}: the level is not an amount of currency"
        self._fail(np.where(bad | percent, reason, ""))
        return Level(column, values, facts)

    def _levels(self) -> list[Level]:
        """Barrier levels besides lower and upper, if the header or the row says what they do."""
        if LEVEL in self.found:
            return [self._level(self.found.pop(LEVEL))]
        if self.vocabulary.is_scenario:
            return []
        free = [at for at in self.unused() if all(at != wording.column for wording in self.wordings)]
        is_typed = np.zeros(len(self.written), bool)
        for wording in self.wordings:
            is_typed |= (wording.fact("knock") != "") | (wording.fact("direction") != "")
            is_typed |= np.isin(wording.fact("product"), phrases.WITH_LEVELS)
        is_said = is_typed.any() or "knock" in self.flagged
        found = {at: facts for at, facts in headed_levels(self.written, free).items() if facts or is_said}
        if not found and self.found.keys().isdisjoint(_SIDES):
            found = level_beside(self.written, free, is_typed, self.values("strike"))
        return [self._level(column, **facts) for column, facts in found.items()]

    def _describe(self, levels: list[Level]) -> None:
        """Put what the words and the levels say together, as columns in the fields' own words."""
        named = []
        for field, side in _SIDES.items():
            if field in self.found:
                column, values = self.found[field], self.values(field)
                own = Level(
                    column, np.where((values > 0) & (values < np.inf), values, np.nan), {"direction": side}
                )
                named.append(self._level(column, direction=side) if levels else own)
        owners = {field: self.found[field] for field in self._worded_fields() if field in self.found}
        description = Description(
            self.written,
            self.wordings,
            owners,
            [*named, *levels],
            self.values("strike") > 0,
            "knock" not in self.flagged and LEVEL not in self.mapped,
            self.underlyings.has_product_style,
        )
        terms = description.terms()
        self._fail(terms["fault"].to_numpy())
        self.styles = terms["style"].to_numpy(object, copy=True)
        for level in description.levels:
            self.styles[~np.isnan(level.values) & (self.styles == "")] = phrases.BARRIER
        for field in self._worded_fields():
            origins = [each.column for each in self.wordings if each.slots & {*SLOTS_OF[field]}]
            if field in owners and not any(each.column == owners[field] for each in self.wordings):
                continue
            origins += [level.column for level in levels if field in level.facts]
            if origins := [*([owners[field]] if field in owners else []), *origins]:
                self._add(field, terms[field].array, origins)
        for wording in self.wordings:
            if wording.column not in self.roles and wording.slots:
                self.roles[wording.column] = sorted(wording.slots)
        if levels:
            sides, by_spot, in_doubt = lower_and_upper(
                description.levels, terms["direction"].to_numpy(object), self.spots
            )
            self._fail(np.where(in_doubt, "nothing shows which barrier is the lower and which the upper", ""))
            for field, values in sides.items():
                self._add(field, values, [level.column for level in levels])
            self.roles |= {level.column: ["barrier level"] for level in levels}
            self.assumed += ["a barrier is up or down as it lies from the spot"] * bool(by_spot.any())

    @functools.cached_property
    def names(self) -> tuple[list[str], Any]:
        """The underlyings, and each row's index among them."""
        if "underlying" not in self.found:
            return [""], np.zeros(len(self.table), np.intp)
        return distinct(self.table, self.found["underlying"])

    @functools.cached_property
    def spots(self) -> Floats:
        """Each row's spot before any scenario."""
        own, (names, index) = self.values("spot"), self.names
        return np.where(np.isnan(own), np.array([*map(self.underlyings.spot, names)])[index], own)

    def refuse_suspects(self) -> None:
        """Stop if a column that would have no effect looks like a term."""
        table, like = self.written, dict[int, str | None]()
        if self.vocabulary.is_scenario:
            for column in self.unused():
                if self.vocabulary.is_label(table.headers[column]):
                    continue
                if looks_numeric(table.text(column)).any():
                    like[column] = suspects.moved_by(table.label(column), self.found)
                    self.notes.append(
                        f"column {table.label(column)!r} is not a field, and has no effect on prices"
                    )
        else:
            usual = fields_by_name(styles_in_play([])).keys() | {"cash"}
            wanted = sorted(self.vocabulary.fields.keys() - usual - self.found.keys() - self.flagged)
            suspicion = suspects.Suspicion(
                table, self.found, self.flagged, self.values("strike"), self.names[1], self.styles, wanted
            )
            # What spills past the header is the fault of its own row.
            spilled = [at for at in self.unused() if table.faults and not table.headers[at]]
            like = {at: suspicion.term_like(at) for at in self.unused() if at not in spilled}
        if odd := {column: field for column, field in like.items() if field}:
            raise InputError(suspects.refusal(table, odd))


def _is_schedule(text: str) -> bool:
    word = phrases.schedule_word(text)
    try:
        return word.lower() in (*phrases.FREQUENCIES, "continuous") or bool(notation.parse_dates(word))
    except InputError:
        return False


def _is_time(text: str) -> bool:
    is_number = looks_numeric(pa.array([text]))[0]
    return bool(is_number or dates.tenor_years(text) or dates.parse_date(text, dayfirst=True))
