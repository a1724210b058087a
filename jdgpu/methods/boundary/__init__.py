"""Americans under Black–Scholes, from the integral equation of the exercise boundary."""

from jdgpu.methods.boundary.evaluation import evaluate, search, with_sizes

__all__ = ["evaluate", "search", "with_sizes"]
