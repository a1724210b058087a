"""The terms that the flags of `jdgpu price` give, and the batch that their lists span."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jdgpu.books import notation
from jdgpu.books.notation import Spec
from jdgpu.books.terms import CONTRACT_FIELDS, STYLES, Terms, field_names, key_of, terms_of
from jdgpu.core.errors import InputError
from jdgpu.models.market import Market
from jdgpu.models.volatility import Heston

MAX_LISTED_PRICES = 5_000_000

_KINDS = {"call": "call", "c": "call", "put": "put", "p": "put"}
_ALWAYS_SHOWN = ("kind", "strike", "maturity")


def _each(parse: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    def parse_all(text: str) -> list[Any]:
        if not (parts := notation.items(text)):
            raise InputError("there is no value")
        return [parse(part) for part in parts]

    return parse_all


def _kind(text: str) -> str:
    if text.lower() not in _KINDS:
        raise InputError(f"{text!r:.80} must be call or put")
    return _KINDS[text.lower()]


_numbers = _each(notation.parse_number)


def _rate(text: str) -> Any:
    return notation.parse_curve(text) if ":" in text else _numbers(text)


def _dividends(text: str) -> Any:
    return () if text.lower() == "none" else Market(1.0, dividends=notation.parse_pairs(text)).dividends


def _grid(path: str) -> Any:
    from jdgpu.cli.vol_grids import read_vol_grid

    return read_vol_grid(path)


_PARSERS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(("strike", "lower", "upper", "rebate", "cash", "spot"), _numbers),
    "style": str,
    "knock": str,
    "kind": _each(_kind),
    "maturity": _each(notation.parse_years),
    "dates": notation.parse_dates,
    "rate": _rate,
    "dividend_yield": _rate,
    "dividends": _dividends,
    "jumps": notation.parse_law,
    "vol": lambda text: notation.parse_heston(text) if text.strip()[:1].isalpha() else _numbers(text),
    "local_vol": _grid,
    "leverage": _grid,
}
FIELD_FLAGS = tuple(_PARSERS)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def terms_from(flags: dict[str, str], model_file: str | None) -> Terms:
    """Read the model file, if there is one, and lay the flags over it. Numbers are left as lists."""
    terms: Terms = {}
    if model_file is not None:
        from jdgpu.models.model_file import load_model

        saved = load_model(model_file)
        terms = terms_of(saved.model, saved.market)
    if "vol" in flags and "local_vol" in flags:
        raise InputError("give --vol or --local-vol, but not both")
    for name, text in flags.items():
        try:
            value = _PARSERS[name](text)
        except InputError as error:
            raise InputError(f"{_flag(name)}: {str(error).removeprefix(f'{name}: ')}") from None
        if isinstance(value, Spec):
            terms |= {key_of(value.family, n): each for n, each in value.values.items() if value.family}
            value = value.family
        terms[{"local_vol": "vol", "leverage": "Heston.leverage"}.get(name, name)] = value
    return terms


def complete(terms: Terms, flags: dict[str, str]) -> Terms:
    """Settle the style and the kind, and refuse flags that are missing or that would have no effect."""
    style = terms.get("style", "barrier" if "lower" in terms or "upper" in terms else "european")
    needed = ("spot", "strike", "maturity", *(["dates"] if style == "bermudan" else []))
    if missing := [_flag(name) for name in needed if name not in terms]:
        raise InputError(f"missing {', '.join(missing)}")
    if terms.get("jumps") is None and "vol" not in terms:
        raise InputError("there is no model: give --jumps, --vol, --local-vol or --model")
    for name in CONTRACT_FIELDS[1:]:
        if name in terms and name not in field_names(STYLES[style]):
            owners = " or ".join(other for other, option in STYLES.items() if name in field_names(option))
            raise InputError(f"{_flag(name)} does not apply to the style {style}; it needs --style {owners}")
    if "leverage" in flags and terms.get("vol") is not Heston:
        raise InputError("--leverage needs --vol heston:...; without stochastic variance use --local-vol")
    in_use = {
        family.__name__ for family in (terms.get("jumps"), terms.get("vol")) if isinstance(family, type)
    }
    terms = {key: value for key, value in terms.items() if "." not in key or key.split(".")[0] in in_use}
    return {"kind": ["call"], **terms, "style": style}


def spread(terms: Terms, paired: bool) -> tuple[Terms, dict[str, Any]]:
    """Give each list an axis of its own, or all one axis if they are `paired`.

    Returns the terms, and those among them that tell the output's rows apart, by their column's name.
    """
    lists = {key: np.ravel(value) for key, value in terms.items() if isinstance(value, list | np.ndarray)}
    varying = [key for key, values in lists.items() if len(values) > 1]
    varying.sort(key=lambda key: ("kind", "maturity", "strike").index(key) if key in _ALWAYS_SHOWN else -1)
    sizes = [len(lists[key]) for key in varying]
    if paired and len(set(sizes)) > 1:
        lengths = ", ".join(f"{key} has {size}" for key, size in zip(varying, sizes, strict=True))
        raise InputError(f"--paired needs lists of one length, but {lengths}")
    if not paired and math.prod(sizes) > MAX_LISTED_PRICES:
        raise InputError(
            f"the lists make {math.prod(sizes):,} prices, over the limit of {MAX_LISTED_PRICES:,}"
        )
    terms = terms | {key: values[0].item() for key, values in lists.items() if len(values) == 1}
    for axis, key in enumerate(varying):
        terms[key] = lists[key].reshape(-1, *[1] * (0 if paired else len(varying) - axis - 1))
    shown = [*(key for key in varying if key not in _ALWAYS_SHOWN), *_ALWAYS_SHOWN]
    return terms, {key.lower().replace(".", "_"): terms[key] for key in shown}
