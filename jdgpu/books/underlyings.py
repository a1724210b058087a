"""The terms that fill in a book's rows: the same for all, or a model and a market for each underlying."""

from __future__ import annotations

import functools
import os
import re
import urllib.parse
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jdgpu.books.fields import name_of
from jdgpu.books.phrases import EXERCISES
from jdgpu.books.terms import Terms, terms_of
from jdgpu.core.errors import InputError
from jdgpu.core.records import on_host
from jdgpu.models.market import Market
from jdgpu.quotes.symbols import underlying_name

_SPELLINGS: tuple[Callable[[str], str], ...] = (
    str,
    underlying_name,
    lambda name: re.sub(r"[\W_]", "", underlying_name(name)),
)
"""From the strictest: a name matches in the first of these that finds one model."""


def model_files(folder: str | os.PathLike[str]) -> dict[str, Path]:
    """The NAME.json files of a folder, by name. A name is percent-encoded where a file's cannot hold it."""
    paths = sorted(Path(folder).expanduser().glob("*.json"))
    if not paths:
        raise InputError(f"{os.fspath(folder)}: the folder has no model file, NAME.json")
    return {urllib.parse.unquote(path.stem): path for path in paths}


def is_folder(model: Any) -> bool:
    return isinstance(model, str | os.PathLike) and Path(model).expanduser().is_dir()


def model_terms(model: Any, market: Market | None = None) -> Terms:
    """Flatten a model, a (model, market) pair, a fit or a model file. `market` serves one that has none."""
    if isinstance(model, str | os.PathLike):
        from jdgpu.models.model_file import load_model

        model = load_model(model)
    if hasattr(model, "model") and hasattr(model, "market"):
        model = model.model, model.market
    model, own = model if isinstance(model, tuple) and len(model) == 2 else (model, None)
    return terms_of(model, market if own is None else own)


class Underlyings:
    """`model` and `market` are each one for all or a mapping by name, and `overrides` are laid over them.

    `flagged` are the keys that some underlying has a value for.
    """

    def __init__(self, model: Any, market: Any, overrides: Terms) -> None:
        self.overrides, self._found = overrides, dict[str, Terms | None]()
        model = model_files(model) if is_folder(model) else model
        self.models, self.markets = (_Named(x) if isinstance(x, Mapping) else None for x in (model, market))
        self.by_name = self.models is not None or self.markets is not None
        self._model, self._market = model, None if self.markets else market
        self.shared = ({} if self.models else model_terms(model)) | terms_of(None, self._market) | overrides
        self.flagged = {key for key, value in self.shared.items() if value is not None}
        self.flagged |= {"vol", "jumps"} if self.models else set()
        self.flagged |= {"spot", "rate", "dividend_yield"} if self.by_name else set()

    @property
    def has_product_style(self) -> bool:
        """Whether a flag gives a style, such as digital, that a column of exercise styles leaves open."""
        return "style" in self.overrides and name_of(self.overrides["style"]) not in EXERCISES

    def knows(self, name: str) -> bool:
        return all(each.find(name) is not None for each in (self.models, self.markets) if each)

    def terms(self, name: str) -> Terms | None:
        """None for an underlying that lacks its model or its market."""
        if not self.by_name:
            return self.shared
        if name not in self._found:
            self._found[name] = self._own_terms(name) if self.knows(name) else None
        return self._found[name]

    def _own_terms(self, name: str) -> Terms:
        try:
            terms = model_terms(self.models.find(name), self._market) if self.models else self.shared
            market = self.markets.find(name) if self.markets else None
            return terms | terms_of(None, market) | self.overrides
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    def spot(self, name: str) -> float:
        spots = np.ravel(on_host((self.terms(name) or {}).get("spot", np.nan)))
        return float(spots[0]) if spots.size == 1 else np.nan

    def why_none(self, name: str) -> str:
        if not name:
            return "the underlying is blank, so the row has no model"
        lacks_model = self.models is not None and self.models.find(name) is None
        what, named = ("model", self.models) if lacks_model else ("market", self.markets)
        return f"there is no {what} for the underlying {name!r:.80}; there is one for {named!s:.80}"


class _Named:
    """A mapping whose names match in any case, and with or without punctuation."""

    def __init__(self, given: Mapping[Any, Any]) -> None:
        if not given:
            raise InputError("a dict of models or markets needs an underlying")
        self.given = {str(name): value for name, value in given.items()}

    def __str__(self) -> str:
        return ", ".join(self.given)

    @functools.cached_property
    def _indexes(self) -> list[dict[str, list[Any]]]:
        indexes: list[dict[str, list[Any]]] = [{} for _ in _SPELLINGS]
        for index, spelled in zip(indexes, _SPELLINGS, strict=True):
            for name, value in self.given.items():
                index.setdefault(spelled(name), []).append(value)
        return indexes

    def find(self, name: str) -> Any:
        matches = (
            index.get(spelled(name), []) for index, spelled in zip(self._indexes, _SPELLINGS, strict=True)
        )
        return next((found[0] for found in matches if len(found) == 1 and name), None)
