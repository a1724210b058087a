"""The contracts, one to a file, and the interface through which they describe themselves."""

from jdgpu.contracts.american import American
from jdgpu.contracts.asian import Asian
from jdgpu.contracts.autocallable import Autocallable
from jdgpu.contracts.barrier import Barrier
from jdgpu.contracts.bermudan import Bermudan
from jdgpu.contracts.contract import Contract, Event, payoff_sign, styles
from jdgpu.contracts.digital import Digital
from jdgpu.contracts.european import European
from jdgpu.contracts.forward_start import ForwardStart
from jdgpu.contracts.lookback import Lookback
from jdgpu.contracts.observation import Observation
from jdgpu.contracts.option import Option
from jdgpu.contracts.reductions import OnAverage, OnExtreme
from jdgpu.contracts.state import Axis, Layers, Tally
from jdgpu.contracts.touch import NoTouch, OneTouch

__all__ = [
    "American",
    "Asian",
    "Autocallable",
    "Axis",
    "Barrier",
    "Bermudan",
    "Contract",
    "Digital",
    "European",
    "Event",
    "ForwardStart",
    "Layers",
    "Lookback",
    "NoTouch",
    "Observation",
    "OnAverage",
    "OnExtreme",
    "OneTouch",
    "Option",
    "Tally",
    "payoff_sign",
    "styles",
]
