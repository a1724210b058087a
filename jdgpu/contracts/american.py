"""The American call and put."""

from __future__ import annotations

from jdgpu.contracts.option import Vanilla


class American(Vanilla):
    """A call or put that can be exercised at any time, today included."""

    exercisable = "any time"
