"""European and digital options by a Lewis integral, under a constant volatility or Heston's."""

from jdgpu.methods.fourier.evaluation import evaluate, fixed, generous
from jdgpu.methods.fourier.planning import search

__all__ = ["evaluate", "fixed", "generous", "search"]
