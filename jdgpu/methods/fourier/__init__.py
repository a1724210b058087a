"""European and digital options by a Lewis integral, under any volatility that has an exponent."""

from jdgpu.methods.fourier.evaluation import evaluate, fixed, generous
from jdgpu.methods.fourier.method import FOURIER
from jdgpu.methods.fourier.planning import search

__all__ = ["FOURIER", "evaluate", "fixed", "generous", "search"]
