"""The terms of each row, from a scenario, the book and the defaults, and the reason if it has none."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jdgpu.books.layers import BAD, FORMS, NOTHING, Codebook, Floats, Layer
from jdgpu.books.notation import parameters
from jdgpu.books.terms import GREEKS, STYLES, Terms, field_names, key_of
from jdgpu.contracts import Barrier
from jdgpu.core.records import Record
from jdgpu.models.market import Curve, Market
from jdgpu.models.model import Model
from jdgpu.models.volatility import Heston

Indices = NDArray[np.intp]

_STRUCTURE = ("style", "knock", "dates", "dividends", "jumps", *FORMS.values())
_LEVELS = ("lower", "upper")


@dataclasses.dataclass
class Group:
    """Valid rows that differ only in their `numbers`, among which `kind` is 1 for a call and 0 for a put."""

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

    `reasons` holds None for a row that can be priced; it is complete once `groups` is exhausted.
    """

    def __init__(
        self, tables: Sequence[tuple[Layer, Indices]], defaults: Layer, constant: Terms, codebook: Codebook
    ) -> None:
        self.tables, self.defaults, self.constant, self.codebook = tables, defaults, constant, codebook
        self.count = len(tables[0][1])
        self.reasons = np.full(self.count, None)
        self.notes: dict[str, None] = {}
        self.families: set[type[Record]] = set()
        self._valid, self._all = np.ones(self.count, bool), np.arange(self.count)
        for layer, places in tables:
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

    def _stated(self, key: str, rows: Indices) -> Floats:
        values = self._written(key, rows)
        # A blank barrier level means that there is none, so a default only stands in for a missing column.
        if key in self.defaults.values and not (key in _LEVELS and self._has_column(key)):
            values[np.isnan(values)] = self.defaults.values[key][0]
        return values

    def _field(self, key: str, rows: Indices) -> Floats:
        values = self._stated(key, rows)
        for layer, places in self.tables:
            if key in layer.guesses:
                guesses = layer.guesses[key][places[rows]]
                self._note_guess(layer, key, guesses, np.isnan(values))
                values = np.where(np.isnan(values), guesses, values)
        return values

    def _note_guess(self, layer: Layer, key: str, guesses: Floats, is_needed: NDArray[np.bool_]) -> None:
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
            return next(filter(None, found), f"{key} must be one finite number")

        self._reject(rows, values == BAD, complaint)

    def _structures(self) -> dict[str, Floats]:
        """The codes of all that is not a number, with NOTHING where a field does not apply."""
        rows, code = self._all, self.codebook.code
        fields = {key: self._field(key, rows) for key in (*_STRUCTURE, *_LEVELS, "kind")}
        style, dates = fields["style"], self._written("dates", rows)
        has_level = ~(np.isnan(fields["lower"]) & np.isnan(fields["upper"]))
        is_unstyled = np.isnan(style)
        style[is_unstyled] = np.where(has_level, code("barrier"), code("european"))[is_unstyled]
        is_barrier, is_bermudan = style == code("barrier"), style == code("bermudan")
        fields["knock"][~is_barrier] = fields["dates"][~(is_barrier | is_bermudan)] = NOTHING
        if self._has_column("dates"):  # a blank is continuous monitoring
            fields["dates"][is_barrier] = dates[is_barrier]
        if not self._has_column("kind") and "kind" not in self.defaults.values:
            fields["kind"][:] = code("call")
            self.notes["there is no kind column, so every row is priced as a call"] = None
        for key in (*_STRUCTURE, "kind"):
            self._reject_unread(key, rows, fields[key])
        for key in _LEVELS:
            written = self._written(key, rows)
            self._reject_unread(key, rows, written)
            self._reject(
                rows, ~is_barrier & ~np.isnan(written), f"{key} is set, but the style is not barrier"
            )
            fields[key] = (is_barrier & ~np.isnan(fields[key])).astype(float)
        self._reject(rows, np.isnan(fields["kind"]), "kind is blank")
        self._reject(rows, is_barrier & ~has_level, "a barrier needs lower, upper or both")
        self._reject(rows, is_bermudan & ~(fields["dates"] > 0), "a bermudan needs dates")
        self._reject(rows, is_unstyled & ~is_barrier & (dates > 0), "dates is set, but the style is blank")
        has_model = (fields["jumps"] > 0) | ~np.isnan(fields[FORMS["vol"]])
        self._reject(rows, ~has_model, "the row has no model: it needs a vol, jumps or both")
        return {key: np.nan_to_num(values, nan=NOTHING, posinf=NOTHING) for key, values in fields.items()}

    def groups(self) -> Iterator[Group]:
        """Check every row, and yield the valid ones."""
        codes = self._structures()
        is_call = (codes.pop("kind") == self.codebook.code("call")).astype(float)
        valid = np.flatnonzero(self._valid)
        # A moved curve is another curve, so rows share one only if they move it alike.
        moves = [
            move * (codes[FORMS[key]][valid] > 0)
            for key in ("rate", "dividend_yield")
            if self._is_moved(key) and codes[FORMS[key]].any()
            for move in self._move(key, valid)
        ]
        order, starts = runs([*(values[valid] for values in codes.values()), *moves], len(valid))
        for rows in np.split(valid[order], starts)[1:]:
            group = self._group(rows, {key: values[rows[0]] for key, values in codes.items()})
            group.numbers["kind"] = is_call[rows]
            if (keep := self._valid[rows]).any():
                yield Group(rows[keep], group.structure, {k: v[keep] for k, v in group.numbers.items()})

    def _group(self, rows: Indices, codes: dict[str, float]) -> Group:
        value = self.codebook.value
        structure = {key: value(codes[key]) for key in ("style", "knock", "dates", "dividends", "jumps")}
        structure |= {key: value(codes[form]) for key, form in FORMS.items()}
        structure = self.constant | {key: given for key, given in structure.items() if given is not None}
        style, law = STYLES[structure["style"]], structure.get("jumps")
        group = Group(rows, structure, {})
        absent = [key for key in _LEVELS if style is Barrier and not codes[key]]
        families = [style, Market, Model, law, Heston if structure.get("vol") is Heston else None]
        for family in filter(None, families):
            self.families.add(family)
            self._check(family, group, absent)
        if law and Heston in families:
            self._reject_shared_columns(law, group)
        for key in FORMS:
            if key in structure:
                self._move_whole(key, group)
        return group

    def _check(self, family: type[Record], group: Group, absent: list[str]) -> None:
        """Gather a record's numbers, and hold them to its own intervals and conditions."""
        rows, owner, numbers = group.positions, family.__name__, dict[str, Floats]()
        for field in dataclasses.fields(family):  # type: ignore[arg-type]
            name, key = field.name, key_of(family, field.name)
            if name not in parameters(family) or key in (*group.structure, *absent, "jumps"):
                continue
            values = self._field(key, rows)
            self._reject_unread(key, rows, values)
            # A gap in a column of rates is missing data; a gap among rebates or yields means none.
            if isinstance(field.default, float) and not (key == "rate" and self._has_column(key)):
                values[np.isnan(values)] = field.default
            missing = f"{name} is blank" if key == name else f"{owner} needs {name}"
            self._reject(rows, np.isnan(values), missing)
            numbers[name] = group.numbers[key] = self._moved(key, rows, values)
        others = {name: group.structure.get(key_of(family, name)) for name in field_names(family)}
        record = object.__new__(family)._with(**(others | numbers))
        with np.errstate(all="ignore"):
            intervals = ((name, family._intervals[name]) for name in numbers)
            ranges = [(name, each.contains(numbers[name]), str(each)) for name, each in intervals]
            for name, holds, allowed in (*ranges, *record.conditions(np)):

                def reason(at: int, name: str = name, allowed: str = allowed) -> str:
                    return f"{owner}: {name} = {numbers[name][at]:.10g} must be {allowed}"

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
        """Move a curve's zero rates, or Heston's sqrt(v0) as its vega does."""
        rows, whole = group.positions, group.structure[key]
        factor, shift = self._move(key, rows)
        if not (moved := (factor != 1) | (shift != 0)).any():
            return
        if isinstance(whole, Curve):
            group.structure[key] = whole._with(zero_rates=whole.zero_rates * factor[0] + shift[0])
        elif whole is Heston:
            vol = np.sqrt(np.abs(np.nan_to_num(group.numbers["Heston.v0"]))) * factor + shift
            self._reject(rows, vol < 0, "the scenario moves Heston's sqrt(v0) below 0")
            with np.errstate(over="ignore"):
                group.numbers["Heston.v0"] = np.where(moved, vol**2, group.numbers["Heston.v0"])
        else:
            self._reject(rows, moved, "a scenario cannot shift or scale a local volatility")

    def _reject_shared_columns(self, law: type[Record], group: Group) -> None:
        """VG and Heston both have a theta."""
        for name in set(parameters(law)) & set(parameters(Heston)):
            keys = key_of(law, name), key_of(Heston, name)
            if any(keys[0] in layer.unclaimed for layer, _ in self.tables):
                reason = f"{name} could be {law.__name__}'s or Heston's: use jumps_{name} and heston_{name}"
                self._reject(group.positions, group.numbers[keys[0]] == group.numbers[keys[1]], reason)


def unused_columns(layer: Layer, families: set[type[Record]]) -> list[str]:
    """The columns that look like parameters, but of no law that a row has."""
    used = {key_of(family, name) for family in families for name in parameters(family)}
    claimed = {header for key, header in layer.unclaimed.items() if key in used}
    return sorted(
        {
            header
            for key, header in layer.unclaimed.items()
            if header not in claimed
            and key.split(".")[1] not in GREEKS
            and np.isfinite(layer.values[key]).any()
        }
    )
