"""Americans under Black–Scholes, from the integral equation of the exercise boundary."""

from jdgpu.methods.boundary.method import BOUNDARY

__all__ = ["BOUNDARY"]
