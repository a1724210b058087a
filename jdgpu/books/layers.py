"""A source of fields, be it a book, a scenario file or the defaults, as arrays of floats."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jdgpu.books.fields import Field
from jdgpu.books.notation import VOLS, parameters
from jdgpu.books.terms import Terms, families_in, field_names, key_of
from jdgpu.core.errors import InputError
from jdgpu.core.records import Record, as_number, on_host
from jdgpu.models.coefficient import Coefficient
from jdgpu.models.market import Curve

Floats = NDArray[np.float64]

BAD = np.inf
"""Stands for a cell that could not be read. It is outside every field's range. NaN stands for a blank."""
NOTHING = 0.0
"""The code of None: no jumps, no dates, or the form of a plain number."""

CODED = ("style", "dividends", "jumps")
FORMS = {field: f"{field} form" for field in ("rate", "dividend_yield", "vol")}
"""These fields are a number, or else the curve or the volatility model whose code is in their form."""


class Codebook:
    """Numbers the values that are not numbers, so that every field is an array of floats."""

    def __init__(self) -> None:
        self._codes: dict[Hashable, float] = {(type(None), None): NOTHING}
        self._values: list[Any] = [None]

    def code(self, value: Any) -> float:
        key: Any = id(value) if isinstance(value, Coefficient) else (type(value), value)  # True == 1
        if isinstance(value, Curve):
            key = (on_host(value.times).tobytes(), on_host(value.zero_rates).tobytes())
        if key not in self._codes:
            self._codes[key] = float(len(self._values))
            self._values.append(value)
        return self._codes[key]

    def value(self, code: float) -> Any:
        return self._values[int(code)]


@dataclasses.dataclass
class Layer:
    """`values` holds an array for each form and each key, of `Terms` or of a contract's `Field`.

    The defaults' arrays have a value for each underlying. `complaints` says, for a key with BAD values, what
    is wrong in each row. `guesses` holds the values that count only where no other layer has one, and
    `unclaimed` the header behind each parameter key that was matched by its bare name. `unchanging` lists the
    coded keys that no row can give, such as Heston's leverage.
    """

    values: dict[str, Floats] = dataclasses.field(default_factory=dict)
    complaints: dict[str, NDArray[np.object_]] = dataclasses.field(default_factory=dict)
    guesses: dict[str, Floats] = dataclasses.field(default_factory=dict)
    unclaimed: dict[str, str] = dataclasses.field(default_factory=dict)
    faults: dict[int, str] = dataclasses.field(default_factory=dict)
    unchanging: list[str] = dataclasses.field(default_factory=list)

    def fill(self, key: str, values: Floats, complaints: NDArray[np.object_] | None = None) -> None:
        """Add values to a key, in the rows where it has none yet."""
        if complaints is not None:
            self.complaints.setdefault(key, complaints)
        earlier = self.values.get(key)
        self.values[key] = values if earlier is None else np.where(np.isnan(earlier), values, earlier)


def _one_number(name: str, value: Any) -> Floats:
    numbers = np.ravel(on_host(as_number("book", name, value))).astype(float)
    if numbers.size != 1:
        raise InputError(
            f"{name} has {numbers.size} values, but a book takes one; put them in a column of the "
            "book, or in the scenarios"
        )
    return numbers


def _contract_default(field: Field, value: Any, codebook: Codebook) -> Floats:
    if field.is_number:
        return _one_number(field.name, np.nan if value is None else value)
    if isinstance(value, list | np.ndarray):
        if np.size(value) != 1:
            raise InputError(
                f"{field.name} must be one word; to vary it, give the book a {field.name} column"
            )
        value = str(np.ravel(value)[0])
    return np.array([codebook.code(value)])


def defaults_layer(
    each: Sequence[Terms | str], fields: Mapping[str, Sequence[Field]], codebook: Codebook
) -> Layer:
    """A layer with a place for each underlying, from its terms or the reason that it has none."""
    layers = [Layer() if isinstance(x, str) else _one_place(x, fields, codebook) for x in each]
    keys, blank = dict.fromkeys(key for layer in layers for key in layer.values), np.array([np.nan])
    return Layer(
        {key: np.concatenate([layer.values.get(key, blank) for layer in layers]) for key in keys},
        faults={place: reason for place, reason in enumerate(each) if isinstance(reason, str)},
        unchanging=list(dict.fromkeys(key for layer in layers for key in layer.unchanging)),
    )


def _one_place(terms: Terms, fields: Mapping[str, Sequence[Field]], codebook: Codebook) -> Layer:
    layer = Layer()
    unchanging = {
        key_of(family, name)
        for family in (*VOLS.values(), *families_in(terms))
        for name in field_names(family)
        if name not in parameters(family)
    }
    for key, value in terms.items():
        if key in fields:
            for field in fields[key]:
                if (given := field.given(value)) is not None or field.may_be_none:
                    layer.fill(field.key, _contract_default(field, given, codebook))
        elif key in CODED or key in unchanging:
            layer.unchanging += [key] * (key in unchanging)
            layer.fill(key, np.array([codebook.code(value)]))
        elif key in FORMS and isinstance(value, Record | type):
            layer.fill(FORMS[key], np.array([codebook.code(value)]))
        else:
            layer.fill(key, _one_number(key, value))
            if key in FORMS:
                layer.fill(FORMS[key], np.array([NOTHING]))
    return layer
