"""Limits on sizes and memory. They lie above real use, and are checked before anything is allocated."""

from __future__ import annotations

import os

from jdgpu.core.errors import InputError
from jdgpu_backends import Backend

MAX_NODES = 2**20
MAX_DENSE_NODES = 4_097
MAX_STEPS = 1_000_000
MAX_PRICES = 500_000_000
MAX_AXIS_WORK = 5e8
"""Nodes times steps of one solve that has an axis for a contract's state. It takes NumPy some minutes."""

DEFAULT_MEMORY = 2**28
"""For the host, whose caches gain nothing from more."""
_SHARE_OF_FREE = 4
"""Work arrays take a quarter of what is free: their sizes are estimates, and FFT plans need room too."""


def memory_budget(backend: Backend) -> int:
    """The bytes that one device may use for a solver's work arrays."""
    text = os.environ.get("JDGPU_MEMORY_MB")
    if text is None:
        if (free := backend.free_memory()) is None:
            return DEFAULT_MEMORY
        # A power of two, because shapes follow it, and each shape is compiled.
        return 1 << max(20, (free // _SHARE_OF_FREE).bit_length() - 1)
    if not text.strip().isdecimal() or int(text) == 0:
        raise InputError(f"JDGPU_MEMORY_MB = {text!r} must be a whole number of megabytes, at least 1")
    return int(text) * 2**20
