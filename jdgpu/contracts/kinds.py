"""A contract's `kind`: "call", "put", or an array of them."""

from __future__ import annotations

from typing import Any

import numpy as np

from jdgpu.core.errors import InputError

_KINDS = np.array(["put", "call"])


def as_kinds(owner: str, given: Any) -> Any:
    if type(given) is str and given in ("call", "put"):
        return given
    try:
        kinds = np.array(given, dtype=str)
    except ValueError:
        raise InputError(
            f'{owner}: kind must be "call", "put" or a regular array of them; got {given!r:.80}'
        ) from None
    if not np.all((kinds == "call") | (kinds == "put")):
        kinds = np.asarray(np.char.lower(np.char.strip(kinds)))
        if (unknown := (kinds != "call") & (kinds != "put")).any():
            index = tuple(int(i) for i in np.unravel_index(np.argmax(unknown), kinds.shape))
            where = f" at index {index[0] if len(index) == 1 else index}" if index else ""
            raise InputError(f'{owner}: kind = {str(kinds[index])!r}{where} must be "call" or "put"')
    kinds.flags.writeable = False
    return kinds if kinds.ndim else str(kinds)


def sign_of(kind: Any) -> Any:
    """+1 for a call and -1 for a put, in the shape of `kind`. A solver may have put the signs there."""
    if kind is None or isinstance(kind, str):
        return -1.0 if kind == "put" else 1.0
    return (
        np.where(kind == "call", 1.0, -1.0)
        if isinstance(kind, np.ndarray) and kind.dtype.kind == "U"
        else kind
    )


def packed(kind: Any) -> Any:
    """A hashable form, as a pytree's structure must be."""
    return (kind.shape, (kind == "call").tobytes()) if isinstance(kind, np.ndarray) else kind


def unpacked(kind: Any) -> Any:
    return _KINDS[np.frombuffer(kind[1], np.uint8).reshape(kind[0])] if isinstance(kind, tuple) else kind
