"""An option, a model and a market as one flat dict, the form in which flags, files and cells combine.

The keys are the API's field names and `style`. `style` and `jumps` hold a class, and `vol` may. The
fields of a law or a volatility have keys such as ``NIG.alpha`` and ``Heston.v0``. A sum of laws, and
anything piecewise, is held whole.
"""

from __future__ import annotations

import dataclasses
import re
from typing import Any

import numpy as np

from jdgpu.books.notation import require_parameters
from jdgpu.contracts import Contract
from jdgpu.core.errors import InputError
from jdgpu.core.records import Record, on_host
from jdgpu.models.dividends import Dividends
from jdgpu.models.jumps.sum import Sum
from jdgpu.models.market import Market
from jdgpu.models.model import Model
from jdgpu.models.piecewise import Piecewise
from jdgpu.pricing.api import checked
from jdgpu.pricing.choice import Settings
from jdgpu.pricing.greeks import checked_greeks, labels_of
from jdgpu.pricing.inputs import Inputs
from jdgpu.pricing.scheduler import Priced
from jdgpu.pricing.sensitivities.bumps import VOL
from jdgpu.pricing.sensitivities.targets import Wanted

Terms = dict[str, Any]

GREEKS = ("delta", "gamma", "vega", "theta", "rho")
VOL_MOVES = ("vol_factor", "vol_shift")
"""The keys of what a scenario does to each piece of a vol."""
SCHEDULE = "dividend schedule"
"""The key of each row's place in `dividends`, if those are a table of several schedules."""
_OF_THE_VOL = "d_vol_"


def field_names(family: type[Record]) -> list[str]:
    return [field.name for field in dataclasses.fields(family)]  # type: ignore[arg-type]


def key_of(family: type[Record], name: str) -> str:
    """The key of a record's field."""
    is_plain = issubclass(family, Contract | Market | Model)
    return name if is_plain else f"{family.__name__}.{name}"


def terms_of(model: Model | None, market: Market | None) -> Terms:
    """Flatten a model and a market, either of which may be missing."""
    terms: Terms = {}
    for name, record, expected in (("model", model, Model), ("market", market, Market)):
        if not isinstance(record, expected | None):
            raise InputError(f"{name} must be a {expected.__name__} or None; got {record!r:.80}")
    if market is not None:
        terms |= _fields(market)
    if model is not None:
        terms |= {"jumps": model.jumps, "vol": model.vol}
        for name in ("jumps", "vol"):
            if _is_held_whole(part := terms[name]) and any(
                np.size(x) != 1 for x in part.labelled_parameters().values()
            ):
                raise InputError(f"{name} holds a batch, but here a sum or a Piecewise must be one model")
        if model.jumps is not None and not _is_held_whole(model.jumps):
            terms |= {"jumps": type(model.jumps), **_fields(model.jumps)}
        if model.volatility.factor is not None:
            terms |= {"vol": type(model.vol), **_fields(model.vol)}
    return terms


def _is_held_whole(part: Any) -> bool:
    return isinstance(part, Sum | Piecewise)


def families_in(terms: Terms) -> list[type[Record]]:
    """The classes of the law and of the volatility, where those have parameters."""
    return [family for key in ("jumps", "vol") if isinstance(family := terms.get(key), type)]


def _fields(record: Record) -> Terms:
    return {key_of(type(record), name): getattr(record, name) for name in field_names(type(record))}


def _record(family: type[Record], terms: Terms) -> Any:
    given = {name: terms[key] for name in field_names(family) if (key := key_of(family, name)) in terms}
    if not issubclass(family, Contract | Market):
        require_parameters(family, given)
    return family(**given)


def records_of(terms: Terms) -> tuple[Contract, Model, Market]:
    """Build and check the three arguments of `price`."""
    law, vol = terms.get("jumps"), terms.get("vol", 0.0)
    if VOL_MOVES[0] in terms:
        factor, shift = (terms[key] for key in VOL_MOVES)
        vol = Piecewise(vol.times, tuple(piece * factor + shift for piece in vol.pieces))
    model = Model(*(_record(part, terms) if isinstance(part, type) else part for part in (law, vol)))
    if SCHEDULE in terms:
        terms = terms | {"dividends": Dividends(terms["dividends"], terms[SCHEDULE])}
    return _record(terms["style"], terms), model, _record(Market, terms)


def greek_columns(model: Model) -> dict[str, str]:
    """The output's name for each Greek's label, in order. Pieces and nodes would be too many for columns."""
    columns = {}
    for label in labels_of(model):
        if found := re.fullmatch(r"jumps\.(?:laws\[(\d+)\]\.)?(\w+)", label):
            columns[label] = f"d_{found[2]}" + (f"_{int(found[1]) + 1}" if found[1] else "")
        elif "[" not in label:
            columns[label] = label.replace(VOL, _OF_THE_VOL)
    return dict(sorted(columns.items(), key=lambda pair: comes_last(pair[1])))


def comes_last(column: str) -> bool:
    """Programs read the other columns by their places, so these go after them all."""
    return column == "dividend_rho" or column.startswith(_OF_THE_VOL)


def results_of(terms: Terms, settings: dict[str, Any], with_greeks: bool) -> tuple[Terms, Priced]:
    """Price, and return the output's columns on the host, with what holds the plan and the error."""
    how = Settings(**{name: value for name, value in settings.items() if name != "backend"})
    if not with_greeks:
        priced = checked(*records_of(terms), settings["backend"], how)
        columns = {"price": priced.value}
    else:
        option, model, market = records_of(terms)
        names, inputs = greek_columns(model), Inputs(option, model, market, settings["backend"])
        priced = checked_greeks(inputs, how, Wanted(tuple(names)))
        assert priced.greeks is not None
        columns = {"price": priced.value}
        columns |= {name: priced.greeks.value[place, ...] for place, name in enumerate(names.values())}
    return {name: np.asarray(on_host(x), float) for name, x in columns.items()}, priced
