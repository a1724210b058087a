"""What is to be fitted, and the models from which the search sets out."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jdgpu.calibration.coordinates import (
    CONSTANT_VOL,
    LOCAL_VOLS,
    Name,
    field_of,
    owner_of,
    plain,
    to_model,
    value_of,
    with_value,
)
from jdgpu.core.domains import Condition, require
from jdgpu.core.errors import InputError
from jdgpu.core.records import Record, as_number, on_host
from jdgpu.models.jumps import CGMY, GH, NIG, VG, JumpLaw, Kou, Meixner, Merton
from jdgpu.models.jumps.sum import Sum
from jdgpu.models.model import Model
from jdgpu.models.piecewise import Piecewise
from jdgpu.models.volatility import LocalVol, LocalVolGrid, Volatility

Fixed = str | Iterable[str] | Mapping[str, float]

_TAILS = ((3.0, 12.0), (8.0, 25.0), (1.0, 8.0), (6.0, 6.0), (25.0, 40.0), (8.0, 3.0))
"""Decay rates of the left and right tails, for a vol of 20%."""
_DRAWS = 64
_STEEPER = 4.0
"""In a sum, each law starts with tails this many times as steep as the next one's."""


class Search(NamedTuple):
    """The options of `calibrate` that a solver reads."""

    starts: int | None
    max_evaluations: int
    smoothing: float
    progress: Callable[[str], None]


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


def _parts(start: Any) -> tuple[list[Any], Any]:
    """The laws and the vol, each a value or a class."""
    start = getattr(start, "model", start)  # a fit, or a model file
    if isinstance(start, Model):
        start = (start.jumps, start.vol)
    given = [part for part in (start if isinstance(start, tuple | list) else [start]) if part is not None]
    laws = [part for part in given if _is_a(part, JumpLaw) and part is not JumpLaw]
    vols = [part for part in given if not _is_a(part, JumpLaw)]
    vol = vols[0] if vols else 0.0
    is_vol = _is_a(vol, Volatility) or isinstance(vol, int | float) or hasattr(vol, "dtype")
    if not given or len(vols) > 1 or len(laws + vols) < len(given) or not is_vol:
        raise InputError(
            "start must be a Model, a jump law such as NIG, Heston, or a tuple such as (Heston, NIG, Kou); "
            f"got {start!r:.80}"
        )
    if isinstance(vol, Volatility) and vol.factor is not None and vol.local is not None:
        raise InputError("calibrate fits Heston without a leverage; fit the leverage afterwards")
    return (
        [term for law in laws for term in (_on_host(law).summands() if isinstance(law, Record) else [law])],
        vol if isinstance(vol, type) else _on_host(Model(vol=vol)).vol,
    )


