"""Option pricing under Lévy jump-diffusions, on NumPy, JAX and CuPy."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jdgpu import linalg
from jdgpu.contracts import (
    American,
    Asian,
    Autocallable,
    Axis,
    Barrier,
    Bermudan,
    Contract,
    Digital,
    European,
    Event,
    ForwardStart,
    Layers,
    Lookback,
    NoTouch,
    Observation,
    OnAverage,
    OneTouch,
    OnExtreme,
    Option,
    Tally,
)
from jdgpu.core.domains import Condition
from jdgpu.core.errors import AccuracyWarning, InputError
from jdgpu.core.records import number, schedule, setting
from jdgpu.methods.plans import Plan
from jdgpu.models.jumps import CGMY, GH, NIG, VG, JumpLaw, Kou, Meixner, Merton
from jdgpu.models.market import Curve, Market
from jdgpu.models.model import Model
from jdgpu.models.piecewise import Piecewise
from jdgpu.models.volatility import Heston, LocalVol
from jdgpu.pricing.api import plan, price, solve
from jdgpu.pricing.greeks import greeks
from jdgpu.pricing.implied import implied_vol
from jdgpu.quotes.quotes import Quotes

if TYPE_CHECKING:
    from jdgpu.books import price_book
    from jdgpu.calibration import calibrate
    from jdgpu.calibration.leverage import fit_leverage
    from jdgpu.models.model_file import load_model, save_model
    from jdgpu.quotes.reader import read_quotes

# These load on first use, so that a first price does not wait for pandas or SciPy.
_LAZY = {
    "calibrate": "jdgpu.calibration",
    "fit_leverage": "jdgpu.calibration.leverage",
    "load_model": "jdgpu.models.model_file",
    "price_book": "jdgpu.books",
    "read_quotes": "jdgpu.quotes.reader",
    "save_model": "jdgpu.models.model_file",
}

__all__ = [
    "CGMY",
    "GH",
    "NIG",
    "VG",
    "AccuracyWarning",
    "American",
    "Asian",
    "Autocallable",
    "Axis",
    "Barrier",
    "Bermudan",
    "Condition",
    "Contract",
    "Curve",
    "Digital",
    "European",
    "Event",
    "ForwardStart",
    "Heston",
    "InputError",
    "JumpLaw",
    "Kou",
    "Layers",
    "LocalVol",
    "Lookback",
    "Market",
    "Meixner",
    "Merton",
    "Model",
    "NoTouch",
    "Observation",
    "OnAverage",
    "OnExtreme",
    "OneTouch",
    "Option",
    "Piecewise",
    "Plan",
    "Quotes",
    "Tally",
    "calibrate",
    "fit_leverage",
    "greeks",
    "implied_vol",
    "linalg",
    "load_model",
    "number",
    "plan",
    "price",
    "price_book",
    "read_quotes",
    "save_model",
    "schedule",
    "setting",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'jdgpu' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
