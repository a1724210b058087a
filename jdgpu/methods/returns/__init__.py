"""Options on an average or an extreme, from the returns between their dates."""

from jdgpu.methods.returns.method import RETURNS

__all__ = ["RETURNS"]
