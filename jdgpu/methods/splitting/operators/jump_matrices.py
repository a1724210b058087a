"""A law's cumulant as a function of the difference operator: the matrix of cumulant(1/2 + d/dx)."""

from __future__ import annotations

from jdgpu.linalg import logm
from jdgpu.linalg.square_root import principal_root
from jdgpu.linalg.stacks import invert
from jdgpu.methods.splitting.operators.dynamics import as_complex
from jdgpu.methods.splitting.operators.quadratic import Quadratic
from jdgpu.methods.splitting.operators.resolvents import ResolventSums
from jdgpu.methods.splitting.operators.stencils import Stencils
from jdgpu.models.jumps import NIG, Meixner
from jdgpu.models.jumps.law import JumpLaw
from jdgpu_backends import Array


def by_modes(law: JumpLaw, stencils: Stencils) -> Array:
    """Any law's matrix. The cumulant's even part is a function of d²/dx², and its odd part d/dx times one."""
    xp = stencils.grid.xp
    frequencies, shapes, duals = stencils.modes
    symbol = law.cumulant(0.5 + 1j * as_complex(frequencies, xp), xp)
    even = (shapes * xp.real(symbol)) @ duals
    odd = (shapes * (xp.imag(symbol) / frequencies)) @ duals
    return even + stencils.first @ odd


def by_square_root(quadratic: Quadratic, factors: int = 0) -> Array:
    """NIG's matrix is a square root. GH and Meixner add a remainder that grows like a logarithm at most.

    The remainder comes from the exact cumulant: it holds GH's Bessel function, and every factor of Meixner's
    product but the first `factors`, whose logarithms are taken one by one.
    """
    xp, excess = quadratic.xp, quadratic.excess
    identity = excess.identity()
    root = principal_root(excess.affine(1.0, 1.0).dense(), definite=True)
    rise = root - identity
    if quadratic.has_wall or xp.finfo(root.dtype).bits < 64:
        # This form keeps the rows' sums where rounding is large.
        rise = invert(root + identity, definite=True) @ excess.dense()
    matrix = quadratic.level * identity - quadratic.slope * rise
    if quadratic.family is NIG:
        return matrix
    sums = ResolventSums(excess)
    remainder = quadratic.symbol(sums.points) + quadratic.slope * (xp.sqrt(1 + sums.points) - 1)
    for number in range(1, factors + 1) if quadratic.family is Meixner else ():
        scale, power = quadratic.meixner_scale(number), 2 * quadratic.parameters.d
        matrix = matrix - power * logm(excess.affine(scale, 1.0).dense(), check=False)
        remainder = remainder + power * xp.log(1 + scale * sums.points)
    return matrix + sums.matrix(remainder)
