"""The contracts, one to a file, and the interface through which they describe themselves."""

from jdgpu.contracts.american import American
from jdgpu.contracts.barrier import Barrier
from jdgpu.contracts.bermudan import Bermudan
from jdgpu.contracts.contract import Contract, Event, payoff_sign, styles
from jdgpu.contracts.digital import Digital
from jdgpu.contracts.european import European
from jdgpu.contracts.observation import Observation
from jdgpu.contracts.option import Option
from jdgpu.contracts.state import Axis, Layers

__all__ = [
    "American",
    "Axis",
    "Barrier",
    "Bermudan",
    "Contract",
    "Digital",
    "European",
    "Event",
    "Layers",
    "Observation",
    "Option",
    "payoff_sign",
    "styles",
]
