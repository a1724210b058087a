"""The terms that the flags of `jdgpu price` give, and the batch that their lists span."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

from jdgpu.books import composites, notation
from jdgpu.books.fields import (
    DEFAULT_STYLE,
    Field,
    FlagText,
    Style,
    fields_by_name,
    fields_of,
    implied_styles,
    name_of,
    parse_style,
    require_free_names,
)
from jdgpu.books.notation import VOLS, Spec, flag_of
from jdgpu.books.terms import Terms, families_in, field_names, key_of, terms_of
from jdgpu.contracts import styles
from jdgpu.core.errors import InputError
from jdgpu.models.market import Market

MAX_LISTED_PRICES = 5_000_000

_ALWAYS_SHOWN = ("kind", "strike", "maturity")
_METAVARS = {"schedule": "N|TIMES", "bool": "[true|false]", "int": "N", "float": "X", "str": "TEXT"}


def _metavar(field: Field) -> str:
    return "|".join(field.choices) or _METAVARS.get(field.form, "LIST")


def _help(fields: Sequence[Field], style_count: int) -> str:
    """What each contract says of a field, once for all that say the same."""
    owners: dict[str, list[str]] = {}
    for field in fields:
        parts = [field.declared.metadata.get("help", "")]
        parts += ["In years, or as 30d, 2w, 6m."] * (field.form == "years")
        if (default := field.default) is not None:
            parts.append(f"Default: {f'{default:g}' if type(default) is float else str(default).lower()}.")
        elif field.may_be_none:
            parts.append(f"Default: {'continuous' if field.form == 'schedule' else 'none'}.")
        owners.setdefault(" ".join(filter(None, parts)), []).append(field.owner.lower())
    return " ".join(
        text if 2 * len(names) > style_count else f"[{', '.join(names)}] {text}".strip()
        for text, names in owners.items()
    )


def _style_help() -> str:
    implied = (
        f"{name_of(style)} if there is {' or '.join(flag_of(field.name) for field in fields)}, else "
        for style, fields in implied_styles().items()
    )
    return f"One of {', '.join(styles())}. Default: {''.join(implied)}{name_of(DEFAULT_STYLE)}."


def contract_flags(contracts: Collection[Style], taken: Collection[str]) -> list[click.Parameter]:
    """--style, and a flag for each field of some contract, unless its name is `taken`."""
    flags: list[click.Parameter] = [click.Option(["--style"], metavar="NAME", help=_style_help())]
    for name, fields in fields_by_name(contracts).items():
        if name not in taken:
            is_switch = all(field.form == "bool" for field in fields)
            bare: dict[str, Any] = {"is_flag": False, "flag_value": "true"} if is_switch else {}
            spellings = dict.fromkeys((flag_of(name), f"--{name}", name))
            metavar = " or ".join(dict.fromkeys(map(_metavar, fields)))
            flags.append(
                click.Option(list(spellings), metavar=metavar, help=_help(fields, len(contracts)), **bare)
            )
    return flags


def _numbers(text: str) -> list[float]:
    return notation.parse_each(text, notation.parse_number)


def _rate(text: str) -> Any:
    return notation.parse_curve(text) if ":" in text else _numbers(text)


def _dividends(text: str) -> Any:
    return () if text.lower() == "none" else Market(1.0, dividends=notation.parse_pairs(text)).dividends


def _grid(path: str) -> Any:
    from jdgpu.cli.vol_grids import read_vol_grid

    return read_vol_grid(path)


_PARSERS: dict[str, Callable[[str], Any]] = {
    "style": parse_style,
    "spot": _numbers,
    "rate": _rate,
    "dividend_yield": _rate,
    "dividends": _dividends,
    "jumps": composites.parse_jumps,
    "vol": lambda text: _numbers(text) if composites.is_numbers(text) else composites.parse_vol(text),
    "local_vol": _grid,
    "leverage": _grid,
}
_LEVERAGED = [family for family in VOLS.values() if "leverage" in field_names(family)]
_KEYS = {"local_vol": ["vol"], "leverage": [key_of(family, "leverage") for family in _LEVERAGED]}


def given_flags(options: dict[str, Any], taken: Collection[str]) -> dict[str, str]:
    """The flags that describe the contract, the market and the model, in the output's order."""
    fields = [name for name in fields_by_name(styles().values()) if name not in taken]
    return {name: options[name] for name in (*fields, *_PARSERS) if options[name] is not None}


