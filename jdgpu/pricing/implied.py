"""The Black–Scholes volatility that reproduces a price."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from jdgpu.contracts import Contract, payoff_sign
from jdgpu.core.domains import Condition, common_shape, require
from jdgpu.core.errors import InputError
from jdgpu.core.records import Number, Record, as_number, on_host
from jdgpu.methods.plans import Plan
from jdgpu.models.market import Market
from jdgpu.pricing.choice import Settings, as_tolerance
from jdgpu.pricing.implied_ranges import Form, Implied, Terms, in_closed_form
from jdgpu.pricing.implied_solves import by_solving
from jdgpu_backends import Array, BackendError, backend_of, is_traced


def implied_vol(
    price: Number,
    option: Contract,
    market: Market,
    *,
    invalid: Literal["raise", "nan"] = "raise",
    dividends: Literal["drop", "forward"] | None = None,
    root: Literal["lower", "higher"] = "lower",
    method: str | Plan = "auto",
    tol: float | None = None,
) -> Array:
    """The constant volatility at which Black and Scholes give this price.

    Parameters
    ----------
    price : array_like
        It broadcasts with the fields of the option and the market.
    option : European, American or Digital
    market : Market
    invalid : {"raise", "nan"}
        What a price that no vol gives leads to. "nan" spares the other members.
    dividends : {"drop", "forward"}, optional
        "drop" inverts `price` itself, in which the spot drops by each cash dividend. It is what an American
        gets. "forward", the default for the others, takes the dividends off the forward and uses Black's
        formula. That gives the vol of the spot net of them, which is higher.
    root : {"lower", "higher"}
        Which vol to return where two give the price, as they do for a digital struck above the forward.
    method, tol
        As in `price`, for what has no closed form: an American, and "drop" with cash dividends. The true
        price at the result is within `tol` of `price`.

    Returns
    -------
    array
        The least vol if a whole range gives the price: so 0 for an American at its exercise value. A price
        that only an endless vol gives has inf. Derivatives are those of the exact inverse. Invalid values
        that are traced give NaN in their own places.

    Raises
    ------
    InputError
        If no vol gives a price, unless ``invalid="nan"``.

    Warns
    -----
    AccuracyWarning
        If a concrete result may miss `tol`.
    """
    _require_choice("invalid", invalid, ("raise", "nan"))
    found = invert(price, option, market, dividends, root, Settings(method, tol))
    if invalid == "raise" and not is_traced(found.vol):
        _require_vols(as_number("implied_vol", "price", price), option, found)
    return found.vol


def invert(
    price: Number, option: Contract, market: Market, dividends: str | None, root: str, settings: Settings
) -> Implied:
    """As ``implied_vol(..., invalid="nan")``, with what explains each NaN."""
    form = _form(option, market, dividends, root)
    if settings.tol is not None:
        as_tolerance(settings.tol)
    option._check()
    market._check()
    quote, terms = _as_arrays(price, option, market)
    backend = backend_of(quote)
    if not form.is_american and not form.drops:
        return Implied(*backend.jit(in_closed_form, 2)(quote, terms, form))
    return by_solving(quote, terms, form, option, market, settings)


def _require_choice(name: str, given: Any, choices: tuple[str, str]) -> None:
    if not (isinstance(given, str) and given in choices):
        raise InputError(f'implied_vol: {name} = {given!r:.80} must be "{choices[0]}" or "{choices[1]}"')


def _form(option: Contract, market: Market, dividends: str | None, root: str) -> Form:
    if not (isinstance(option, Contract) and option.standard_payoff and option.exercisable != "on dates"):
        raise InputError(
            f"implied_vol: option must be a European, an American or a Digital; got {type(option).__name__}"
        )
    if not isinstance(market, Market):
        raise InputError(f"implied_vol: market must be a Market; got {type(market).__name__}")
    is_american = option.exercisable is not None
    dividends = ("drop" if is_american else "forward") if dividends is None else dividends
    _require_choice("dividends", dividends, ("drop", "forward"))
    _require_choice("root", root, ("lower", "higher"))
    if is_american and dividends == "forward" and market.dividends:
        raise InputError(
            'implied_vol: dividends = "forward" does not apply to an American, whose exercise depends on '
            "when they are paid; leave it out"
        )
    drops = dividends == "drop" and bool(market.dividends)
    return Form(option.standard_payoff == "digital", is_american, drops, root == "higher")


def _as_arrays(price: Number, option: Contract, market: Market) -> tuple[Array, Terms]:
    """Bring every number to one backend, dtype and device."""
    given = as_number("implied_vol", "price", price)
    numbers = [(given, hasattr(price, "dtype") and "float" in str(price.dtype))]
    shapes = {"price": getattr(given, "shape", ()), "kind": np.shape(option.kind)}
    for record in (option, *market._records()):
        for name, value in record._own_numbers().items():
            numbers.append((value, name not in record.__dict__.get("_untyped", ())))
            if name not in record._shared:
                shapes[name] = getattr(value, "shape", ())
    common_shape(shapes)
    try:
        backend = backend_of(*(value for value, _ in numbers), market.dividends)
    except BackendError as error:
        raise InputError(f"implied_vol: {error}") from None
    typed = [x for x, counts in numbers if counts and hasattr(x, "dtype") and not getattr(x, "weak_type", 0)]
    single = typed and all("float64" not in str(value.dtype) for value in typed)
    dtype = backend.xp.float32 if single else backend.widest_float()
    device = next((backend.device_of(x) for x, _ in numbers if backend_of(x) is backend), None)

    def convert(value: Any) -> Array:
        return backend.asarray(backend.whole(value), dtype, device)

    def convert_field(owner: Record, name: str, value: Any) -> Array:
        return convert(value)

    dividends = backend.xp.reshape(convert([x for pair in market.dividends for x in pair]), (-1, 2))
    own = payoff_sign(option), option.strike, option.maturity, getattr(option, "cash", 1.0)
    sign, strike, time, cash = map(convert, own)
    return convert(given), Terms(
        sign, strike, time, cash, market._with(dividends=())._map(convert_field), dividends
    )


def _require_vols(price: Array, option: Contract, found: Implied) -> None:
    xp = backend_of(found.vol).xp
    if not xp.any(xp.isnan(found.vol)):
        return
    vol, low, high, forward, price = np.broadcast_arrays(*map(on_host, (*found, price)))
    positive = Condition(
        "the discounted forward", forward > 0, "> 0: the dividends are worth more than the spot"
    )
    require("implied_vol", positive, forward)
    first = np.unravel_index(np.argmax(np.isnan(vol)), vol.shape)
    is_digital = option.standard_payoff == "digital"
    name = "the digital's range over all vols" if is_digital else "the option's no-arbitrage range"
    advice = 'No vol gives it; pass invalid="nan" to get NaN in its place'
    allowed = f"in [{low[first]:.10g}, {high[first]:.10g}], {name}. {advice}"
    require("implied_vol", Condition("price", ~np.isnan(vol), allowed), price)
