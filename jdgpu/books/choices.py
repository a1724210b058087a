"""What the user says of a book's columns: which is which field, which to leave alone, and their units."""

from __future__ import annotations

import dataclasses
import shlex
from collections.abc import Iterable, Mapping, Sequence

from jdgpu.core.errors import InputError
from jdgpu.tables import cells


@dataclasses.dataclass(frozen=True)
class Choices:
    """`columns` and `units` are by field, and `keep` lists headers."""

    columns: Mapping[str, str]
    keep: Sequence[str]
    units: Mapping[str, str]


def _by_field(name: str, given: Mapping[str, str] | None) -> dict[str, str]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{name} must be a dict by field; got {given!r:.80}")
    return {
        "_".join(str(field).lower().replace("-", " ").split()): str(x) for field, x in (given or {}).items()
    }


def as_choices(
    columns: Mapping[str, str] | None = None,
    keep: str | Iterable[str] | None = None,
    units: Mapping[str, str] | None = None,
) -> Choices:
    kept = [keep] if isinstance(keep, str) else list(map(str, () if keep is None else keep))
    return Choices(_by_field("columns", columns), kept, _by_field("units", units))


def columns_headed(name: str, headers: Sequence[str]) -> list[int]:
    """The columns with this header, exactly or else in any case and spacing; or at this place, from 1."""
    for form in (str, cells.clean, lambda text: "".join(cells.header_words(text)), cells.header_key):
        if form(name) and (found := [at for at, header in enumerate(headers) if form(header) == form(name)]):
            return found
    return [int(name) - 1] if name.isdecimal() and 0 < int(name) <= len(headers) else []


def how_to_name(column: int, headers: Sequence[str]) -> str:
    """A column as a flag's value."""
    return shlex.quote(cells.clean(headers[column]) or str(column + 1))
