"""Limits on sizes and memory. They lie above real use, and are checked before anything is allocated."""

from __future__ import annotations

import os

from jdgpu.core.errors import InputError

MAX_NODES = 2**20
MAX_DENSE_NODES = 4_097
MAX_STEPS = 1_000_000
MAX_PRICES = 500_000_000

_DEFAULT_MEMORY_MB = 256


def memory_budget() -> int:
    """The bytes that one device may use for a solver's work arrays."""
    text = os.environ.get("JDGPU_MEMORY_MB")
    if text is None:
        return _DEFAULT_MEMORY_MB * 2**20
    if not text.strip().isdecimal() or int(text) == 0:
        raise InputError(f"JDGPU_MEMORY_MB = {text!r} must be a whole number of megabytes, at least 1")
    return int(text) * 2**20
