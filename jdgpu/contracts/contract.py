"""The base class of contracts."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

from jdgpu.contracts import kinds
from jdgpu.contracts.observation import Observation
from jdgpu.contracts.reductions import OnAverage, OnExtreme
from jdgpu.contracts.state import State
from jdgpu.core.errors import InputError
from jdgpu.core.records import Record
from jdgpu.core.schedules import Dates, as_dates
from jdgpu_backends import Array

_TERMS = {"payoff", "on_date", "events", "on_exercise", "walls", "at_wall", "state", "accrual"}
_SHORTCUTS = {
    "standard_payoff": None,
    "scale_free": False,
    "affine_beyond_levels": False,
    "proportional_to": None,
    "lowest_value": -math.inf,
    "on_average": lambda self: None,
    "on_extreme": lambda self: None,
}

Action = Callable[[Observation], Array]


class Event(NamedTuple):
    """What happens on some dates: a schedule, or a numeric field that holds one time for each member."""

    dates: Dates | Array
    action: Action


class Contract(Record):
    """A claim on one underlying, which describes itself to the solvers.

    A contract lists its terms as annotated fields, `maturity` among them, and defines `payoff`. A field named
    `kind` takes "call", "put" or an array of them, and grids are centred on one named `strike`. Every model,
    backend and batch then works with it. The other methods have defaults that do nothing.

    Attributes
    ----------
    exercisable : None, "on dates" or "any time"
        Whether the holder may take `on_exercise` early: on the schedule `dates`, or today and ever after.
    lowest_value : float
        A bound that trims rounding from a price.
    proportional_to : str or None
        A field, such as a notional, to which the price is proportional. One solve serves all its values.
    scale_free : bool
        Whether `strike` is the only level, so that the price over the strike (or over `proportional_to`)
        depends on the moneyness alone. One solve then serves all strikes.
    affine_beyond_levels : bool
        Whether all that it pays is affine in the spot, both below and above all of `strike` and `levels`.
        A grid can then be about half as wide.
    standard_payoff : None, "vanilla" or "digital"
        Says that the contract is just that on `strike`, so that methods with no grid can price it.

    The last five are shortcuts, as are `on_average` and `on_extreme`. A subclass that changes what is paid
    does not inherit them.
    """

    exercisable: ClassVar[Literal["on dates", "any time"] | None] = None
    lowest_value: ClassVar[float] = -math.inf
    proportional_to: ClassVar[str | None] = None
    scale_free: ClassVar[bool] = False
    affine_beyond_levels: ClassVar[bool] = False
    standard_payoff: ClassVar[Literal["vanilla", "digital"] | None] = None

    if TYPE_CHECKING:  # the terms are each contract's own

        def __getattr__(self, name: str) -> Any: ...

    def __init_subclass__(cls) -> None:
        if _TERMS & vars(cls).keys():
            for name in _SHORTCUTS.keys() - vars(cls).keys():
                setattr(cls, name, _SHORTCUTS[name])
        super().__init_subclass__()

    def __post_init__(self) -> None:
        owner, values = type(self).__name__, self.__dict__
        if "maturity" not in self._intervals:
            raise InputError(f"{owner} needs a field named maturity: maturity: float = number(at_least=0)")
        for name in self._settings:
            declared = self.__dataclass_fields__[name]  # type: ignore[attr-defined]
            values[name] = as_setting(owner, declared, values[name])
        super().__post_init__()

    def payoff(self, at: Observation) -> Array:
        """What is paid at maturity, after the last date has had its effect."""
        raise NotImplementedError(f"{type(self).__name__} must define payoff(self, at)")

    def on_date(self, at: Observation) -> Array:
        """The value just before one of `dates`, from ``at.held()``, the value just after it."""
        return at.held()

    def events(self) -> Sequence[Event]:
        """Define this in place of `on_date` for several schedules. On one day they act in this order."""
        dates = self.__dict__.get("dates")
        acts = type(self).on_date is not Contract.on_date and dates is not None
        return (Event(dates, self.on_date),) if acts else ()

    def accrual(self) -> Action | None:
        """What happens all the time, and smoothly: as `on_date`, for the `at.span` years up to `at.time`."""
        return None

    def levels(self) -> Sequence[Array]:
        """The spots, besides the strike, at which the value has a step or a kink. Nodes are packed there."""
        return ()

    def walls(self) -> tuple[Array | None, Array | None]:
        """A lower and an upper level that are watched continuously. At or past one, the contract ends."""
        return None, None

    def at_wall(self, at: Observation) -> Array:
        """What is paid when a wall is hit. It may depend on the state, but not on the spot or the time."""
        return 0.0

    def on_exercise(self, at: Observation) -> tuple[Array, Array]:
        """The shares and the cash that exercise gives. They may depend on the state alone."""
        raise NotImplementedError(f"{type(self).__name__} must define on_exercise(self, at)")

    def state(self) -> State | None:
        """What is carried from date to date: `Layers`, a `Tally` or an `Axis`."""
        return None

    def on_average(self) -> OnAverage | None:
        """Says that the contract is just that, so that it needs no axis where prices scale with the spot."""
        return None

    def on_extreme(self) -> OnExtreme | None:
        """The same, for an option on a maximum or a minimum."""
        return None

    def legs(self) -> Sequence[tuple[float, Contract]]:
        """Other contracts, with their weights, if this one is priced as their sum."""
        return ()

    def tol_scale(self, spot: Array) -> Array:
        """The error that a tolerance of 1 would allow, in currency. Here `kind` is +1 or -1."""
        return spot

    def _schedules(self) -> list[Dates | Array]:
        """The dates of exercise, if there are any, and of each event."""
        exercise = [self.__dict__["dates"]] if self.exercisable == "on dates" else []
        return exercise + [event.dates for event in self.events()]

    def _watches_extreme(self) -> bool:
        """Whether it does so continuously."""
        return (terms := self.on_extreme()) is not None and terms.dates is None

    def _has_walls(self) -> bool:
        """Whether its grid has. A continuous extreme is priced from walls at all levels."""
        lower, upper = self.walls()
        return lower is not None or upper is not None or self._watches_extreme()

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        children, settings = super()._flatten()
        return children, self._with_kind(settings, kinds.packed)

    @classmethod
    def _unflatten(cls, settings: tuple[Any, ...], children: Iterable[Any]) -> Self:
        return super()._unflatten(cls._with_kind(settings, kinds.unpacked), children)

    @classmethod
    def _with_kind(cls, settings: tuple[Any, ...], change: Callable[[Any], Any]) -> tuple[Any, ...]:
        return tuple(
            change(x) if name == "kind" else x for name, x in zip(cls._settings, settings, strict=True)
        )


def as_setting(owner: str, field: dataclasses.Field[Any], value: Any) -> Any:
    if field.name == "kind":
        return kinds.as_kinds(owner, value)
    if field.metadata.get("schedule"):
        return None if value is None and field.metadata["continuous"] else as_dates(owner, value, field.name)
    choices = field.metadata["choices"]
    if choices and not (isinstance(value, str) and value in choices):
        listed = " or ".join(f'"{choice}"' for choice in choices)
        raise InputError(f"{owner}: {field.name} = {value!r:.80} must be {listed}")
    try:
        hash(value)
    except TypeError:
        raise InputError(f"{owner}: {field.name} = {value!r:.80} must be one value for the batch") from None
    return value


def payoff_sign(option: Contract) -> Any:
    """+1 for a call and -1 for a put, in the shape of `kind`. A contract with no kind has +1."""
    return kinds.sign_of(option.__dict__.get("kind"))


def _descendants(cls: type[Contract]) -> Iterator[type[Contract]]:
    for child in cls.__subclasses__():
        yield child
        yield from _descendants(child)


def styles() -> dict[str, type[Contract]]:
    """The contracts that are defined, by their names in lower case. A user's never hides a built-in one."""
    named = [
        (style.__name__.lower(), style)
        for style in _descendants(Contract)
        if not (style.__name__.startswith("_") or vars(style).get("_is_base"))
        and style.payoff is not Contract.payoff
    ]
    built_in = {name: style for name, style in named if style.__module__.startswith("jdgpu.")}
    return built_in | {name: style for name, style in named if name not in built_in}
