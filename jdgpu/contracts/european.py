"""The European call and put."""

from __future__ import annotations

from jdgpu.contracts.option import Vanilla


class European(Vanilla):
    """A call or put, exercised at maturity."""
