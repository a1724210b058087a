"""The few lines that say how a book was read."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

from jdgpu.books.columns import Columns
from jdgpu.tables import cells


def _reading(label: str, roles: Sequence[str], units: dict[str, str]) -> str:
    fields = [role.removeprefix("?.") + f" in {units.get(role)}" * (role in units) for role in roles]
    is_own_name = len(fields) == 1 and cells.header_words(label) == cells.header_words(fields[0])
    return label if is_own_name else f"{label!r} as {' and '.join(fields)}"


def summary(files: Sequence[Columns], unused: Collection[str], assumed: Iterable[str]) -> list[str]:
    """`unused` are the headers that are named as parameters, but that no row's model took."""
    lines = {"read": [], "scenarios": [], "passed through": [], "assumed": list(assumed)}
    for columns, heading in zip(files, lines, strict=False):
        for at in range(len(columns.written.headers)):
            label = columns.written.label(at) or f"column {at + 1}"
            if at in columns.roles and label not in unused:
                lines[heading].append(_reading(label, columns.roles[at], columns.units))
            else:
                lines["passed through"].append(label)
    return [f"{heading}: {', '.join(items)}" for heading, items in lines.items() if items]
