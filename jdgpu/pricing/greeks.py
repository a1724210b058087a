"""The sensitivities of each price in a batch."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

from jdgpu.contracts import Contract
from jdgpu.methods.plans import Plan
from jdgpu.models.jumps import JumpLaw
from jdgpu.models.market import Market
from jdgpu.models.model import Model
from jdgpu.pricing.choice import Settings
from jdgpu.pricing.inputs import Inputs
from jdgpu.pricing.reporting import report, report_greeks
from jdgpu.pricing.scheduler import Priced, run
from jdgpu.pricing.sensitivities.bumps import JUMPS, VOL, node_label, parameters_of
from jdgpu.pricing.sensitivities.targets import IN_THE_SPOT, Wanted
from jdgpu_backends import Array, register_tree

NAMED = (*IN_THE_SPOT, "vega", "theta", "rho", "dividend_rho")
_PREFIXES = {"jumps": JUMPS, "vol": VOL}
_MOST_AT_ONCE = 12
"""Parameters of the jumps, or of the volatility. A sum of three laws has no more."""


class _OnFirstUse:
    """A field that may be given as a partial function, which is called when the field is read."""

    def __init__(self, name: str) -> None:
        self.key = f"_{name}"

    def __get__(self, record: Any, owner: type) -> Any:
        value = self if record is None else record.__dict__[self.key]
        return value() if isinstance(value, partial) else value

    def __set__(self, record: Any, value: Any) -> None:
        record.__dict__[self.key] = value


@dataclass(frozen=True)
class GreekErrors:
    """The estimated absolute error of each field of `Greeks`, in its shape and units."""

    price: Array
    delta: Array
    gamma: Array
    vega: Array
    theta: Array
    rho: Array
    jumps: JumpLaw | None
    dividend_rho: Array
    vol: Any


@dataclass(frozen=True)
class Greeks:
    """Each array has the batch's shape. Theta is per year of calendar time, the others per unit.

    Attributes
    ----------
    price, delta, gamma : array
    vega : array
        For a local or piecewise volatility, to a parallel shift of it. For Heston, to sqrt(v0).
    theta : array
        Today moves forward, while dates, dividends, forward rates and local volatility stay where they are.
    rho, dividend_rho : array
        To the rate and to the dividend yield. For a curve, to a parallel shift of it.
    jumps : JumpLaw or None
        A law of the model's kind, whose fields hold the sensitivity to each parameter.
    error : array
        The estimated error of the price.
    plan : Plan
        Sizes that served the price and its Greeks.
    errors : GreekErrors
    vol : array, Heston, Piecewise, LocalVol or None
        The same as `jumps`, for the volatility. For a number it is vega, and for a function None. For a grid,
        its `vols` have the batch's axes and then the grid's.

    Each parameter takes a solve. So where `jumps` or `vol` has many, it is worked out when it is first read.
    """

    price: Array
    delta: Array
    gamma: Array
    vega: Array
    theta: Array
    rho: Array
    jumps: JumpLaw | None
    error: Array
    plan: Plan
    errors: GreekErrors
    dividend_rho: Array
    vol: Any


for _result in (Greeks, GreekErrors):
    for _name in _PREFIXES:
        setattr(_result, _name, _OnFirstUse(_name))
    register_tree(
        _result,
        lambda result: ([getattr(result, each.name) for each in fields(result)], None),
        partial(lambda make, _, children: make(*children), _result),
    )


def _parts(model: Model) -> dict[str, tuple[str, ...]]:
    """The labels that make up the fields `jumps` and `vol`."""
    labels, volatility = parameters_of(model), model.volatility
    parts = {name: tuple(x for x in labels if x.startswith(start)) for name, start in _PREFIXES.items()}
    if volatility.local is volatility and not volatility.local.is_function:
        parts["vol"] = tuple(map(node_label, range(math.prod(model.vol.vols.shape))))
    return parts


def labels_of(model: Model) -> tuple[str, ...]:
    """The Greeks that are worked out at once."""
    few = (labels for labels in _parts(model).values() if len(labels) <= _MOST_AT_ONCE)
    return (*NAMED, *(label for labels in few for label in labels))


class _Lines:
    """One call's Greeks and their errors by label. It solves for those that it is asked for and lacks."""

    def __init__(self, model: Model, inputs: Inputs, settings: Settings) -> None:
        self.model, self.inputs, self.settings = model, inputs, settings
        self.tables: dict[str, dict[str, Array]] = {"value": {}, "error": {}}

    def keep(self, labels: tuple[str, ...], found: Any) -> None:
        for name, lines in self.tables.items():
            # The sum turns an array with no axes into a number.
            lines |= {label: getattr(found, name)[place, ...] + 0.0 for place, label in enumerate(labels)}

    def _part(self, name: str, labels: tuple[str, ...], table: str) -> Any:
        lines, record, xp = self.tables[table], getattr(self.model, name), self.inputs.backend.xp
        if labels[0] not in lines:
            found = run(self.inputs, self.settings._replace(greeks=Wanted(labels))).greeks
            self.keep(labels, found)
            report_greeks(found, labels, self.inputs, self.settings)
        if labels[0] == node_label(0):
            nodes = xp.stack([lines[label] for label in labels], axis=-1)
            return record._with(vols=xp.reshape(nodes, (*self.inputs.shape, *record.vols.shape)))
        record = record.map_parameters(lambda label, _: lines[label], _PREFIXES[name])
        return record.with_local(None) if name == "vol" and record.local is not None else record

    def fields(self, table: str) -> dict[str, Any]:
        lines = self.tables[table]
        found = {name: lines[name] for name in NAMED}
        found |= {"jumps": None, "vol": None if self.model.volatility.constant is None else lines["vega"]}
        for name, labels in _parts(self.model).items():
            if labels:
                part = partial(self._part, name, labels, table)
                found[name] = part() if labels[0] in lines else part
        return found


def greeks(
    option: Contract,
    model: Model,
    market: Market,
    *,
    method: str | Plan = "auto",
    tol: float | None = None,
    nodes: int | None = None,
    steps: int | None = None,
    backend: str | None = None,
) -> Greeks:
    """Return the price and its sensitivities, with their estimated errors, for each member of a batch.

    The arguments are those of `price`. Sizes that are not fixed grow until each Greek is within 0.1% of
    itself, or 0.5% on a grid with a second axis, or within a small floor.

    Warns
    -----
    AccuracyWarning
        Naming each concrete Greek whose estimated error is more than that.
    """
    inputs = Inputs(option, model, market, backend)
    settings, labels = Settings(method, tol, nodes, steps), labels_of(model)
    priced = checked_greeks(inputs, settings, Wanted(labels))
    lines = _Lines(model, inputs, settings)
    lines.keep(labels, priced.greeks)
    estimates, values = GreekErrors(priced.error, **lines.fields("error")), lines.fields("value")
    return Greeks(priced.value, error=priced.error, plan=priced.plan, errors=estimates, **values)


def checked_greeks(inputs: Inputs, settings: Settings, wanted: Wanted) -> Priced:
    priced = run(inputs, settings._replace(greeks=wanted))
    report(priced, inputs, settings)
    report_greeks(priced.greeks, wanted.labels, inputs, settings)
    return priced
