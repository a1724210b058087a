"""Model files: a model, its market and the statistics of its fit, as versioned JSON."""

from __future__ import annotations

import dataclasses
import difflib
import json
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jdgpu.core.errors import InputError
from jdgpu.core.records import Record, on_host
from jdgpu.models import jumps
from jdgpu.models.jumps import JumpLaw
from jdgpu.models.jumps.sum import Sum
from jdgpu.models.market import Curve, Market
from jdgpu.models.model import Model
from jdgpu.models.piecewise import Piecewise, PiecewiseLaw, PiecewiseVol
from jdgpu.models.volatility import Heston, LocalVol, LocalVolGrid
from jdgpu.models.volatility.local import LocalVolSteps
from jdgpu.tables import limits
from jdgpu.tables.atomic import atomic_write
from jdgpu_backends import is_traced

FORMAT, VERSION = "jdgpu-model", 2
_SINCE_VERSION_2 = (Sum, Piecewise, LocalVolSteps)
"""A model with none of these is written as version 1, which every release reads."""

_TYPES: dict[str, type[Record]] = {
    "Model": Model,
    "Market": Market,
    "Curve": Curve,
    "Heston": Heston,
    "LocalVol": LocalVolGrid,
    "LocalVolSteps": LocalVolSteps,
    "Sum": Sum,
    "Piecewise": Piecewise,
} | {name: getattr(jumps, name) for name in jumps.__all__ if name != "JumpLaw"}
_NAMES = {cls: name for name, cls in _TYPES.items()} | dict.fromkeys(
    (PiecewiseLaw, PiecewiseVol), "Piecewise"
)
_LISTS = {Sum: "laws", Piecewise: "pieces"}
"""The fields whose items are read one by one."""


@dataclasses.dataclass(frozen=True)
class ModelFile:
    """What `load_model` returns. `market` is None, and `fit` is empty, if the file has none."""

    model: Model
    market: Market | None
    fit: dict[str, Any]


def save_model(
    path: str | os.PathLike[str],
    model: Model,
    market: Market | None = None,
    *,
    fit: Mapping[str, Any] | None = None,
) -> None:
    """Write a model file, from which `load_model` reads every number back exactly.

    Parameters
    ----------
    path : path
    model : Model
    market : Market, optional
    fit : dict, optional
        Statistics or notes to keep with the model, as JSON values. NaN is written as null.

    Raises
    ------
    InputError
        If the model holds a function, or the file cannot be written. An earlier file is then left whole.
    """
    if not isinstance(model, Model) or not isinstance(market, Market | None):
        raise InputError(f"save_model takes a path, a Model and a Market; got {model!r:.60}, {market!r:.60}")
    version = 2 if any(isinstance(record, _SINCE_VERSION_2) for record in model._records()) else 1
    document = {"format": FORMAT, "version": version, "model": _encoded(model), "market": _encoded(market)}
    text = json.dumps(document | {"fit": _plain(dict(fit or {}), "fit")}, indent=2, allow_nan=False)
    with atomic_write(path) as file:
        file.write(f"{text}\n".encode())


def load_model(path: str | os.PathLike[str]) -> ModelFile:
    """Read a file that `save_model`, `Fit.save` or ``jdgpu calibrate`` wrote.

    Nothing in the file is imported or run: a user's own jump law must be defined already.

    Returns
    -------
    ModelFile
        With `.model`, `.market` and `.fit`.

    Raises
    ------
    InputError
        If the file is damaged, is from a newer release, or holds a value outside its domain.
    """
    try:
        document = _document(Path(path).expanduser())
        model, market = (_decoded(document.get(name), name) for name in ("model", "market"))
        fit = document.get("fit") or {}
        for name, value, expected in (("model", model, Model), ("market", market, Market | None)):
            if not isinstance(value, expected):
                raise InputError(f'"{name}" must be an object with "type": "{name.title()}"')
        if not isinstance(fit, dict):
            raise InputError('"fit" must be an object')
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: it is nested too deeply to be a model file") from None
    return ModelFile(model, market, fit)


def _encoded(value: Any) -> Any:
    if value is None:
        return None
    if isinstance(value, tuple):
        return [_encoded(item) for item in value]
    if isinstance(value, Record):
        return _encoded_record(value)
    if is_traced(value):
        raise InputError("a model cannot be saved while JAX is tracing it; save it outside jit and grad")
    array = np.asarray(on_host(value))
    if array.dtype == np.float32 or not array.size:
        dtype = "float32" if array.dtype == np.float32 else "float64"
        return {"type": "array", "dtype": dtype, "shape": array.shape, "values": array.ravel().tolist()}
    return array.astype(np.float64).tolist()


