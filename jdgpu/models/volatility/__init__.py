"""The kinds of volatility, one to a file."""

from jdgpu.models.volatility.constant import ConstantVol
from jdgpu.models.volatility.heston import Heston
from jdgpu.models.volatility.interface import StochasticVol, Volatility
from jdgpu.models.volatility.local import LocalVol, LocalVolGrid

__all__ = ["ConstantVol", "Heston", "LocalVol", "LocalVolGrid", "StochasticVol", "Volatility"]
