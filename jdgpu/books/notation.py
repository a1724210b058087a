"""Laws, curves and schedules written as text, the same in a flag as in a book's cell."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from jdgpu.core.errors import InputError
from jdgpu.core.records import Record
from jdgpu.core.schedules import Dates, as_dates
from jdgpu.models import jumps, volatility
from jdgpu.models.market import Curve
from jdgpu.models.volatility import StochasticVol

LAWS: dict[str, type[Record]] = {
    name.lower(): getattr(jumps, name) for name in jumps.__all__ if name != "JumpLaw"
}
VOLS: dict[str, type[Record]] = {
    name.lower(): family
    for name in volatility.__all__
    if issubclass(family := getattr(volatility, name), StochasticVol) and family._intervals
}
"""The volatilities that are written by name and parameters, as laws are. The first is today's variance."""

_SYNONYMS = {
    "call": "c calls",
    "put": "p puts",
    "in": "knockin ki",
    "out": "knockout ko",
    "digital": "binary",
    "true": "t yes y 1 1.0",
    "false": "f no n 0 0.0",
}
_SPEC = re.compile(r"\s*([A-Za-z][\w -]*?)\s*(?::(.*)|\((.*)\))?\s*", re.S)
_NAMED = re.compile(r"([A-Za-z_]\w*)\s*=")
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(inf|nan)", re.I)


class Spec(NamedTuple):
    """A jump law or a volatility model (None for no jumps), and values for some of its parameters."""

    family: type[Record] | None
    values: dict[str, list[float]]


def parameters(family: type[Record]) -> list[str]:
    """The fields of a record that hold a number for each member of a batch."""
    declared = family.__dataclass_fields__  # type: ignore[attr-defined]
    others = family._shared | {name for name in family._nested if not declared[name].metadata}
    return [name for name in family._intervals if name not in others]


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-").lower()


