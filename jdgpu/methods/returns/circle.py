"""The line Re z = 1/2, wrapped round the unit circle.

With u = z - 1/2 and w = (a + u) / (a - u), the powers of w are the transforms of Laguerre functions: those
from 0 up live on the right of zero, and the others on its left. So one FFT over equally spaced w cuts a law
at zero. The nodes reach to infinity, and resolve a peak at zero as the square of their number.
"""

from __future__ import annotations

import math

from jdgpu.methods.splitting.grids.grid import counting
from jdgpu.methods.splitting.operators.dynamics import as_complex
from jdgpu_backends import Array, backend_of

_DAMPING = 36.0
"""At half a turn from one node to the next, nothing is left in float64."""
_MOST_TURNS = 1e3


class Circle:
    """`z` holds the nodes of half the circle, in the order of a real FFT. A `side` of -1 mirrors the line.

    `span` is the farthest from zero that the laws reach, which is where the last Laguerre function ends.
    """

    def __init__(self, nodes: int, span: Array, side: Array | float = 1.0) -> None:
        self.xp = xp = backend_of(span).xp
        self.nodes, scale = nodes, 1 + nodes / span
        numbers, last = counting(nodes // 2 + 1, span), nodes // 2
        # The last node stands for infinity.
        slopes = xp.tan(xp.where(numbers < last, numbers, last - 0.25) * (math.pi / nodes))
        frequencies = scale * slopes
        self.z = 0.5 - 1j * as_complex(side * frequencies, xp)
        self._crowding = frequencies / (scale * nodes)
        self.decay = xp.log1p(1 / (scale - 0.5))
        """Less the log of w where z is 0, or with a mirrored line 1."""
        halves = xp.where((numbers == 0) | (numbers == last), 1.0, 2 + 0 * numbers)
        self._weights = halves / (2 * nodes) * scale * (1 + slopes * slopes) / (0.25 + frequencies**2)

    def damping(self, exponent: Array) -> Array:
        """What to take from a log-transform where it turns too fast for the nodes, and has not decayed.

        That happens with finitely many jumps and no diffusion, which leave an atom that drifts.
        """
        xp, exponent = self.xp, backend_of(exponent).stop_gradient(exponent)
        turns = xp.clip(xp.abs(xp.imag(exponent)) * self._crowding, max=_MOST_TURNS)
        return _DAMPING * turns**4 * xp.exp(xp.real(exponent) / 4)

    def smaller(self, transform: Array, first_mean: Array, second_mean: Array) -> Array:
        """E[min(P, Q)] from E[P^z Q^(1 - z)] at the nodes, by Lewis's integral.

        The rule's error from the poles at 0 and 1 is known exactly, so nodes need not be packed near them.
        """
        xp = self.xp
        integral = xp.sum(self._weights * xp.real(transform), axis=-1, keepdims=True)
        aliased = xp.exp(-self.nodes * self.decay)
        return integral - (first_mean + second_mean) * aliased / (1 - aliased)