def pairs_of(flag: str, values: Sequence[str]) -> dict[str, str]:
    """Read a flag that takes NAME=VALUE, repeated or separated by commas."""
    pairs = [pair.partition("=") for value in values for pair in re.split(r",(?=\s*\w+\s*=)", value)]
    if wrong := [name for name, equals, value in pairs if not (name.strip() and equals and value.strip())]:
        raise InputError(f"{flag} takes NAME=VALUE; got {wrong[0]!r:.80}")
    return {name.strip(): value.strip() for name, _, value in pairs}


def models_from(values: Sequence[str]) -> str | dict[str, Any] | None:
    """The file that --model names, which is the last if it repeats; or the file of each underlying."""
    files, by_name = [], dict[str, Any]()
    for value in values:
        path = Path(value).expanduser()
        if path.is_dir():
            from jdgpu.books.underlyings import model_files

            by_name |= model_files(path)
        elif "=" in value and not path.exists():
            name, file = _name_and_file(value)
            by_name[name] = file
        else:
            files.append(value)
    if files and by_name:
        raise InputError(
            f"--model {files[0]} needs its underlying, as the others have: write NAME={files[0]}"
        )
    return files[-1] if files else by_name or None


def _name_and_file(value: str) -> tuple[str, str]:
    """A name may hold the sign too, as EUR= and CL=F do."""
    for at in (at for at, letter in enumerate(value) if letter == "=" and at):
        if Path(value[at + 1 :]).expanduser().is_file():
            return value[:at], value[at + 1 :]
    raise InputError(f"--model {value}: there is no file {value.partition('=')[2]}")


def terms_from(flags: dict[str, str], model_file: str | None = None) -> Terms:
    """Read the model file, if there is one, and lay the flags over it. Numbers are left as lists."""
    terms: Terms = {}
    if model_file is not None:
        from jdgpu.models.model_file import load_model

        saved = load_model(model_file)
        terms = terms_of(saved.model, saved.market)
    if "vol" in flags and "local_vol" in flags:
        raise InputError("give --vol or --local-vol, but not both")
    for name, text in flags.items():
        with notation.naming_flag(name):
            value = _PARSERS.get(name, FlagText)(text)
        if isinstance(value, Spec):
            terms |= {key_of(value.family, n): each for n, each in value.values.items() if value.family}
            value = value.family
        terms |= dict.fromkeys(_KEYS.get(name, [name]), value)
    return terms


def _contract_terms(style: Style, terms: Terms) -> Terms:
    found: Terms = {"style": style}
    for name, field in fields_of(style).items():
        if name in terms:
            found[name] = field.given(terms[name])
        elif not field.has_default:
            found[name] = field.default
            if field.may_be_none:
                warnings.warn(
                    f"there is no {flag_of(name)}, so the {name_of(style)} has {name} = None", stacklevel=2
                )
    return found


def complete(terms: Terms, flags: dict[str, str], taken: Collection[str]) -> Terms:
    """Settle the style and read its flags, and refuse those that are missing or that would have no effect."""
    implied = (style for style, fields in implied_styles().items() if any(x.name in terms for x in fields))
    style = terms.get("style") or next(implied, DEFAULT_STYLE)
    require_free_names(style, taken)
    needed = ("spot", *(name for name, field in fields_of(style).items() if field.is_required))
    if missing := [flag_of(name) for name in needed if name not in terms]:
        raise InputError(f"missing {', '.join(missing)}")
    if terms.get("jumps") is None and "vol" not in terms:
        raise InputError("there is no model: give --jumps, --vol, --local-vol or --model")
    for name, value in terms.items():
        if isinstance(value, FlagText) and name not in fields_of(style):
            owners = " or ".join(other for other, contract in styles().items() if name in fields_of(contract))
            raise InputError(
                f"{flag_of(name)} does not apply to the style {name_of(style)}; it needs --style {owners}"
            )
    if "leverage" in flags and not any(family in _LEVERAGED for family in families_in(terms)):
        raise InputError("--leverage needs --vol heston:...; without stochastic variance use --local-vol")
    in_use = {family.__name__ for family in families_in(terms)}
    terms = {key: value for key, value in terms.items() if "." not in key or key.split(".")[0] in in_use}
    return terms | _contract_terms(style, terms)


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
    shown = [key for key in varying if key not in _ALWAYS_SHOWN]
    shown += [key for key in _ALWAYS_SHOWN if terms.get(key) is not None]
    return terms, {key.lower().replace(".", "_"): terms[key] for key in shown}
