"""The columns that describe a trade in words, known by their cells, and the terms that they give together."""

from __future__ import annotations

import dataclasses
import weakref
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jdgpu.books import notation, phrases
from jdgpu.books.fields import style_names
from jdgpu.books.lexicon import meanings
from jdgpu.books.phrases import BARRIER, EXOTIC, PLAIN, Facts, Phrase
from jdgpu.tables import cells
from jdgpu.tables.table import Table

Mask = NDArray[np.bool_]

SLOTS_OF = {
    "style": ("exercise", "product"),
    "kind": ("kind",),
    "knock": ("knock",),
    "average": ("average",),
    "side": ("side",),
}
"""The fields that words can give, and the facts behind each."""

_MOST_PHRASES = 200
"""A column with more distinct cells holds names or descriptions."""
_MOSTLY = 0.9
_HINTS = {"exercise": "exercise", "product": "product", "side": "side", "barrier": "knock", "knock": "knock"}


class Wording(NamedTuple):
    """A column's distinct cells, what each says, and each row's index among them."""

    column: int
    texts: list[str]
    said: list[Phrase]
    codes: NDArray[np.intp]

    @property
    def slots(self) -> set[str]:
        return {slot for phrase in self.said if phrase.is_whole for slot in phrase.facts}

    @property
    def share(self) -> float:
        """Of the filled cells, those that are understood."""
        counts = np.bincount(self.codes, minlength=len(self.texts)) * np.array([*map(bool, self.texts)])
        return counts[[phrase.is_whole for phrase in self.said]].sum() / max(counts.sum(), 1)

    @property
    def is_telling(self) -> bool:
        """One code alone, such as A, is no evidence."""
        meant = [phrase for phrase in self.said if phrase.is_whole and phrase.facts]
        return any(not phrase.is_code for phrase in meant) or len({str(each.facts) for each in meant}) > 1

    def saying(self, slots: Collection[str]) -> Mask:
        return np.array([not each.facts.keys().isdisjoint(slots) for each in self.said], bool)[self.codes]

    def saying_one_of(self, products: Collection[str]) -> Mask:
        return np.array([each.facts.get("product") in products for each in self.said], bool)[self.codes]


def text_of(table: Table, column: int) -> pa.Array:
    """A DataFrame or a Parquet file may hold a schedule as a list, and a law or a style as an object."""
    series = table.columns[column]
    is_mixed = series.dtype == object and pd.api.types.infer_dtype(series) != "string"
    if is_mixed or "list" in str(series.dtype):
        return cells.as_text(series.astype(object).map(_written))
    return table.text(column)


def _written(cell: Any) -> Any:
    if isinstance(cell, list | tuple | np.ndarray):
        return str([_listed(item) for item in cell]) if len(cell) else None
    return cell.__name__ if isinstance(cell, type) else cell


def _listed(item: Any) -> Any:
    return [_listed(part) for part in item] if np.ndim(item) else np.asarray(item).item()


_DISTINCT = weakref.WeakKeyDictionary[Table, dict[int, Any]]()


def distinct(table: Table, column: int) -> tuple[list[str], NDArray[np.intp]]:
    """A column's distinct cells, with placeholders blank, and each row's index among them."""
    known = _DISTINCT.setdefault(table, {})
    if column not in known:
        encoded = text_of(table, column).dictionary_encode()
        texts = pc.if_else(cells.is_placeholder(encoded.dictionary), "", encoded.dictionary)
        known[column] = texts.to_pylist(), encoded.indices.to_numpy()
    return known[column]


def worded(table: Table, column: int, read: Callable[[str], Phrase]) -> Wording:
    texts, index = distinct(table, column)
    return Wording(column, texts, [read(text) if text else Phrase({}, True) for text in texts], index)


def hinted_slots(header: str) -> set[str]:
    """What a header such as "Exercise type" or "In/Out" leads one to expect of its cells."""
    slots = {_HINTS[meaning] for meaning in meanings(header) if meaning in _HINTS}
    known, words = phrases.phrasebook(), cells.header_words(header)
    for sort in phrases.CODES:
        listed = [phrases.read_phrase(word, known, sort).facts.get(sort) for word in words]
        if len({*listed} - {None}) > 1:
            slots.add(sort)
    return slots


def _yes_or_no(table: Table, column: int, texts: Sequence[str]) -> Wording | None:
    """Read a column such as "Is American", whose header says it and whose cells say whether it holds."""
    facts, is_whole, _ = phrases.read_phrase(table.headers[column], phrases.phrasebook())
    answers = {text: notation.word_for(text, ("true", "false")) for text in texts if text}
    if not (is_whole and facts and all(answers.values())):
        return None
    otherwise = {slot: phrases.OPPOSITE[value] for slot, value in facts.items() if value in phrases.OPPOSITE}
    if "knock" in facts:
        facts = {slot: value for slot, value in facts.items() if slot != "product"}
    return worded(table, column, lambda text: Phrase(facts if answers[text] == "true" else otherwise, True))


def wording_of(table: Table, column: int, expected: Collection[str] = ()) -> Wording | None:
    """The reading that fits most cells, or None if they are too varied. Ties go to the `expected` slots."""
    texts, index = distinct(table, column)
    if len(texts) > _MOST_PHRASES:
        return None
    if answered := _yes_or_no(table, column, texts):
        return answered
    known = phrases.phrasebook()
    plain = [phrases.read_phrase(text, known) if text else Phrase({}, True) for text in texts]
    readings = []
    for sort in sorted(phrases.CODES, key=lambda sort: sort not in expected):
        pairs = zip(texts, plain, strict=True)
        said = [phrases.read_phrase(text, known, sort) if 0 < len(text) < 6 else each for text, each in pairs]
        readings.append(Wording(column, texts, said, index))
    return max(readings, key=lambda reading: reading.share)


