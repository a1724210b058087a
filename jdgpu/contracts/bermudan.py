"""The Bermudan call and put."""

from __future__ import annotations

from typing import Any

from jdgpu.contracts.option import Vanilla
from jdgpu.core.records import schedule


class Bermudan(Vanilla):
    """A call or put that can be exercised on `dates` and at maturity.

    ``dates=n`` is n equally spaced dates, the last at maturity and today not among them. A sequence
    gives the times; those after an option's maturity do not apply to it.
    """

    dates: Any = schedule(help="When it can be exercised.")

    exercisable = "on dates"
