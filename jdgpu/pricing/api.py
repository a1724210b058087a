"""The entry points: `price`, `solve` and `plan`."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from jdgpu.contracts import Contract
from jdgpu.core.errors import AccuracyWarning, InputError
from jdgpu.methods.plans import Plan
from jdgpu.methods.registry import METHODS
from jdgpu.models.market import Market
from jdgpu.models.model import Model
from jdgpu.pricing.choice import Settings, alternatives
from jdgpu.pricing.inputs import Inputs
from jdgpu.pricing.scheduler import Priced, run
from jdgpu_backends import Array, register_tree


@dataclass(frozen=True)
class Solution:
    """Prices with their estimated absolute errors, in units of currency, and the plan that gave them."""

    value: Array
    error: Array
    plan: Plan


register_tree(
    Solution,
    lambda s: ((s.value, s.error), s.plan),
    lambda plan, arrays: Solution(arrays[0], arrays[1], plan),
)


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
    index = tuple(int(i) for i in np.unravel_index(np.argmax(excess), excess.shape))
    where = f" at index {index[0] if len(index) == 1 else index}" if index else ""
    plans, choice = priced.assignments[0]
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


def checked(
    option: Contract, model: Model, market: Market, backend: str | None, settings: Settings
) -> Priced:
    inputs = Inputs(option, model, market, backend)
    priced = run(inputs, settings if inputs.traced else settings._replace(with_error=True))
    report(priced, inputs, settings)
    return priced


def price(
    option: Contract,
    model: Model,
    market: Market,
    *,
    method: str | Plan = "auto",
    tol: float | None = None,
    nodes: int | None = None,
    steps: int | None = None,
    backend: str | None = None,
) -> Array:
    """Price a batch of options.

    Parameters
    ----------
    option, model, market
        Their numeric fields, and the option's `kind`, broadcast against each other.
    method : str or Plan
        "auto", "fourier", "fft", "graded", "matrix", "banded", "boundary", or what `plan` returned.
    tol : float, optional
        The absolute error allowed per unit of spot; for a digital, ten times it per unit of cash. The
        default is 1e-6, or 1e-5 on a Heston grid, or 1e-4 in float32.
    nodes, steps : int, optional
        Fix the grid, and return the one solve on it with no extrapolation.
    backend : {"numpy", "jax", "cupy"}, optional
        Move the inputs there. By default the backend, device and dtype follow the arrays passed in.

    Returns
    -------
    array
        Prices, in the shape to which the fields broadcast.

    Raises
    ------
    InputError
        If a concrete value is outside its domain. A traced one gives NaN in its own rows.

    Warns
    -----
    AccuracyWarning
        If the estimated error of a concrete result is more than `tol` allows.
    """
    return checked(
        option, model, market, backend, Settings(method, tol, nodes, steps, with_error=False)
    ).value


def solve(
    option: Contract,
    model: Model,
    market: Market,
    *,
    method: str | Plan = "auto",
    tol: float | None = None,
    nodes: int | None = None,
    steps: int | None = None,
    backend: str | None = None,
) -> Solution:
    """Price as `price` does, and return `.value`, `.error` and `.plan`.

    Under `jax.jit` nothing can warn, so `.error` is the way to check a result there.
    """
    priced = checked(option, model, market, backend, Settings(method, tol, nodes, steps))
    return Solution(priced.value, priced.error, priced.plan)


def plan(
    option: Contract,
    model: Model,
    market: Market,
    *,
    method: str | Plan = "auto",
    tol: float | None = None,
    nodes: int | None = None,
    steps: int | None = None,
    backend: str | None = None,
) -> Plan:
    """Choose the method and sizes once, to be passed to `price` as ``method=``.

    The plan has room to spare, and the grids follow the parameters, so it stays valid as they move.
    The arguments are those of `price`.
    """
    return checked(
        option, model, market, backend, Settings(method, tol, nodes, steps, headroom=True, plan_only=True)
    ).plan