@contextlib.contextmanager
def naming_flag(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{flag_of(name)}: {str(error).removeprefix(f'{name}: ')}") from None


def _squeezed(text: str) -> str:
    return re.sub(r"[\s_']|[.-](?!\d)", "", text.lower())


def word_for(text: str, choices: Sequence[str]) -> str | None:
    """The choice that a text names, in any case and spacing or by a usual synonym."""
    spellings = {other: word for word in choices for other in _SYNONYMS.get(word, "").split()}
    return (spellings | {_squeezed(word): word for word in choices}).get(_squeezed(text))


def parse_word(text: str, choices: Sequence[str]) -> str:
    if (word := word_for(text, choices)) is None:
        raise InputError(f"{text!r:.80} must be one of {', '.join(choices)}")
    return word


def parse_bool(text: str) -> bool:
    return parse_word(text, ("true", "false")) == "true"


def parse_whole(text: str) -> int:
    if not (value := parse_number(text)).is_integer():
        raise InputError(f"{text!r:.80} is not a whole number")
    return int(value)


def parse_each(text: str, parse: Callable[[str], Any]) -> list[Any]:
    if not (parts := items(text)):
        raise InputError("there is no value")
    return [parse(part) for part in parts]


def parse_number(text: str) -> float:
    """Read 0.05, 5% or 1/12."""
    above, slash, below = text.strip().replace("\u2212", "-").partition("/")
    scale = 100 if above.endswith("%") else 1
    above = above.removesuffix("%").strip()
    if not _DECIMAL.fullmatch(above) or (slash and not (_DECIMAL.fullmatch(below.strip()) and float(below))):
        raise InputError(f"{text.strip()!r:.80} is not a number")
    return float(above) / scale / (float(below) if slash else 1)


def parse_years(text: str) -> float:
    """Read a number of years, or a tenor such as 30d, 2w, 6m or 1y."""
    tenor = re.fullmatch(r"\s*([\d.]+)\s*(d|days?|w|weeks?|m|mo|months?|y|yrs?|years?)\s*", text, re.I)
    if tenor is None:
        return parse_number(text)
    return parse_number(tenor[1]) / {"d": 365, "w": 365 / 7, "m": 12, "y": 1}[tenor[2][0].lower()]


def items(text: str, decimal: str = ".") -> list[str]:
    """Split a list at commas, semicolons, bars or spaces. Beside semicolons, commas are decimal marks."""
    text = re.sub(r"[\[\]()]", " ", text)
    if decimal == "," or re.search(r"[;|]", text):
        text = re.sub(r"(?<=\d),(?=\d)", ".", text) if "." not in text else text
    return [item for item in re.split(r"[,;|\s]+", re.sub(r"\s*([:/])\s*|\s+(?=%)", r"\1", text)) if item]


def parse_dates(text: str, decimal: str = ".") -> Dates:
    """Read a count of equally spaced dates, or their times. One whole number in brackets is a time."""
    parts = items(text, decimal)
    times = [parse_years(part) for part in parts]
    is_count = len(parts) == 1 and re.fullmatch(r"\s*[+-]?\d+([.,]0*)?\s*", text)
    return as_dates("dates", int(times[0]) if is_count and abs(times[0]) < 1e18 else times)


def parse_pairs(text: str, decimal: str = ".") -> tuple[tuple[float, float], ...]:
    """Read time:value pairs, or Python's way of writing them."""
    parts = items(text, decimal)
    if ":" not in text and text.lstrip()[:1] in "[(" and len(parts) % 2 == 0:
        parts = [f"{time}:{value}" for time, value in zip(parts[::2], parts[1::2], strict=True)]
    if any(part.count(":") != 1 for part in parts):
        raise InputError(f"{text!r:.80} must be time:value pairs, such as 0.5:1.25,1:1.3")
    return tuple((parse_years(time), parse_number(value)) for time, value in (p.split(":") for p in parts))


def parse_curve(text: str, decimal: str = ".") -> Curve:
    """Read time:zero_rate pairs."""
    pairs = parse_pairs(text, decimal)
    return Curve([time for time, _ in pairs], [rate for _, rate in pairs])


def parse_law(text: str, decimal: str = ".") -> Spec:
    """Read ``nig``, ``nig:alpha=15,beta=-5``, ``NIG(15, -5, 0.5)`` or ``none``."""
    return _parse_spec(text, {**LAWS, "none": None}, "a jump law", decimal)


def parse_vol_model(text: str, decimal: str = ".") -> Spec:
    """Read ``heston`` or ``heston:v0=0.04,kappa=2``."""
    return _parse_spec(text, VOLS, "a number, nor a volatility model", decimal)


def _parse_spec(text: str, families: dict[str, Any], what: str, decimal: str) -> Spec:
    match = _SPEC.fullmatch(text)
    if match is None or match[1].lower() not in families:
        raise InputError(f"{text!r:.80} is not {what} ({', '.join(families)})")
    family = families[match[1].lower()]
    names = parameters(family) if family else []
    known = {name.lower(): name for name in names}
    takes = f"{match[1]} takes {', '.join(names) or 'no parameters'}"
    leading, *named = _NAMED.split((match[2] or match[3] or "").removesuffix(", leverage=None"))
    decimal = "," if ";" in text else decimal
    in_order = items(leading, decimal)
    if len(in_order) > len(names):
        raise InputError(f"{takes}; got {len(in_order)} values")
    values = {name: [parse_number(item)] for name, item in zip(names, in_order, strict=False)}
    for written, listed in zip(named[::2], named[1::2], strict=True):
        if (name := known.get(written.lower())) is None:
            raise InputError(f"{takes}; there is no {written}")
        if name in values:
            raise InputError(f"{match[1]}: {name} is given twice")
        values[name] = [parse_number(item) for item in items(listed.rstrip(",;| "), decimal)]
        if not values[name]:
            raise InputError(f"{match[1]}: {name} has no value")
    return Spec(family, values)


def require_parameters(family: type[Record], given: Iterable[str]) -> None:
    """Refuse a law or a volatility model that lacks some of its parameters."""
    if missing := [name for name in parameters(family) if name not in set(given)]:
        example = ",".join(f"{name}=..." for name in parameters(family))
        name = family.__name__
        raise InputError(f"{name} needs {', '.join(missing)}: write {name.lower()}:{example}")