def is_description(wording: Wording, header: str) -> bool:
    """Whether cells and header together are evidence enough that a column describes the trade."""
    hinted, header_says = hinted_slots(header), meanings(header)
    if "exercise" in hinted:
        hinted.add("product")
    if hinted & wording.slots:
        return True
    is_typed = bool(hinted or header_says & {"type", "option"})
    if header_says & {"remark", "currency", "underlying", "ticker", "market"}:
        return False
    if header_says & {"id", "label"} and not header_says & {"option", "product"}:
        return False
    return wording.is_telling and (is_typed or wording.share > _MOSTLY)


class Level(NamedTuple):
    """A column of barrier levels, with NaN for none, and what its header says of them."""

    column: int
    values: NDArray[np.float64]
    facts: Facts


@dataclasses.dataclass
class Description:
    """The columns that together say what each trade is.

    `owners` is the column that is known as a field, where there is one. `needs_knock` unless a flag gives
    it, and `keeps_style` if the rows that are European in their exercise have their style from a flag.
    """

    table: Table
    wordings: list[Wording]
    owners: dict[str, int]
    levels: list[Level]
    has_strike: Mask
    needs_knock: bool
    keeps_style: bool

    def terms(self) -> pd.DataFrame:
        """Each row's fields in their own words, its barrier's `direction`, and its `fault`."""
        marks = [wording.codes for wording in self.wordings]
        marks += [*(~np.isnan(level.values) for level in self.levels), self.has_strike]
        sorts = np.zeros(len(self.table), np.int64)
        for mark in marks:
            sorts = pd.factorize(sorts * (int(mark.max(initial=0)) + 1) + mark)[0]
        firsts = np.unique(sorts, return_index=True)[1]
        columns = [*SLOTS_OF, "direction", "fault"]
        rows = [[terms.get(name, "") for name in columns] for terms in map(self._row, firsts)]
        return pd.DataFrame(rows, columns=columns, dtype=str).take(sorts)

    def _row(self, row: int) -> dict[str, str]:
        heard, found = list[Facts](), dict[str, str]()
        for wording in self.wordings:
            text, phrase = wording.texts[wording.codes[row]], wording.said[wording.codes[row]]
            own = [field for field, column in self.owners.items() if column == wording.column]
            if phrase.is_whole:
                heard.append(phrase.facts)
            says_own = any(field == "style" or field in phrase.facts for field in own)
            if own and text and not (phrase.is_whole and phrase.facts and says_own):
                found |= dict.fromkeys(own, text)  # the field's own parser will say what is wrong
            elif not phrase.is_whole and wording.slots == {"side"}:
                found["side"] = text
            elif not phrase.is_whole:
                found["fault"] = f"{self.table.label(wording.column)}: {text!r:.80} is not a known term"
        levels = [level for level in self.levels if not np.isnan(level.values[row])]
        sides = {level.facts.get("direction") for level in levels}
        heard += [{slot: x for slot, x in level.facts.items() if slot != "direction"} for level in levels]
        facts, clash = phrases.merged(heard)
        style, fault = self._style(facts, bool(levels))
        if clash:
            fault = f"the row says both {clash[0]} and {clash[1]}"
        elif levels and "direction" in facts and not sides <= {facts["direction"], None}:
            fault = f"the row's barrier is {facts['direction']}, but it has a level on the other side"
        elif None in sides and style in ("", BARRIER) and "knock" not in facts and self.needs_knock:
            fault = "the row has a barrier level, but does not say whether it knocks in or out"
        elif "strike" in facts and self.has_strike[row] and style not in ("", *phrases.EXERCISES):
            fault = "the strike is floating, so its cell must be blank"
        return facts | {"style": style, "fault": fault} | found

    def _style(self, facts: Facts, has_level: bool) -> tuple[str, str]:
        product, exercise = facts.get("product"), facts.get("exercise")
        is_early = exercise in phrases.EXERCISES[1:]
        unknown = f"the style {product!r} must be one of {', '.join(style_names())}"
        if product not in (None, PLAIN, EXOTIC):
            if product not in style_names():
                return "", unknown
            return str(product), f"there is no {product} with {exercise} exercise" * is_early
        if is_early:
            return str(exercise), ""
        if product == EXOTIC and not has_level:
            return "", unknown
        owner = self.owners.get("style")
        is_named = owner is not None and cells.header_key(self.table.headers[owner]) == "style"
        if product != PLAIN and not is_named and (has_level or self.keeps_style):
            return "", ""
        return "european" if product or exercise else "", ""


def lower_and_upper(
    levels: Sequence[Level], direction: NDArray[np.object_], spots: NDArray[np.float64]
) -> tuple[dict[str, NDArray[np.float64]], Mask, Mask]:
    """Put each level on its side. Also returns the rows in which the spot decided, and those in doubt."""
    sides = {name: np.full(len(spots), np.nan) for name in ("lower", "upper")}
    by_spot, in_doubt = np.zeros((2, len(spots)), bool)
    for level in levels:
        said = np.broadcast_to(level.facts.get("direction", direction), spots.shape)
        is_filled, is_unsaid = ~np.isnan(level.values), said == ""
        is_lower = is_filled & np.where(is_unsaid, level.values < spots, said == "down")
        is_upper = is_filled & np.where(is_unsaid, level.values > spots, said == "up")
        by_spot |= is_filled & is_unsaid
        in_doubt |= is_filled & ~is_lower & ~is_upper
        for name, is_here in (("lower", is_lower), ("upper", is_upper)):
            in_doubt |= is_here & ~np.isnan(sides[name]) & (sides[name] != level.values)
            sides[name][is_here] = level.values[is_here]
    return sides, by_spot, in_doubt
