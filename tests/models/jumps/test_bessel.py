import numpy as np
from scipy.special import kve

from jdgpu.models.jumps.bessel import log_bessel_k


def test_matches_scipy_on_one_branch(xp):
    order = np.array([0, 0.01, 0.3, 0.5, 0.51, 1, 1.5, 2.2, 7.5, 15.9, 16.5, 16.51, 25, 50])[:, None, None]
    angle = np.array([0, 0.5, -np.pi / 4])[:, None]
    w = np.geomspace(1e-3, 1e8, 1500) * np.exp(1j * angle)
    bessel = kve(order, w)
    want = np.log(abs(bessel) * abs(w) ** np.minimum(order, 1)) + np.maximum(order - 1, 0) * np.log(abs(w))
    want = want + 1j * np.unwrap(np.angle(bessel * np.exp(1j * order * angle)))

    def relative(order, w):
        value = log_bessel_k(order, w, xp.log(w / 2), xp.backend.xp)
        return value - value[:, :1, :1]

    got = xp.run(relative, xp.asarray(order), xp.asarray(w, np.complex128))
    xp.assert_close(got, want - want[:, :1, :1], atol=2e-9)


def test_is_continuous_at_zero():
    order, w = np.array([0.3, 0.5, 1, 1.7, 9, 30])[:, None], np.array([0, 1e-40]) + 0j
    value = log_bessel_k(order, w, np.log(np.array([1, 1e-40]) / 2) + 0j, np)
    np.testing.assert_allclose(value[:, 0], value[:, 1], atol=1e-12)
