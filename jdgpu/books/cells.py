"""Reading the cells of a book or a scenario file into a layer."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jdgpu.books import composites, notation, phrases, units
from jdgpu.books.columns import Columns
from jdgpu.books.fields import Field, Style, parse_style
from jdgpu.books.headers import MOVES
from jdgpu.books.layers import BAD, CODED, FORMS, NOTHING, Codebook, Floats, Layer
from jdgpu.books.notation import Spec, parameters
from jdgpu.books.terms import GREEKS, key_of
from jdgpu.books.wording import text_of
from jdgpu.core.errors import InputError
from jdgpu.core.records import Record
from jdgpu.models.market import Market
from jdgpu.models.volatility import Volatility
from jdgpu.quotes.titles import title_date
from jdgpu.tables import cells, dates

Mask = NDArray[np.bool_]
Complaints = NDArray[np.object_] | None

_MOST_YEARS = 1_000
"""A larger maturity is a date written as a number, or a mistake."""
_AS_OF = re.compile(r"as[ _-]?(of|at)|valu|pricing|\bcob\b|\beod\b|clos|business|position|\bdate\b", re.I)
_WHOLE_PERIOD = 0.1
"""A life within this share of a period of a whole number of them has equally spaced dates."""


class Reader:
    """Reads one table's columns. It adds to their `notes` and `assumed`."""

    def __init__(self, columns: Columns, codebook: Codebook, today: datetime.date | None) -> None:
        self.columns, self.table, self.codebook, self.today = columns, columns.table, codebook, today
        self.layer, self.notes = Layer(faults=self.table.faults), columns.notes
        self.sources, self.families = columns.found, columns.vocabulary.families
        self._unitless: dict[str, Floats] = {}
        self._has_percentages = False

    def styles(self) -> list[Style | None]:
        """The styles that the rows name, with None if some row names none."""
        return (
            list(dict.fromkeys(self._parse("style", parse_style)[0])) if "style" in self.sources else [None]
        )

    def read(self) -> Layer:
        vocabulary, flagged = self.columns.vocabulary, self.columns.flagged
        is_scenario = vocabulary.is_scenario
        self._parameters(key_of)
        self._parameters(
            lambda family, name: "" if issubclass(family, Volatility) else f"jumps.{name.lower()}"
        )
        for name in sorted(self.sources, key=lambda name: name != "maturity"):  # a frequency needs it
            if name in vocabulary.fields:
                for field in {field.key: field for field in vocabulary.fields[name]}.values():
                    self._contract_field(field)
            elif name in CODED:
                self._coded(name)
            elif name in FORMS:
                self._number_or_model(name)
            elif name in ("spot", *MOVES):
                self._amount(name)
        self._bare_parameters(flagged, is_scenario)
        self._infer_models(is_scenario)
        self._judge_units()
        return self.layer

    def _parse(
        self, field: str, parse: Callable[[str], Any], rows: Mask | None = None, words: Collection[str] = ()
    ) -> tuple[list[Any], NDArray[np.intp], Floats, Complaints]:
        """Parse each distinct cell among `rows` once. One that is among `words` is never a blank.

        Returns the results, each row's index into them, a mark for each result (0, NaN if it is blank or
        BAD), and each row's complaint.
        """
        column = self.sources[field]
        text = text_of(self.table, column)
        encoded = (text if rows is None else pc.if_else(rows, text, "")).dictionary_encode()
        distinct, index = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        results: list[Any] = [None] * len(distinct)
        marks, reasons = np.full(len(distinct), np.nan), np.full(len(distinct), None)
        for at, cell in enumerate(distinct):
            if cell.lower() in words or (cell and cell.lower() not in cells.PLACEHOLDERS):
                try:
                    results[at], marks[at] = parse(cell), 0.0
                except InputError as error:
                    reason = str(error).removeprefix(f"{field}: ")
                    marks[at], reasons[at] = BAD, f"{self.table.label(column)}: {reason}"
        return results, index, marks, reasons[index] if (marks == BAD).any() else None

    def _decimal(self) -> str:
        return self.table.decimal_mark(pa.array([], pa.large_string()))

    def _contract_field(self, field: Field) -> None:
        if field.form == "years":
            self.layer.fill(field.key, *self._years(field.name))
        elif field.is_number:
            values, complaints = self._numbers(field.name, field.form == "currency")
            is_read = np.equal(complaints, None)  # type: ignore[call-overload]
            is_none = is_read & np.isin(values, field.none_as)
            self.layer.fill(field.key, np.where(is_none, np.nan, values), complaints)
        elif field.form == "schedule":
            self._schedule(field)
        else:
            decimal = self._decimal()
            parsed = self._parse(field.name, lambda text: field.parse(text, decimal), words=field.choices)
            self._store(field.key, *parsed)

    def _schedule(self, field: Field) -> None:
        """A frequency, such as monthly, counts back from the row's maturity."""
        decimal = self._decimal()

        def parse(text: str) -> Any:
            word = phrases.schedule_word(text)
            return word if word in phrases.FREQUENCIES else field.parse(word, decimal)

        results, index, marks, complaints = self._parse(field.name, parse)
        maturities = self.layer.values.get("maturity", np.full(len(self.table), np.nan))
        index = index.copy()
        for at, word in [(at, word) for at, word in enumerate(results) if isinstance(word, str)]:
            rows, per_year = np.flatnonzero(index == at), phrases.FREQUENCIES[word]
            own, lives = pd.factorize(maturities[rows], use_na_sentinel=False)
            index[rows] = len(results) + own
            results += [_dates_back_from(life, per_year) for life in lives]
            marks = np.append(marks, [0.0 if each else BAD for each in results[len(marks) :]])
            if len(lost := rows[marks[index[rows]] == BAD]):
                complaints = np.full(len(self.table), None) if complaints is None else complaints
                complaints[lost] = f"{field.name}: {word} needs a maturity in the row"
            self.columns.assumed.append(f"{word} is {per_year} dates a year")
        self._store(field.key, results, index, marks, complaints)

    def _coded(self, field: str) -> None:
        decimal = self._decimal()

        def parse(text: str) -> Any:
            if field == "jumps":
                return composites.parse_jumps(text, decimal)
            if field == "dividends":
                is_zero = not text.strip("0.,")
                return () if is_zero else Market(1.0, dividends=notation.parse_pairs(text, decimal)).dividends
            return parse_style(text)

        self._store(field, *self._parse(field, parse, words=["none"] if field == "jumps" else []))

    def _store(
        self, key: str, results: list[Any], index: NDArray[np.intp], marks: Floats, complaints: Complaints
    ) -> None:
        """Keep the code of each result, and the parameters of those that are a `Spec`."""
        codes, numbers = marks.copy(), dict[str, Floats]()
        for at in np.flatnonzero(marks == 0):
            result = results[at]
            codes[at] = self.codebook.code(result.family if isinstance(result, Spec) else result)
            for name, values in result.values.items() if isinstance(result, Spec) else ():
                if (own := key_of(result.family, name)) not in numbers:
                    numbers[own] = np.full(len(marks), np.nan)
                numbers[own][at] = values[0] if len(values) == 1 and np.isfinite(values[0]) else BAD
        self.layer.fill(key, codes[index], complaints)
        for own, each in numbers.items():
            self.layer.fill(own, each[index])

    def _unit(self, field: str, allowed: Collection[str], in_header: bool = True) -> str | None:
        if field in self.columns.units:
            return units.parse_unit(field, self.columns.units[field], allowed)
        return units.stated_in(self.table.label(self.sources[field]), field, allowed) if in_header else None

    def _fractions(self, field: str) -> tuple[Floats, Mask, Mask]:
        """As `Table.numbers`, in the column's unit."""
        values, bad, percent = self.table.numbers(self.sources[field])
        if (unit := self._unit(field, units.FRACTIONS)) is None:
            self._unitless[field] = np.where(percent, np.nan, values)
        self._has_percentages |= field in FORMS and (unit == "percent" or bool(percent.any()))
        values = np.where(percent, values, values / units.FRACTIONS[unit or "decimal"])
        return values, bad, percent | (unit == "percent")

    def _amounts(self, field: str) -> tuple[Floats, Mask]:
        values, bad, percent = self.table.numbers(self.sources[field])
        unit = self._unit(field, units.AMOUNTS[field == "spot" :], in_header=False)
        if unit == "percent":
            return np.where(percent, values, values / 100) * self.columns.spots, bad
        if field == "strike" and unit is None and not self.columns.vocabulary.is_scenario:
            self._unitless[field] = np.where(percent, np.nan, values)
        return values, bad | percent

    def _numbers(self, field: str, is_currency: bool = False) -> tuple[Floats, Complaints]:
        values, bad = self._amounts(field) if is_currency else self._fractions(field)[:2]

        def refuse(text: str) -> None:
            raise InputError(f"{text!r:.80} is not {'an amount of currency' if is_currency else 'a number'}")

        complaints = self._parse(field, refuse, bad)[3] if bad.any() else None
        return np.where(bad, BAD, values), complaints

    def _amount(self, field: str) -> None:
        values, complaints = self._numbers(field, field == "spot")
        if field == "spot_shift" and (percent := self._fractions(field)[2]).any():
            self.layer.fill("spot_factor", np.where(percent, 1 + values, np.nan))
            values = np.where(percent, np.nan, values)
        self.layer.fill(field, values, complaints)

    def _number_or_model(self, field: str) -> None:
        values, bad, _ = self._fractions(field)
        self.layer.fill(field, values)
        self.layer.fill(FORMS[field], np.where(np.isnan(values), np.nan, NOTHING))

        def parse(text: str) -> Any:
            if field == "vol":
                return composites.parse_vol(text, self._decimal())
            if ":" not in text:
                raise InputError(f"{text!r:.80} is not a number")
            return notation.parse_curve(text)

        if bad.any():
            self._store(FORMS[field], *self._parse(field, parse, bad))

    def _years(self, field: str) -> tuple[Floats, Complaints]:
        """Years, a tenor, or a date, counted as actual days over 365."""
        column, unit = self.sources[field], self._unit(field, units.TIMES)
        values, bad, _ = self.table.numbers(column)
        years = values / units.TIMES[unit or "years"]
        others = bad | (years > _MOST_YEARS)
        if unit is None:
            self._unitless[field] = np.where(others, np.nan, years)
        if not others.any():
            return years, None

        def parse(text: str) -> Any:
            if (tenor := dates.tenor_years(text)) is not None:
                return tenor
            raise InputError(f"{text!r:.80} is not a number of years, a tenor or a date")

        tenors, index, marks, complaints = self._parse(field, parse, others)
        years = np.where(others, (np.array([tenor or 0.0 for tenor in tenors]) + marks)[index], years)
        if complaints is not None:
            rows = np.flatnonzero(years == BAD)
            days = self.table.take(rows).dates(column).values
            rows, days = rows[~np.isnat(days)], days[~np.isnat(days)]
            spans = (days - self._valuation_days()[rows]) / np.timedelta64(dates.DAYS_PER_YEAR, "D")
            needs_today = f"{field} is a date, so the valuation date is needed: pass date= (--date)"
            if len(rows) and np.isnan(spans).all() and not np.isfinite(years).any():
                raise InputError(needs_today)
            years[rows] = np.where(np.isnan(spans), BAD, spans)
            complaints[rows] = np.where(np.isnan(spans), needs_today, None)  # type: ignore[call-overload]
        return years, complaints

    def _valuation_days(self) -> NDArray[np.datetime64]:
        title = " ".join(cell for row in self.table.title for cell in row)
        if self.today is None and "valuation_date" not in self.sources and _AS_OF.search(title):
            self.today = title_date(self.table)
            self.columns.assumed += [f"the valuation date is the title's, {self.today}"] * bool(self.today)
        days = np.full(len(self.table), np.datetime64(self.today or "NaT", "D"))
        if "valuation_date" not in self.sources:
            return days
        own = self.table.dates(self.sources["valuation_date"])
        return np.where(np.isnat(own.values) & ~own.bad, days, own.values)

    def _parameters(self, field_of: Callable[[type[Record], str], str]) -> None:
        for family in self.families:
            for name in parameters(family):
                if (field := field_of(family, name)) in self.sources:
                    self.layer.fill(key_of(family, name), *self._numbers(field))

    def _bare_parameters(self, flagged: Collection[str], is_scenario: bool) -> None:
        """Read columns such as `alpha`. One that may be a Greek of the user's is only a last resort."""
        headers = {cells.header_key(header) for header in self.table.headers}
        has_greeks = not {"gamma", "vega"}.isdisjoint(headers)
        read: dict[str, tuple[Floats, Complaints]] = {}
        for family in self.families:
            fields = {name: f"?.{name.lower()}" for name in parameters(family)}
            present = {name: field for name, field in fields.items() if field in self.sources}
            is_among_parameters = any(name not in GREEKS for name in present)
            for name, field in present.items():
                key = key_of(family, name)
                if field not in read:
                    read[field] = self._perhaps_numbers(field)
                values, complaints = read[field]
                self.layer.unclaimed[key] = self.table.label(self.sources[field])
                is_certain = is_among_parameters and (not has_greeks or f"{name}jdgpu" in headers)
                if name in GREEKS and not (is_scenario or is_certain or field in self.columns.mapped):
                    self.layer.guesses[key] = values
                    continue
                self.layer.fill(key, values, complaints)
                if key in flagged and len(present) < len(fields) and not is_scenario:
                    self.notes.append(
                        f"column {self.layer.unclaimed[key]!r} replaces {family.__name__}'s {name}"
                    )

    def _perhaps_numbers(self, field: str) -> tuple[Floats, Complaints]:
        """A column that may be the user's own must not stop the book from being read."""
        try:
            return self._numbers(field)
        except InputError as error:
            return np.full(len(self.table), BAD), np.full(len(self.table), str(error), object)

    def _filled(self, family: type[Record], names: Sequence[str]) -> Mask:
        filled = np.ones(len(self.table), bool)
        for key in (key_of(family, name) for name in names):
            filled &= np.isfinite(self.layer.values.get(key, self.layer.guesses.get(key, np.nan)))
        return filled

    def _infer_models(self, is_scenario: bool) -> None:
        """Parameters with no model named beside them must not be passed over in silence."""
        layer, laws = self.layer, np.full(len(self.table), np.nan)
        for law in sorted(self.families, key=lambda family: -len(parameters(family))):
            if not issubclass(law, Volatility) and (filled := self._filled(law, parameters(law))).any():
                laws[filled & np.isnan(laws)] = self.codebook.code(law)
                layer.guesses["jumps"] = laws
        for family in self.families:
            if issubclass(family, Volatility):
                self._infer_vol(family, is_scenario)

    def _infer_vol(self, family: type[Record], is_scenario: bool) -> None:
        layer, names = self.layer, parameters(family)
        if (is_chosen := self._filled(family, names if is_scenario else names[:1])).any():
            form = layer.values.get(FORMS["vol"], np.nan)
            clash = is_chosen & (layer.values.get("vol", np.nan) > 0)
            form = np.where(is_chosen & (form != BAD), self.codebook.code(family), form)
            layer.values[FORMS["vol"]] = np.where(clash, BAD, form)
            reason = f"the row has both a vol and {family.__name__}'s {names[0]}; leave one blank"
            layer.complaints[FORMS["vol"]] = np.where(clash, reason, layer.complaints.get(FORMS["vol"]))  # type: ignore[arg-type]

    def _doubts(self, beside_percentages: bool) -> dict[str, tuple[int, units.Doubt]]:
        found = {
            field: units.doubt_about_strikes(values, self.columns.spots)
            if field == "strike"
            else units.doubt_about(field, values, beside_percentages)
            for field, values in self._unitless.items()
        }
        return {field: (self.sources[field], doubt) for field, doubt in found.items() if doubt}

    def _judge_units(self) -> None:
        for values in self._unitless.values():
            values[list(self.columns.written.faults)] = np.nan  # their cells are in the wrong columns
        doubts = self._doubts(self._has_percentages)
        if any(doubt.is_implausible for field, (_, doubt) in doubts.items() if field in FORMS):
            doubts = self._doubts(beside_percentages=True)
        has_flag = not self.columns.vocabulary.is_scenario or doubts.keys() <= {*MOVES}
        if wrong := {field: each for field, each in doubts.items() if each[1].is_implausible}:
            raise InputError(units.explained(self.table, wrong, has_flag))
        self.notes += [units.explained(self.table, doubts, has_flag)] if doubts else []


def _dates_back_from(maturity: float, per_year: int) -> Any:
    if not 0 <= maturity <= _MOST_YEARS:
        return None
    periods = maturity * per_year
    if per_year > phrases.FREQUENCIES["monthly"] or abs(periods - round(periods)) < _WHOLE_PERIOD:
        return max(round(periods), 1)
    return tuple((maturity - np.arange(int(periods), -1, -1) / per_year).tolist())
