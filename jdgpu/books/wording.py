"""The columns that describe a trade in words, known by their cells."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jdgpu.books import notation, phrases
from jdgpu.books.lexicon import meanings
from jdgpu.books.phrases import Phrase
from jdgpu.tables import cells
from jdgpu.tables.table import Table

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
        """One code alone, such as A, is no evidence, nor are A and B; but A and E are."""
        meant = [phrase for phrase in self.said if phrase.is_whole and phrase.facts]
        values = {value for phrase in meant for value in phrase.facts.values()}
        return not self.is_coded or any(phrases.OPPOSITE.get(value) in values for value in values)

    @property
    def is_coded(self) -> bool:
        return all(phrase.is_code for phrase in self.said if phrase.is_whole and phrase.facts)

    def fact(self, slot: str) -> NDArray[np.str_]:
        """What each row says of a slot, or a blank."""
        return np.array([each.facts.get(slot, "") for each in self.said], str)[self.codes]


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
    for slot, plus in (("kind", "call"), ("side", "buy")):
        signs = {"1": plus, "+1": plus, "-1": phrases.OPPOSITE[plus]}
        if slot in expected and "-1" in texts and {*texts} <= {"", *signs}:
            return Wording(column, texts, [Phrase({slot: signs[x]} if x else {}, True) for x in texts], index)
    if not any(letter.isalpha() for text in texts for letter in text):
        return Wording(column, texts, [Phrase({}, not text) for text in texts], index)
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
    if "category" in header_says:
        return not wording.is_coded and "product" in wording.slots and wording.share > _MOSTLY
    return wording.is_telling and (is_typed or wording.share > _MOSTLY)
