"""The terms of each row, from a scenario, the book and the defaults, and the reason if it has none."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jdgpu.books.fields import DEFAULT_STYLE, Field, Style, fields_of, implied_styles, name_of
from jdgpu.books.layers import BAD, FORMS, NOTHING, Codebook, Floats, Layer
from jdgpu.books.notation import parameters
from jdgpu.books.terms import GREEKS, SCHEDULE, VOL_MOVES, Terms, families_in, field_names, key_of
from jdgpu.core.errors import InputError
from jdgpu.core.records import Record
from jdgpu.models.dividends import tabulated
from jdgpu.models.market import Curve, Market
from jdgpu.models.model import Model

Indices = NDArray[np.intp]

_STRUCTURE = ("dividends", "jumps", *FORMS.values())


@dataclasses.dataclass
class Group:
    """Valid rows that differ only in their `numbers`, where a `kind` is 1 for a call and 0 for a put."""

    positions: Indices
    structure: Terms
    numbers: dict[str, Floats]


def runs(keys: Sequence[Floats], count: int) -> tuple[Indices, Indices]:
    """Sort rows by the keys, the first foremost; return the order, and where each run of equals starts."""
    keys = [key for key in keys if (key != key[:1]).any()]
    order = np.lexsort(keys[::-1]) if keys else np.arange(count)
    is_first = np.arange(count) == 0
    for key in keys:
        is_first[1:] |= np.diff(key[order]) != 0
    return order, np.flatnonzero(is_first)


class Rows:
    """Some rows of the output. `tables` are the layers, the foremost first, with each row's place in them.

    `defaults` is such a pair too. `reasons` holds None for a row that can be priced; it is complete once
    `groups` is exhausted, as are `notes`, which are doubts, and `assumed`, which are routine.
    """

    def __init__(
        self, tables: Sequence[tuple[Layer, Indices]], defaults: tuple[Layer, Indices], codebook: Codebook
    ) -> None:
        self.tables, (self.defaults, self._names), self.codebook = tables, defaults, codebook
        self.assumed: dict[str, None] = {}
        self.guessed: set[str] = set()
        self.count = len(tables[0][1])
        self.reasons = np.full(self.count, None)
        self.notes: dict[str, None] = {}
        self.families: set[type[Record]] = set()
        self._valid, self._all = np.ones(self.count, bool), np.arange(self.count)
        for layer, places in (defaults, *tables):
            for row in np.flatnonzero(np.isin(places, list(layer.faults))):
                self._valid[row], self.reasons[row] = False, layer.faults[places[row]]

    def _written(self, key: str, rows: Indices) -> Floats:
        values = np.full(len(rows), np.nan)
        for layer, places in self.tables:
            if key in layer.values:
                values = np.where(np.isnan(values), layer.values[key][places[rows]], values)
        return values

    def _has_column(self, key: str) -> bool:
        return any(key in layer.values for layer, _ in self.tables)

    def _is_given(self, key: str) -> bool:
        return self._has_column(key) or key in self.defaults.values

    def _field(self, key: str, rows: Indices, blank_is_none: bool = False) -> Floats:
        values = self._written(key, rows)
        if key in self.defaults.values and not (blank_is_none and self._has_column(key)):
            values = np.where(np.isnan(values), self.defaults.values[key][self._names[rows]], values)
        for layer, places in self.tables:
            if key in layer.guesses:
                guesses = layer.guesses[key][places[rows]]
                self._note_guess(layer, key, guesses, np.isnan(values))
                values = np.where(np.isnan(values), guesses, values)
        return values

    def _note_guess(self, layer: Layer, key: str, guesses: Floats, is_needed: NDArray[np.bool_]) -> None:
        if (is_needed & ~np.isnan(guesses)).any():
            self.guessed.add(key)
        if key == "jumps":
            for code in np.unique(guesses[is_needed & ~np.isnan(guesses)]):
                law = self.codebook.value(code)
                note = f"columns {', '.join(parameters(law))} are read as {law.__name__} jumps"
                self.notes[f"{note}; name the law, or none, in a jumps column or with --jumps"] = None
        elif (~is_needed & ~np.isnan(guesses)).any():
            owner, name = key.split(".")
            note = f"column {layer.unclaimed[key]!r} is taken to be your own, not {owner}'s parameter"
            self.notes[f"{note}; for that, name it {owner.lower()}_{name}"] = None

    def _reject(self, rows: Indices, wrong: Any, reason: str | Callable[[int], str]) -> None:
        """Give each of the `wrong` rows its first reason. A function gets the row's place in `rows`."""
        places = np.flatnonzero(wrong & self._valid[rows])
        self.reasons[rows[places]] = reason if isinstance(reason, str) else list(map(reason, places.tolist()))
        self._valid[rows[places]] = False

    def _reject_unread(self, key: str, rows: Indices, values: Floats) -> None:
        def complaint(at: int) -> str:
            found = (
                layer.complaints[key][own[rows[at]]] for layer, own in self.tables if key in layer.complaints
            )
            return next(filter(None, found), f"{key.split()[0]} must be one finite number")

        self._reject(rows, values == BAD, complaint)

    def _styles(self) -> Floats:
        """The code of each row's style: the one named, or one that its fields imply, or the default."""
        rows, code, implied = self._all, self.codebook.code, implied_styles()
        codes = self._field("style", rows)
        self._reject_unread("style", rows, codes)
        for style, fields in implied.items():
            for field in fields:
                is_set = ~np.isnan(self._field(field.key, rows, field.blank_is_none))
                codes[np.isnan(codes) & is_set] = code(style)
        unstyled = np.flatnonzero(np.isnan(codes))
        codes[unstyled] = code(DEFAULT_STYLE)
        if self._valid[unstyled].any():
            where = " where no style is given" * self._has_column("style")
            self.assumed[DEFAULT_STYLE.__name__ + where] = None
        for field in (field for style in implied for field in fields_of(style).values()):
            if field.form == "schedule":
                is_set = self._written(field.key, unstyled) > NOTHING
                self._reject(unstyled, is_set, f"{field.name} is set, but the style is blank")
        return codes

    def _reject_other_styles_fields(self, style: Style, rows: Indices) -> None:
        for other, fields in implied_styles().items():
            for field in fields:
                if field.name not in fields_of(style):
                    written = self._written(field.key, rows)
                    self._reject_unread(field.key, rows, written)
                    reason = f"{field.name} is set, but the style is not {name_of(other)}"
                    self._reject(rows, ~np.isnan(written), reason)

    def _setting(self, field: Field, rows: Indices) -> Floats:
        """The codes of a contract's field that is not a number."""
        codes = self._field(field.key, rows, field.blank_is_none)
        self._reject_unread(field.key, rows, codes)
        if field.name == "kind" and not field.has_default:
            if self._is_given(field.key):
                self._reject(rows, np.isnan(codes), "kind is blank")
            else:
                self.notes["there is no kind column, so every row is priced as a call"] = None
        if (is_blank := np.isnan(codes)).any():
            codes[is_blank] = self.codebook.code(field.given(field.default))
            if field.name != "kind" and not field.is_required and self._valid[rows[is_blank]].any():
                default = "continuous" if field.form == "schedule" and not field.default else field.default
                self.assumed[f"{field.owner.lower()} {field.name} {default}"] = None
        if not field.may_be_none:
            self._reject(rows, codes == NOTHING, f"a {field.owner.lower()} needs {field.name}")
        return codes

    def _structures(self, style: Style, rows: Indices) -> dict[str, Floats]:
        """The codes of all that is not a number. For a number that may be None, whether it is there."""
        codes = {key: self._field(key, rows) for key in (*_STRUCTURE, *self.defaults.unchanging)}
        for key in _STRUCTURE:
            self._reject_unread(key, rows, codes[key])
        for name, field in fields_of(style).items():
            if not field.is_number:
                codes[name] = self._setting(field, rows)
            elif field.blank_is_none:
                codes[name] = 1.0 - np.isnan(self._field(field.key, rows, blank_is_none=True))
            if field.blank_is_none and not (field.has_default or self._is_given(field.key)):
                self.notes[f"there is no {name} column, so each {name_of(style)} has {name} = None"] = None
        self._reject_other_styles_fields(style, rows)
        has_model = (codes["jumps"] > 0) | ~np.isnan(codes[FORMS["vol"]])
        self._reject(rows, ~has_model, "the row has no model: it needs a vol, jumps or both")
        return {key: np.nan_to_num(values, nan=NOTHING, posinf=NOTHING) for key, values in codes.items()}

    def groups(self) -> Iterator[Group]:
        """Check every row, and yield the valid ones."""
        codes = self._styles()
        for code in np.unique(codes[self._valid]):
            yield from self._groups_of(self.codebook.value(code), np.flatnonzero(codes == code))

    def _groups_of(self, style: Style, own: Indices) -> Iterator[Group]:
        codes = self._structures(style, own)
        kinds = codes.pop("kind", None)
        valid = np.flatnonzero(self._valid[own])
        # A moved curve is another curve, so rows share one only if they move it alike.
        moves = [
            move * (codes[FORMS[key]][valid] > 0)
            for key in ("rate", "dividend_yield")
            if self._is_moved(key) and codes[FORMS[key]].any()
            for move in self._move(key, own[valid])
        ]
        keys = [values[valid] for key, values in codes.items() if key != "dividends"]
        order, starts = runs([*keys, self._lengths(codes["dividends"][valid]), *moves], len(valid))
        for places in np.split(valid[order], starts)[1:]:
            # Neighbours with one schedule keep in step, and so skip the same stretches.
            places = places[np.argsort(codes["dividends"][places], kind="stable")]
            rows = own[places]
            group = self._group(style, rows, {key: values[places[0]] for key, values in codes.items()})
            self._tabulate_dividends(group, codes["dividends"][places])
            if kinds is not None:
                group.numbers["kind"] = (kinds[places] == self.codebook.code("call")).astype(float)
            if (keep := self._valid[rows]).any():
                yield Group(rows[keep], group.structure, {k: v[keep] for k, v in group.numbers.items()})

    def _lengths(self, schedules: Floats) -> Floats:
        """The order of magnitude of each row's count of dividends. A table is as long as its longest."""
        codes, places = np.unique(schedules, return_inverse=True)
        return np.ceil(np.log2([1 + len(self.codebook.value(code) or ()) for code in codes]) / 4)[places]

    def _tabulate_dividends(self, group: Group, schedules: Floats) -> None:
        codes, places = np.unique(schedules, return_inverse=True)
        if len(codes) > 1:
            group.structure["dividends"] = tabulated([self.codebook.value(code) or () for code in codes])
            group.numbers[SCHEDULE] = places.astype(float)

    def _group(self, style: Style, rows: Indices, codes: dict[str, float]) -> Group:
        value = self.codebook.value
        keys = ("dividends", "jumps", *FORMS, *self.defaults.unchanging)
        structure = {key: given for key in keys if (given := value(codes[FORMS.get(key, key)])) is not None}
        group, families = Group(rows, structure | {"style": style}, {}), families_in(structure)
        self._check_contract(style, group, codes)
        for family in (Market, Model, *families):
            self.families.add(family)
            self._check(family, group)
        if len(families) > 1:
            self._reject_shared_columns(families[0], families[1], group)
        for key in FORMS:
            if key in structure:
                self._move_whole(key, group)
        return group

    def _gather(self, key: str, rows: Indices, default: Any, missing: str) -> Floats:
        values = self._field(key, rows)
        self._reject_unread(key, rows, values)
        if isinstance(default, int | float) and (is_blank := np.isnan(values)).any():
            values[is_blank] = default
            self.assumed[f"{key.split()[0]} {default:g}" + " where blank" * self._has_column(key)] = None
        self._reject(rows, np.isnan(values), missing)
        return values

    def _check_contract(self, style: Style, group: Group, codes: dict[str, float]) -> None:
        rows, numbers, settings = group.positions, dict[str, Floats](), dict[str, Any]()
        for name, field in fields_of(style).items():
            if field.is_number and codes.get(name, 1):
                numbers[name] = self._gather(field.key, rows, field.default, f"{name} is blank")
            elif name in codes:
                settings[name] = self.codebook.value(codes[name])
        group.structure |= settings
        group.numbers |= numbers
        try:  # with no members, it can object only to what the rows share
            kind = {"kind": "call"} if "kind" in fields_of(style) else {}
            empty = style(**kind, **settings, **dict.fromkeys(numbers, np.zeros(0)))
        except InputError as error:
            return self._reject(rows, True, str(error))
        self._hold_to_ranges(empty._with(**numbers), numbers, rows)

    def _check(self, family: type[Record], group: Group) -> None:
        """Gather the numbers of the market or of a part of the model, and check them."""
        rows, numbers = group.positions, dict[str, Floats]()
        for field in dataclasses.fields(family):  # type: ignore[arg-type]
            name, key = field.name, key_of(family, field.name)
            if name not in parameters(family) or key in group.structure:
                continue
            # A gap in a column of rates is missing data; a gap among yields means none.
            default = None if key == "rate" and self._has_column(key) else field.default
            missing = f"{name} is blank" if key == name else f"{family.__name__} needs {name}"
            values = self._gather(key, rows, default, missing)
            numbers[name] = group.numbers[key] = self._moved(key, rows, values)
        self._hold_to_ranges(_unchecked(family, group), numbers, rows)

    def _hold_to_ranges(self, record: Record, numbers: dict[str, Floats], rows: Indices) -> None:
        with np.errstate(all="ignore"):
            intervals = ((name, record._intervals[name]) for name in numbers)
            ranges = [(name, each.contains(numbers[name]), str(each)) for name, each in intervals]
            for name, holds, allowed in (*ranges, *record.conditions(np)):

                def reason(at: int, name: str = name, allowed: str = allowed) -> str:
                    return f"{type(record).__name__}: {name} = {numbers[name][at]:.10g} must be {allowed}"

                if name in numbers:
                    self._reject(rows, np.logical_not(holds), reason)

    def _is_moved(self, key: str) -> bool:
        return self._has_column(f"{key}_factor") or self._has_column(f"{key}_shift")

    def _move(self, key: str, rows: Indices) -> tuple[Floats, Floats]:
        """The factor and the shift that the scenarios apply to a field."""
        factor, shift = (self._written(f"{key}_{how}", rows) for how in ("factor", "shift"))
        self._reject_unread(f"{key}_factor", rows, factor)
        self._reject_unread(f"{key}_shift", rows, shift)
        return np.where(np.isfinite(factor), factor, 1.0), np.where(np.isfinite(shift), shift, 0.0)

    def _moved(self, key: str, rows: Indices, values: Floats) -> Floats:
        if not self._is_moved(key):
            return values
        factor, shift = self._move(key, rows)
        with np.errstate(all="ignore"):
            return values * factor + shift

    def _move_whole(self, key: str, group: Group) -> None:
        """Move a curve's zero rates, a vol's pieces, or the root of today's variance as its vega does."""
        rows, whole = group.positions, group.structure[key]
        factor, shift = self._move(key, rows)
        if not (moved := (factor != 1) | (shift != 0)).any():
            return
        if isinstance(whole, Curve):
            group.structure[key] = whole._with(zero_rates=whole.zero_rates * factor[0] + shift[0])
        elif isinstance(whole, type):
            record, names = _unchecked(whole, group), parameters(whole)
            with np.errstate(all="ignore"):
                vol = np.sqrt(record.initial)
                change = vol * (factor - 1) + shift
                reason = f"the scenario moves {whole.__name__}'s sqrt({names[0]}) below 0"
                self._reject(rows, vol + change < 0, reason)
                shifted = record.shifted(change, np)
            for name in names:
                group.numbers[key_of(whole, name)] = np.where(
                    moved, getattr(shifted, name), getattr(record, name)
                )
        elif whole.is_deterministic:
            lowest = np.min(np.outer(whole.pieces, factor) + shift, axis=0)
            self._reject(rows, lowest < 0, "the scenario moves a piece of the vol below 0")
            group.numbers |= dict(zip(VOL_MOVES, (factor, shift), strict=True))
        else:
            self._reject(rows, moved, "a scenario cannot shift or scale a local volatility")

    def _reject_shared_columns(self, law: type[Record], vol: type[Record], group: Group) -> None:
        """VG and Heston both have a theta."""
        for name in set(parameters(law)) & set(parameters(vol)):
            keys = key_of(law, name), key_of(vol, name)
            if any(keys[0] in layer.unclaimed for layer, _ in self.tables):
                advice = f"use jumps_{name} and {vol.__name__.lower()}_{name}"
                reason = f"{name} could be {law.__name__}'s or {vol.__name__}'s: {advice}"
                self._reject(group.positions, group.numbers[keys[0]] == group.numbers[keys[1]], reason)


def _unchecked(family: type[Record], group: Group) -> Any:
    terms = group.structure | group.numbers
    return object.__new__(family)._with(
        **{name: terms.get(key_of(family, name)) for name in field_names(family)}
    )


def parameter_columns(
    layer: Layer, families: set[type[Record]], guessed: set[str]
) -> tuple[set[str], set[str]]:
    """Of the columns that are named as parameters, those that no row used; and those that look meant."""
    keys = {key_of(family, name) for family in families for name in parameters(family)}
    used = {
        header
        for key, header in layer.unclaimed.items()
        if key in keys and (key not in layer.guesses or key in guessed)
    }
    unused = set(layer.unclaimed.values()) - used
    return unused, {
        header
        for key, header in layer.unclaimed.items()
        if header in unused and key.split(".")[1] not in GREEKS and np.isfinite(layer.values[key]).any()
    }