def _encoded_record(record: Record) -> dict[str, Any]:
    cls = type(record)
    if isinstance(record, LocalVol) and cls not in _NAMES:
        raise InputError(
            "LocalVol(fn) cannot be saved, because it holds a function. Tabulate it with "
            "LocalVol.from_grid(spots, times, vols)"
        )
    if cls not in _NAMES and not isinstance(record, JumpLaw):
        raise InputError(f"a model file cannot hold a {cls.__name__}")
    if "type" in cls._intervals or "type" in cls._settings:
        raise InputError(f'{cls.__name__} cannot be saved, because it has a field named "type"')
    fields = {name: _encoded(getattr(record, name)) for name in cls._intervals}
    record._check()
    settings = {name: _plain(getattr(record, name), f"{cls.__name__}.{name}") for name in cls._settings}
    return {"type": _NAMES.get(cls) or _full_name(cls)} | fields | settings


def _plain(value: Any, where: str) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item, f"{where}.{key}") for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, where) for item in value]
    if not isinstance(value, str | int | float | None):
        raise InputError(f"{where} = {value!r:.60} cannot be saved: use numbers, text, lists and dicts")
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _document(path: Path) -> dict[str, Any]:
    try:
        limits.check_bytes(path.stat().st_size, "the file is")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from None
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:  # Saved in a code page, which can only touch the notes.
        text = data.decode("cp1252", errors="replace")
    try:
        document = json.loads(text.strip("\ufeff\x1a \t\r\n"), object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"it is damaged, or is not a JSON model file ({error})") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f'it is not a model file, which has "format": "{FORMAT}"')
    version = document.get("version")
    if type(version) not in (int, float) or not version >= 1:  # type: ignore[operator]
        raise InputError(f'"version" = {version!r:.40} must be a whole number, at least 1')
    if version not in range(1, VERSION + 1):
        raise InputError(
            f"it has format version {version}, and this release reads 1 to {VERSION}; upgrade jdgpu"
        )
    _require_known(document, ("format", "version", "model", "market", "fit"), "the file")
    return document


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in pairs:
        if name in fields:
            raise InputError(f'"{name:.60}" appears twice in one object')
        fields[name] = value
    return fields


def _require_known(fields: dict[str, Any], known: tuple[str, ...], where: str) -> None:
    """A misspelt field would otherwise fall back to its default, and change prices without a word."""
    for name in fields:
        if name not in known:
            close = difflib.get_close_matches(name.strip().lower(), known, 1)
            hint = f'did you mean "{close[0]}"?' if close else f"its fields are {', '.join(known)}"
            raise InputError(f'{where} has an unknown field "{name:.60}"; {hint}')


def _decoded(value: Any, where: str) -> Any:
    if value is None:
        return None
    if not isinstance(value, dict):
        return _numbers(value, where)
    fields = dict(value)
    if not isinstance(name := fields.pop("type", None), str):
        raise InputError(f'{where} has no "type"')
    if name == "array":
        return _typed_array(fields, where)
    cls = _TYPES.get(name) or _own_law(name, where)
    _require_known(fields, (*cls._intervals, *cls._settings), where)
    for field in dataclasses.fields(cls):  # type: ignore[arg-type]
        if field.name not in fields and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f'{where} lacks the field "{field.name}"')

    def read(key: str, item: Any) -> Any:
        if key != _LISTS.get(cls):
            return _hashable(item) if key in cls._settings else _decoded(item, f"{where}.{key}")
        if not isinstance(item, list):
            raise InputError(f"{where}.{key} must be a list")
        return [_decoded(each, f"{where}.{key}[{place}]") for place, each in enumerate(item)]

    return cls(**{key: read(key, item) for key, item in fields.items()})


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _numbers(value: Any, where: str) -> Any:
    try:
        items = np.array(value, dtype=object)
        if all(type(item) in (int, float) for item in items.flat):
            return items.astype(np.float64) if items.ndim else float(value)
    except (ValueError, OverflowError, RuntimeError):
        pass
    raise InputError(f"{where} must be a number or a rectangular list of numbers; got {value!r:.60}")


def _typed_array(fields: dict[str, Any], where: str) -> Any:
    _require_known(fields, ("dtype", "shape", "values"), where)
    if fields.get("dtype") not in ("float32", "float64"):
        raise InputError(f'{where}.dtype must be "float32" or "float64"')
    values = _numbers(fields.get("values"), f"{where}.values")
    try:
        return np.asarray(values, dtype=fields["dtype"]).reshape(tuple(fields["shape"]))
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{where}.shape does not fit its {np.size(values)} values") from None


def _full_name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__name__}"


def _subclasses(cls: Any) -> Iterator[type]:
    for child in cls.__subclasses__():
        yield child
        yield from _subclasses(child)


def _own_law(name: str, where: str) -> type[Record]:
    """The user's law of this name, even if it has moved to another module. The latest definition wins."""
    short = name.rpartition(".")[2]
    laws = {_full_name(law): law for law in _subclasses(JumpLaw) if law.__name__ == short}
    laws = {full: law for full, law in laws.items() if not full.startswith("jdgpu.")}
    if name in laws or len(laws) == 1:
        return laws.get(name) or laws.popitem()[1]
    if laws:
        raise InputError(f'{where}: "{name:.80}" could be any of {", ".join(laws)}; put one in the file')
    raise InputError(
        f'{where} has the type "{name:.80}", which is none of {", ".join(_TYPES)}. If it is your own '
        "JumpLaw, import the module that defines it before loading the file"
    )
