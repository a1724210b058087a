"""The values of --jumps and --vol."""

from __future__ import annotations

from typing import Any

from jdgpu.books import composites
from jdgpu.books.notation import Spec, parse_law, parse_number, require_parameters


def parse_jumps(text: str) -> Any:
    """Return the law that ``nig:alpha=15,beta=-5,delta=0.5`` names, its class for ``nig``, or None."""
    return composites.parse_jumps(text) if "@" in text else _build(parse_law(text))


def parse_laws(text: str) -> tuple[Any, ...]:
    """The same for each term of a sum, such as ``nig+nig``."""
    return tuple(map(parse_jumps, [text] if "@" in text else composites.terms_in(text)))


def parse_vol(text: str) -> Any:
    """Return a number, pieces, the Heston that ``heston:v0=0.04,...`` names, or its class for ``heston``."""
    if composites.is_numbers(text):
        return parse_number(text)
    return _build(vol) if isinstance(vol := composites.parse_vol(text), Spec) else vol


def _build(spec: Spec) -> Any:
    if spec.family is None or not spec.values:
        return spec.family
    require_parameters(spec.family, spec.values)
    return spec.family(**{name: each[0] if len(each) == 1 else each for name, each in spec.values.items()})