class Start:
    """The user's `start` and `fixed`.

    Attributes
    ----------
    template : Model
        A model of the right kind, with no pieces and with the fixed values in place.
    pieces : Model or None
        The start itself, if it has pieces.
    free : tuple of Name
    given : bool
        Whether the template is itself a start, because it is valid and no part was passed as a class.
    is_plain : bool
        Whether the fit has no pieces, and one law at most.
    is_steady : bool
        Whether it cannot follow each expiry on its own.
    surface : LocalVol, its class, or None
        What a local vol that follows the quotes starts from. The rest then describes the jumps under it.
    """

    def __init__(self, start: Any, fixed: Fixed, has_knots: bool = False) -> None:
        laws, vol = _parts(start)
        blank = [_blank(law) if isinstance(law, type) else law for law in laws]
        law = None if not laws else blank[0] if len(laws) == 1 else Sum._unflatten((), [tuple(blank)])
        has_pieces = has_knots or Model()._with(jumps=law, vol=vol).piece_count > 0
        self.is_plain = len(laws) <= 1 and not has_pieces
        is_given_grid = isinstance(vol, LocalVolGrid) and (not self.is_plain or vol.has_steps)
        self.surface = vol if vol is LocalVol or is_given_grid else None
        self.is_steady = not has_pieces and self.surface is None
        is_vol_open = isinstance(vol, type) and self.surface is None
        vol = 0.0 if self.surface else _blank(vol) if is_vol_open else vol
        whole = Model()._with(jumps=law, vol=vol)
        if (local := whole.volatility.local) is not None:
            if not self.is_plain:
                raise InputError("a LocalVol function cannot be held under pieces or a sum; tabulate it")
            whole = whole._with(vol=local.upright())
        self.pieces = whole if whole.piece_count else None
        self.template = whole if self.pieces is None else plain(self._at(np.zeros(())))

        jumps = self.template.jumps
        names: list[Name] = [] if jumps is None else [("jumps", x) for x in jumps.labelled_parameters()]
        names += [("vol", name) for name in self.template.volatility.fitted_fields()]
        # What was passed as a class has no values.
        terms = [x for law in laws for x in ([law] if isinstance(law, type) else law.tabulated().summands())]
        unset = [
            x
            for x, term in zip(jumps.summands() if jumps else [], terms, strict=True)
            if isinstance(term, type)
        ]
        unset += [self.template.vol] * is_vol_open
        self._open = {name for name in names if any(owner_of(self.template, name) is x for x in unset)}
        self._held = self._read_fixed(fixed, names)
        if vol == 0 and (law is not None or self.surface):  # no diffusion was asked for
            self._held.setdefault(CONSTANT_VOL, None)
        self.template = self._holding(self.template, self.template)
        is_still = law is None and vol == 0
        self.given = not (self._open or is_still) and _problem_with(self.template) is None
        self.free = tuple(name for name in names if name not in self._held)
        if not self.free and self.surface is None:
            raise InputError("every parameter is fixed, so there is nothing to fit")

    def _at(self, times: np.ndarray) -> Model:
        assert self.pieces is not None
        model = self.pieces.at_time(times)
        if model.jumps is not None and len(terms := model.jumps.summands()) > 1:
            model = model._with(jumps=Sum._unflatten((), [tuple(terms)]))
        return model if model.volatility.factor else model._with(vol=model.volatility.constant)

    def at_times(self, times: np.ndarray) -> Model:
        """The template, with the values that the start has at each time."""
        return self.template if self.pieces is None else self._holding(model := self._at(times), model)

    def knots(self, wanted: np.ndarray | None) -> np.ndarray | None:
        """The knots of the fit. The start's own are among them if none are wanted, or if it holds values."""
        if self.pieces is None:
            return wanted
        own = [part.times for part in self.pieces._records() if isinstance(part, Piecewise)]
        keeps = any(
            x is None and np.ptp(value_of(self._at(np.hstack(own)), n)) for n, x in self._held.items()
        )
        return np.unique(np.hstack(own if wanted is None else [*own, wanted] if keeps else [wanted]))

    def _read_fixed(self, fixed: Fixed, names: list[Name]) -> dict[Name, Any]:
        """None keeps a parameter's starting value."""
        held = {}
        for key in [fixed] if isinstance(fixed, str) else fixed or ():
            value = fixed[key] if isinstance(fixed, Mapping) else None
            found = [name for name in names if key in (field_of(name), name[1], ".".join(name))]
            if len(found) > 1:
                choices = " or ".join(f'"{".".join(name)}"' for name in found)
                raise InputError(f'fixed: "{key}" is ambiguous; write {choices}')
            found = found or [name for name in names if key == name[0] and value is None]
            if not found:
                raise InputError(f"fixed: {key!r} is none of the parameters {', '.join(n[1] for n in names)}")
            for name in found:
                held[name] = self._fixed_value(name, value)
        return held

    def _fixed_value(self, name: Name, value: Any) -> Any:
        owner, field = owner_of(self.template, name), field_of(name)
        if name == CONSTANT_VOL and self.surface:
            raise InputError("fixed: the vol cannot be held while a local vol grid is fitted")
        if value is None:
            if name in self._open:
                raise InputError(
                    f"fixed: {field} has no starting value to keep; give one, as {{{field!r}: 1}}"
                )
            return None
        value, interval = np.asarray(on_host(as_number("fixed", field, value))), owner._intervals[field]
        if value.ndim or name == LOCAL_VOLS:
            raise InputError(f"fixed: {field} takes one number, or no value to keep those of the start")
        require("fixed", Condition(field, interval.contains(value), str(interval)), value)
        return float(value)

    def _holding(self, model: Model, start: Model) -> Model:
        for name, value in self._held.items():
            model = with_value(model, name, value_of(start, name) if value is None else value)
        return model

    def candidates(self, vol: float) -> list[Model]:
        """Valid models of varied shapes, each with about this implied vol at the money."""
        template, found = self.template, []
        diffuses = isinstance(template.vol, Record) or template.vol > 0
        for share in (0.0,) if template.jumps is None else (0.2, 0.6) if diffuses else (1.0,):
            parts = self._laws(vol, share), template.volatility.starting_points(vol * math.sqrt(1 - share))
            found += [template._with(jumps=law, vol=part) for law, part in itertools.product(*parts)]
        models = [
            model for model in (self._holding(x, template) for x in found) if _problem_with(model) is None
        ]
        if len(models) < 2 and template.volatility.local is None:
            points = np.random.default_rng(0).normal(0, 2, (_DRAWS, len(self.free)))
            drawn = [plain(to_model(point, template, self.free, np)) for point in points]
            models += [model for model in drawn if _problem_with(model) is None]
        if not models and (problem := _problem_with(self._holding(found[0], template))):
            raise InputError(f"no valid starting point was found; pass one as start. {problem}")
        return models

    def _laws(self, vol: float, share: float) -> list[Any]:
        if (law := self.template.jumps) is None:
            return [None]
        terms = law.summands()
        middle, variance = (len(terms) - 1) / 2, share * vol * vol / len(terms)
        each = [_shapes(x, 0.2 / vol * _STEEPER ** (middle - i), variance) for i, x in enumerate(terms)]
        if len(terms) == 1:
            return each[0]
        count = max(map(len, each))
        return [law._with(laws=tuple(x[i * len(x) // count] for x in each)) for i in range(count)]


def _shapes(law: JumpLaw, steepness: float, variance: float) -> list[Any]:
    """Laws of this one's class with varied tails; or itself, if it is the user's own."""
    if type(law) not in _FROM_TAILS:
        return [law]
    return [
        law._with(**dict(zip(law._intervals, values, strict=True)))
        for left, right in _TAILS
        for values in _FROM_TAILS[type(law)](left * steepness, 1 + right * steepness, variance)
    ]


def _problem_with(model: Model) -> str | None:
    try:
        model._check()
    except InputError as error:
        return str(error)
    return None
