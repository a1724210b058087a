"""What is to be fitted, and the models from which the search sets out."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from jdgpu.calibration.coordinates import (
    CONSTANT_VOL,
    LOCAL_VOLS,
    Name,
    owner_of,
    plain,
    to_model,
    with_value,
)
from jdgpu.core.domains import Condition, require
from jdgpu.core.errors import InputError
from jdgpu.core.records import Record, as_number, on_host
from jdgpu.models.jumps import CGMY, GH, NIG, VG, JumpLaw, Kou, Meixner, Merton
from jdgpu.models.model import Model
from jdgpu.models.volatility import LocalVol, Volatility

Fixed = str | Iterable[str] | Mapping[str, float]

_TAILS = ((3.0, 12.0), (8.0, 25.0), (1.0, 8.0), (6.0, 6.0), (25.0, 40.0), (8.0, 3.0))
"""Decay rates of the left and right tails, for a vol of 20%."""
_DRAWS = 64


def _nig(left: float, right: float, variance: float) -> tuple[float, ...]:
    alpha = (left + right) / 2
    return alpha, (left - right) / 2, variance * (left * right) ** 1.5 / alpha**2


def _meixner(left: float, right: float, variance: float) -> tuple[float, ...]:
    a, b = 2 * math.pi / (left + right), math.pi * (left - right) / (left + right)
    return a, b, 2 * variance * (math.cos(b / 2) / a) ** 2


def _vg(left: float, right: float, variance: float) -> tuple[float, ...]:
    rate = variance / (left**-2 + right**-2)
    return math.sqrt(2 * rate / (left * right)), rate * (1 / right - 1 / left), 1 / rate


def _merton(left: float, right: float, variance: float) -> tuple[float, ...]:
    mean, std = 1 / right - 1 / left, 1 / math.sqrt(left * right)
    return variance / (mean**2 + std**2), mean, std


def _cgmy(index: float, left: float, right: float, variance: float) -> tuple[float, ...]:
    return variance / math.gamma(2 - index) / (left ** (index - 2) + right ** (index - 2)), left, right, index


_FROM_TAILS: dict[type, Callable[[float, float, float], list[tuple[float, ...]]]] = {
    NIG: lambda *shape: [_nig(*shape)],
    GH: lambda *shape: [(lam, *_nig(*shape)) for lam in (-0.6, -1.5, 0.4)],
    Meixner: lambda *shape: [_meixner(*shape)],
    VG: lambda *shape: [_vg(*shape)],
    CGMY: lambda *shape: [_cgmy(index, *shape) for index in (0.4, 1.2)],
    Merton: lambda *shape: [_merton(*shape)],
    Kou: lambda left, right, variance: [(variance / (left**-2 + right**-2), 0.5, right, left)],
}
"""Parameters that give a law about these tails and this variance a year."""


def _is_a(value: Any, kind: type) -> bool:
    return isinstance(value, kind) or (isinstance(value, type) and issubclass(value, kind))


def _blank(cls: Any) -> Any:
    return cls._unflatten(
        [getattr(cls, name, None) for name in cls._settings],
        [None if name in cls._nested else 0.0 for name in cls._intervals],
    )


def _on_host(record: Record) -> Any:
    def single(owner: Record, name: str, value: Any) -> Any:
        value = np.asarray(on_host(value), dtype=np.float64)
        if name in owner._shared:
            return value
        if value.size != 1:
            raise InputError(f"start must be one model, but {name} has shape {value.shape}")
        return value.item()

    record._check()
    return record._map(single)


def _parts(start: Any) -> tuple[Any, Any]:
    """The jumps and the vol, each a value or a class."""
    if isinstance(start, Model):
        start = (start.jumps, start.vol)
    given = [part for part in (start if isinstance(start, tuple | list) else [start]) if part is not None]
    laws = [part for part in given if _is_a(part, JumpLaw) and part is not JumpLaw]
    vols = [part for part in given if not _is_a(part, JumpLaw)]
    vol = vols[0] if vols else 0.0
    is_vol = _is_a(vol, Volatility) or isinstance(vol, int | float) or hasattr(vol, "dtype")
    if not given or len(laws) > 1 or len(vols) > 1 or len(laws + vols) < len(given) or not is_vol:
        raise InputError(
            "start must be a Model, a jump law such as NIG, Heston, or a pair such as (Heston, NIG); "
            f"got {start!r:.80}"
        )
    if isinstance(vol, Volatility) and vol.factor is not None and vol.local is not None:
        raise InputError("calibrate fits Heston without a leverage; fit the leverage afterwards")
    law = laws[0] if laws else None
    return (
        _on_host(law) if isinstance(law, Record) else law,
        vol if isinstance(vol, type) else _on_host(Model(vol=vol)).vol,
    )


class Start:
    """The user's `start` and `fixed`.

    Attributes
    ----------
    template : Model
        A model of the right kind, with the fixed values in place.
    free : tuple of Name
    given : bool
        Whether the template is itself a start, because it is valid and no part was passed as a class.
    needs_grid : bool
        Whether a local vol grid is to be laid over the quotes. The template then has a constant vol.
    """

    def __init__(self, start: Any, fixed: Fixed) -> None:
        law, vol = _parts(start)
        self.needs_grid = vol is LocalVol
        self._open = {part for part, value in (("jumps", law), ("vol", vol)) if isinstance(value, type)}
        law = _blank(law) if isinstance(law, type) else law
        vol = 0.2 if self.needs_grid else _blank(vol) if isinstance(vol, type) else vol
        self.template = Model()._with(jumps=law, vol=vol)
        if (local := self.template.volatility.local) is not None:
            self.template = self.template._with(vol=local.upright())

        names: list[Name] = [] if law is None else [("jumps", name) for name in law._own_numbers()]
        names += [("vol", name) for name in self.template.volatility.fitted_fields()]
        self._held = self._read_fixed(fixed, names)
        if vol == 0 and law is not None:  # no diffusion was asked for
            self._held.setdefault(CONSTANT_VOL, 0.0)
        self.template = self._holding(self.template)
        is_still = law is None and vol == 0
        self.given = not (self._open or is_still) and _problem_with(self.template) is None
        self.free = tuple(name for name in names if name not in self._held)
        if not self.free:
            raise InputError("every parameter is fixed, so there is nothing to fit")

    def _read_fixed(self, fixed: Fixed, names: list[Name]) -> dict[Name, Any]:
        held = {}
        for key in [fixed] if isinstance(fixed, str) else fixed or ():
            value = fixed[key] if isinstance(fixed, Mapping) else None
            found = [name for name in names if key in (name[1], ".".join(name))]
            if len(found) > 1:
                raise InputError(f'fixed: "{key}" is ambiguous; write "jumps.{key}" or "vol.{key}"')
            found = found or [name for name in names if key == name[0] and value is None]
            if not found:
                raise InputError(f"fixed: {key!r} is none of the parameters {', '.join(n[1] for n in names)}")
            for name in found:
                held[name] = self._fixed_value(name, value)
        return held

    def _fixed_value(self, name: Name, value: Any) -> Any:
        owner, field = owner_of(self.template, name), name[1]
        if name == CONSTANT_VOL and self.needs_grid:
            raise InputError("fixed: the vol cannot be held while a local vol grid is fitted")
        if value is None:
            if name[0] in self._open:
                raise InputError(
                    f"fixed: {field} has no starting value to keep; give one, as {{{field!r}: 1}}"
                )
            return getattr(owner, field)
        value, interval = np.asarray(on_host(as_number("fixed", field, value))), owner._intervals[field]
        if value.ndim or name == LOCAL_VOLS:
            raise InputError(f"fixed: {field} takes one number, or no value to keep those of the start")
        require("fixed", Condition(field, interval.contains(value), str(interval)), value)
        return float(value)

    def _holding(self, model: Model) -> Model:
        for name, value in self._held.items():
            model = with_value(model, name, value)
        return model

    def candidates(self, vol: float) -> list[Model]:
        """Valid models of varied shapes, each with about this implied vol at the money."""
        template, found = self.template, []
        diffuses = isinstance(template.vol, Record) or template.vol > 0
        for share in (0.0,) if template.jumps is None else (0.2, 0.6) if diffuses else (1.0,):
            parts = self._laws(vol, share), template.volatility.starting_points(vol * math.sqrt(1 - share))
            found += [template._with(jumps=law, vol=part) for law, part in itertools.product(*parts)]
        models = [model for model in map(self._holding, found) if _problem_with(model) is None]
        if len(models) < 2 and template.volatility.local is None:
            points = np.random.default_rng(0).normal(0, 2, (_DRAWS, len(self.free)))
            drawn = [plain(to_model(point, template, self.free, np)) for point in points]
            models += [model for model in drawn if _problem_with(model) is None]
        if not models and (problem := _problem_with(self._holding(found[0]))):
            raise InputError(f"no valid starting point was found; pass one as start. {problem}")
        return models

    def _laws(self, vol: float, share: float) -> list[Any]:
        law = self.template.jumps
        if type(law) not in _FROM_TAILS:
            return [None] if law is None else [law]
        scale, variance = 0.2 / vol, share * vol * vol
        return [
            law._with(**dict(zip(law._intervals, values, strict=True)))  # type: ignore[union-attr]
            for left, right in _TAILS
            for values in _FROM_TAILS[type(law)](left * scale, 1 + right * scale, variance)
        ]


def _problem_with(model: Model) -> str | None:
    try:
        model._check()
    except InputError as error:
        return str(error)
    return None
