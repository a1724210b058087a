"""Sums and pieces as text: ``nig:...+kou:...``, and ``PIECE@TIME,PIECE@TIME`` for laws or for a vol."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from jdgpu.books import notation
from jdgpu.books.notation import Spec
from jdgpu.core.errors import InputError
from jdgpu.core.records import Record
from jdgpu.models.jumps import JumpLaw
from jdgpu.models.piecewise import Piecewise

_PLUS = re.compile(r"\+(?=\s*(?!inf|nan)[a-z]|\s*$)", re.I)
"""Before a name, so not the sign of a number or of its exponent."""


def terms_in(text: str) -> list[str]:
    """The laws of a sum, each as it is written."""
    return _PLUS.split(text)


def parse_jumps(text: str, decimal: str = ".") -> Spec | JumpLaw:
    """One law may leave values to columns, or list several. A sum or pieces are read whole."""
    if "@" in text:
        return _pieces(text, decimal, lambda piece: _whole_law(piece, decimal))
    return _whole_law(text, decimal) if len(terms_in(text)) > 1 else notation.parse_law(text, decimal)


def is_numbers(text: str) -> bool:
    """Whether a volatility is written as plain numbers."""
    return "@" not in text and not text.strip()[:1].isalpha()


def parse_vol(text: str, decimal: str = ".") -> Spec | Piecewise:
    """A volatility that is not just numbers."""
    if "@" not in text:
        return notation.parse_vol_model(text, decimal)

    def number(piece: str) -> float:
        if len(values := notation.items(piece, "," if ";" in text else decimal)) != 1:
            raise InputError(f"{piece.strip()!r:.80} must be one number, as in 0.25@3m,0.2@1y")
        return notation.parse_number(values[0])

    return _pieces(text, decimal, number)


def _pieces(text: str, decimal: str, parse: Callable[[str], Any]) -> Any:
    ends = r";|\s" if ";" in text or decimal == "," else r",;|\s"
    *parts, rest = re.split(rf"@\s*([^@{ends}]*)[,;|\s]*", text)
    if rest:
        raise InputError(
            f"{rest!r:.80} needs the time up to which it holds, such as @1y; the last goes on past it"
        )
    times = [notation.parse_years(time.replace(",", ".")) for time in parts[1::2]]
    return Piecewise(times, tuple(map(parse, parts[::2])))


def _whole_law(text: str, decimal: str) -> Any:
    laws = []
    for term in terms_in(text):
        family, values = notation.parse_law(term, decimal)
        if family is None:
            raise InputError("none cannot be a piece or a term of a sum; give a law a scale of zero")
        notation.require_parameters(family, values)
        if listed := [name for name, each in values.items() if len(each) > 1]:
            raise InputError(f"{listed[0]} has several values, but in a sum or a piece it takes one")
        laws.append(family(**{name: each[0] for name, each in values.items()}))
    return sum(laws)


def written(part: Any) -> str:
    """A law or a volatility, as these functions read it."""
    if not isinstance(part, Record):
        return f"{part:.10g}"
    if isinstance(part, Piecewise):
        return ",".join(f"{written(x)}@{time:.10g}" for x, time in zip(part.pieces, part.times, strict=True))
    if isinstance(part, JumpLaw) and len(part.summands()) > 1:
        return "+".join(map(written, part.summands()))
    values = ",".join(f"{name}={value:.10g}" for name, value in part._own_numbers().items())
    return f"{type(part).__name__.lower()}:{values}"
