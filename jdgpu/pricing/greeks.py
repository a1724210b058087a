"""The sensitivities of each price in a batch."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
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
from jdgpu.pricing.sensitivities.targets import IN_THE_SPOT, Sensitivities, Wanted
from jdgpu_backends import Array, register_tree

NAMED = (*IN_THE_SPOT, "vega", "theta", "rho", "dividend_rho")


class _OnFirstUse:
    """A field that may be given as a function, which is called when the field is read."""

    def __get__(self, record: Any, owner: type) -> Any:
        value = None if record is None else record.__dict__["_vol"]
        return value() if isinstance(value, partial) else value

    def __set__(self, record: Any, value: Any) -> None:
        record.__dict__["_vol"] = value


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
    vol: Any = _OnFirstUse()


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
        its `vols` have the batch's axes and then the grid's. They take a solve for each node, and so are
        worked out when `vol` is first read.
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
    errors: GreekErrors = field(default=None, repr=False)  # type: ignore[assignment]
    dividend_rho: Array = None
    vol: Any = _OnFirstUse()


for _result in (Greeks, GreekErrors):
    register_tree(
        _result,
        lambda result: ([getattr(result, each.name) for each in fields(result)], None),
        partial(lambda make, _, children: make(*children), _result),
    )


def labels_of(model: Model) -> tuple[str, ...]:
    """Every Greek but those of a local volatility's nodes."""
    return (*NAMED, *parameters_of(model))


class _Nodes:
    """The sensitivities to each node of a local volatility grid, and their errors, found once."""

    def __init__(self, grid: Any, inputs: Inputs, settings: Settings) -> None:
        self.grid, self.inputs, self.settings = grid, inputs, settings
        self.found: Sensitivities | None = None

    def read(self, table: str) -> Any:
        inputs, xp, shape = self.inputs, self.inputs.backend.xp, self.grid.vols.shape
        if self.found is None:
            labels = tuple(map(node_label, range(math.prod(shape))))
            self.found = run(inputs, self.settings._replace(greeks=Wanted(labels))).greeks
            assert self.found is not None
            report_greeks(self.found, labels, inputs, self.settings)
        vols = xp.reshape(xp.moveaxis(getattr(self.found, table), 0, -1), (*inputs.shape, *shape))
        return self.grid._with(vols=vols)


def _fields(model: Model, tables: Array, nodes: Callable[[], Any]) -> dict[str, Any]:
    lines = {label: tables[place, ...] for place, label in enumerate(labels_of(model))}
    volatility = model.volatility

    def line(label: str, _: Array) -> Array:
        return lines[label]

    if volatility.constant is not None:
        vol = lines["vega"]
    elif volatility.local is volatility:
        vol = None if volatility.local.is_function else nodes
    else:
        vol = volatility.map_parameters(line, VOL)
        vol = vol if vol.local is None else vol.with_local(None)
    jumps = model.jumps and model.jumps.map_parameters(line, JUMPS)
    return {name: lines[name] for name in NAMED} | {"jumps": jumps, "vol": vol}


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
    assert priced.greeks is not None
    grid = _Nodes(model.vol, inputs, settings)
    values, errors = (
        _fields(model, getattr(priced.greeks, table), partial(grid.read, table))
        for table in ("value", "error")
    )
    estimates = GreekErrors(priced.error, **errors)
    return Greeks(priced.value, error=priced.error, plan=priced.plan, errors=estimates, **values)


def checked_greeks(inputs: Inputs, settings: Settings, wanted: Wanted) -> Priced:
    priced = run(inputs, settings._replace(greeks=wanted))
    report(priced, inputs, settings)
    assert priced.greeks is not None
    report_greeks(priced.greeks, wanted.labels, inputs, settings)
    return priced
