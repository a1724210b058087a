import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jdgpu.models.volatility import Heston
from jdgpu.models.volatility.heston import heston_exponent


def by_riccati(vol, z, time):
    def slope(_, state):
        b = state[: z.size]
        db = z * (z - 1) / 2 - (vol.kappa - vol.rho * vol.xi * z) * b + vol.xi**2 * b * b / 2
        return np.concatenate([db, vol.kappa * vol.theta * b])

    solution = solve_ivp(slope, (0, time), np.zeros(2 * z.size, complex), "DOP853", rtol=1e-11, atol=1e-13)
    return vol.v0 * solution.y[: z.size, -1] + solution.y[z.size :, -1]


@pytest.mark.parametrize("time", [1 / 365, 1.0, 30.0])
@pytest.mark.parametrize(
    ("kappa", "xi", "rho"),
    [
        (1.5, 0.5, -0.7),
        (0.1, 3, 0.9),
        (0.2, 2, 1),
        (1, 1, -1),
        (0, 1, 0.3),
        (2, 0, 0),
        (0, 0, 0),
        (1e-4, 1e-5, 1),
    ],
)
def test_solves_the_riccati_equation_in_the_cone(kappa, xi, rho, time):
    vol = Heston(0.04, kappa, 0.09, xi, rho)
    z = (0.5 + np.geomspace(0.1, 30, 8)[:, None] * np.exp(1j * np.pi * np.array([3, 4, 5]) / 8)).ravel()
    np.testing.assert_allclose(
        heston_exponent(vol, z, time, np), by_riccati(vol, z, time), rtol=1e-8, atol=1e-11
    )


def test_exploded_moments_are_infinite():
    # With kappa = rho = 0 the moment of order z explodes when xi T sqrt(z (z - 1)) reaches pi.
    z = np.linspace(1.1, 30, 200)
    got = heston_exponent(Heston(0.04, 0, 0.04, 1, 0), z + 0j, 1.0, np, real=True)
    np.testing.assert_array_equal(np.isinf(got), z * (z - 1) > np.pi**2)
