"""The values of --jumps and --vol."""

from __future__ import annotations

from typing import Any

from jdgpu.books.notation import Spec, parse_law, parse_number, parse_vol_model, require_parameters


def parse_jumps(text: str) -> Any:
    """Return the law that ``nig:alpha=15,beta=-5,delta=0.5`` names, its class for ``nig``, or None."""
    return _build(parse_law(text))


def parse_vol(text: str) -> Any:
    """Return a number, the Heston that ``heston:v0=0.04,...`` names, or its class for ``heston``."""
    return _build(parse_vol_model(text)) if text.strip()[:1].isalpha() else parse_number(text)


def _build(spec: Spec) -> Any:
    if spec.family is None or not spec.values:
        return spec.family
    require_parameters(spec.family, spec.values)
    return spec.family(**{name: each[0] if len(each) == 1 else each for name, each in spec.values.items()})
