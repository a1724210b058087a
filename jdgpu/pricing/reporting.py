"""Warnings of results that may miss their tolerance."""

from __future__ import annotations

import warnings

import numpy as np

from jdgpu.core.errors import AccuracyWarning, InputError
from jdgpu.methods.plans import Plan
from jdgpu.methods.registry import METHODS
from jdgpu.pricing.choice import Settings, alternatives
from jdgpu.pricing.inputs import Inputs
from jdgpu.pricing.scheduler import Priced
from jdgpu.pricing.sensitivities.targets import Sensitivities

_MOST_NAMED = 8
"""A warning names no more Greeks than this."""


def _worst_member(excess: np.ndarray) -> tuple[tuple[int, ...], str]:
    index = tuple(int(i) for i in np.unravel_index(np.argmax(excess), excess.shape))
    return index, f" at index {index[0] if len(index) == 1 else index}" if index else ""


def _advice(inputs: Inputs, settings: Settings) -> str:
    if isinstance(settings.method, Plan):
        return "Make a new plan for these inputs, with a smaller tol if they will move again"
    if settings.fixes_sizes:
        return "Raise nodes and steps, or leave them out"
    if inputs.single:
        return "Use float64, or raise tol"
    if settings.method != "auto":
        return 'Try method="auto", or raise tol'
    return "The search for sizes reached its limit: raise tol, or set larger nodes and steps"


def report(priced: Priced, inputs: Inputs, settings: Settings, stacklevel: int = 4) -> None:
    """Warn if a concrete result may miss its tolerance."""
    if priced.worst <= 1:
        return
    value, error, allowed = (
        np.broadcast_to(inputs.backend.to_numpy(table), inputs.shape)
        for table in (priced.value, priced.error, priced.allowed)
    )
    excess = np.where(np.isfinite(value), error / allowed, np.nan)
    if (excess <= 1).all():  # it was a Greek that missed
        return
    (index, where), (plans, choice) = _worst_member(excess), priced.assignment
    plan = plans[0 if choice is None else np.broadcast_to(choice, inputs.shape)[index]]
    if np.isnan(excess[index]) and inputs.model.volatility.local is not None:
        raise InputError(
            f"LocalVol: the price{where} is NaN; fn(spot, t) must be finite at every spot > 0 and t >= 0"
        )
    if np.isnan(excess[index]) and (failure := METHODS[plan.method].failure):
        raise InputError(
            f'method "{plan.method}" cannot price the option{where}: {failure}; ' + alternatives(inputs.given)
        )
    count = f"{np.sum(~(excess <= 1))} of {excess.size} prices" if index else "The price"
    warnings.warn(
        f"{count} may miss tol = {priced.plan.tol:g}: the estimated error{where} is {error[index]:.2g}, "
        f'{excess[index]:.3g} times what is allowed (method "{plan.method}", '
        f"{plan.nodes} nodes). "
        f"{_advice(inputs, settings)}",
        AccuracyWarning,
        stacklevel=stacklevel,
    )


def _advice_on_greeks(settings: Settings) -> str:
    if isinstance(settings.method, Plan):
        return "Make a plan for these inputs with greeks=True"
    if settings.fixes_sizes:
        return "Raise nodes and steps, or leave them out"
    return "Larger sizes have stopped helping, as they do at a kink in the price; .errors has every estimate"


def report_greeks(
    found: Sensitivities | None, labels: tuple[str, ...], inputs: Inputs, settings: Settings
) -> None:
    """Warn of the concrete Greeks that may miss their tolerance."""
    if found is None or inputs.traced:
        return
    host = Sensitivities(*map(inputs.backend.to_numpy, found))
    with np.errstate(all="ignore"):
        excess = host.excess
    missed = ~(excess <= 1)
    if not missed.any():
        return
    names = [label for label, line in zip(labels, missed, strict=True) if line.any()]
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    line = int(np.argmax(excess.reshape(len(labels), -1).max(axis=1)))
    index, where = _worst_member(excess[line])
    members = f" for {missed.any(axis=0).sum()} of {missed[0].size} options" if index else ""
    value, error, allowed = (table[line][index] for table in (host.value, host.error, host.allowed))
    warnings.warn(
        f"{', '.join(names[:_MOST_NAMED])}{more} may miss the tolerance{members}: {labels[line]}{where} is "
        f"{value:.6g} with an estimated error of {error:.2g}, and {allowed:.2g} is allowed. "
        f"{_advice_on_greeks(settings)}",
        AccuracyWarning,
        stacklevel=4,
    )
