"""The entry points: `price`, `solve` and `plan`."""

from __future__ import annotations

from dataclasses import dataclass

from jdgpu.contracts import Contract
from jdgpu.methods.plans import Plan
from jdgpu.models.market import Market
from jdgpu.models.model import Model
from jdgpu.pricing.choice import Settings
from jdgpu.pricing.greeks import checked_greeks, labels_of
from jdgpu.pricing.inputs import Inputs
from jdgpu.pricing.reporting import report
from jdgpu.pricing.scheduler import Priced, run
from jdgpu.pricing.sensitivities.targets import Wanted
from jdgpu_backends import Array, register_tree

_SHARE_FOR_REUSE = 0.5
"""What a plan may use of a Greek's tolerance. The rest is for parameters that move."""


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
        "auto", "fourier", "returns", "fft", "graded", "matrix", "banded", "adi", "boundary", or a plan.
    tol : float, optional
        The absolute error allowed per unit of spot; for a digital, a touch or a note, ten times it per unit
        of cash. The default is 1e-6; 1e-5 on a grid with an axis for a variance or a state, and 1e-4 with
        both or in float32.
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
    greeks: bool = False,
) -> Plan:
    """Choose the method and sizes once, to be passed to `price` as ``method=``.

    The plan has room to spare, and the grids follow the parameters, so it stays valid as they move.
    With `greeks` its sizes also serve derivatives, whether from `greeks` or from ``jax.grad``. The other
    arguments are those of `price`.
    """
    settings = Settings(method, tol, nodes, steps, headroom=True, plan_only=not greeks)
    if not greeks:
        return checked(option, model, market, backend, settings).plan
    wanted = Wanted(labels_of(model), _SHARE_FOR_REUSE)
    return checked_greeks(Inputs(option, model, market, backend), settings, wanted).plan
