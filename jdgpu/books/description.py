"""What a row's words and barrier levels say together: its style, kind, knock, side, lower and upper."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jdgpu.books import phrases
from jdgpu.books.fields import style_names
from jdgpu.books.levels import Level
from jdgpu.books.phrases import BARRIER, EXOTIC, PLAIN, Facts
from jdgpu.books.wording import SLOTS_OF, Wording
from jdgpu.tables import cells
from jdgpu.tables.table import Table


@dataclasses.dataclass
class Description:
    """The columns that together say what each trade is.

    `owners` is the column that is known as a field, where there is one. `needs_knock` unless a flag gives
    the knock or names the level, and `keeps_style` if a flag gives the style of rows with European exercise.
    """

    table: Table
    wordings: list[Wording]
    owners: dict[str, int]
    levels: list[Level]
    has_strike: NDArray[np.bool_]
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
