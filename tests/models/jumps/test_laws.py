import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma, kv

from jdgpu.core.errors import InputError
from jdgpu.models.jumps import CGMY, GH, NIG, VG, Kou, Meixner, Merton

Z = np.array([1, 0.3, 0.5 + 0.01j, 0.5 + 2j, 0.5 - 7j, 2 + 6j, -2 + 5j])


def nig(z, alpha, beta, delta):
    return delta * (np.sqrt(alpha**2 - beta**2) - np.sqrt(alpha**2 - (beta + z) ** 2))


def gh(z, lam, alpha, beta, delta):
    start, end = np.sqrt(alpha**2 - beta**2), np.sqrt(alpha**2 - (beta + z) ** 2)
    return lam * np.log(start / end) + np.log(kv(lam, delta * end) / kv(lam, delta * start))


def cgmy(z, c, g, m, y):
    return c * gamma(-y) * ((m - z) ** y - m**y + (g + z) ** y - g**y)


TEXTBOOK = {
    NIG: (nig, [(15, -5, 0.5), (4, -4, 0.2), (4, 3, 0.2), (9, 0, 0)]),
    GH: (gh, [(-1, 10, -5.7, 0.2), (0, 10, 0, 0.2), (2.5, 9, 2, 0.01), (-20, 30, -3, 1)]),
    Meixner: (
        lambda z, a, b, d: 2 * d * np.log(np.cos(b / 2) / np.cos((a * z + b) / 2)),
        [(0.4, -1.5, 0.35), (0.04, 0, 52), (0.3, 2.8, 1)],
    ),
    Merton: (
        lambda z, rate, mean, std: rate * (np.exp(mean * z + std**2 * z**2 / 2) - 1),
        [(0.1, -0.9, 0.45), (2, 0.1, 0), (0, 0.1, 0.2)],
    ),
    Kou: (
        lambda z, rate, p, up, down: rate * (p * up / (up - z) + (1 - p) * down / (down + z) - 1),
        [(3, 0.2, 25, 10), (1, 0, 3, 3), (1, 1, 3, 3)],
    ),
    VG: (
        lambda z, sigma, theta, nu: -np.log(1 - nu * (theta * z + sigma**2 * z**2 / 2)) / nu,
        [(0.12, -0.14, 0.2), (0, 0.1, 0.5), (0.3, 0, 0.001)],
    ),
    CGMY: (
        cgmy,
        [
            (1, 5, 5, 0.5),
            (0.02, 0, 7.5, 1.3),
            (1, 0, 1, 0.5),
            (1, 1, 1, 0.95),
            (2, 4, 9, -1.5),
            (0.01, 8, 9, 1.98),
        ],
    ),
}
each_law = pytest.mark.parametrize("law", TEXTBOOK, ids=lambda law: law.__name__)


def columns(law):
    return np.array(TEXTBOOK[law][1], dtype=float).T[..., None]


@each_law
def test_cumulant_matches_the_textbook(xp, law):
    fields = columns(law)
    got = xp.run(
        lambda jumps, z: jumps.cumulant(z, xp.backend.xp),
        law(*(xp.asarray(field) for field in fields)),
        xp.asarray(Z, np.complex128),
    )
    xp.assert_close(got, TEXTBOOK[law][0](Z, *fields), atol=2e-10)


@each_law
def test_single_precision_holds_out_to_huge_frequencies(law):
    z = np.append(1, 0.5 + 1j * np.geomspace(1e-3, 1e9, 60)).astype(np.complex64)
    fields = columns(law).astype(np.float32)
    got = law(*fields).cumulant(z, np)
    want = law(*fields.astype(float)).cumulant(z.astype(complex), np)
    assert got.dtype == np.complex64
    kept = slice(None, 25 if law is Merton else None)  # a float32 cannot hold the phase of exp(i u mean)
    assert np.isfinite(got).all()
    np.testing.assert_allclose(got[:, kept], want[:, kept], rtol=3e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("jumps", "limit"),
    [
        (GH(-0.5, 15, -5, 0.5), lambda z: nig(z, 15, -5, 0.5)),
        (GH(-0.5, 4, -4, 0.5), lambda z: nig(z, 4, -4, 0.5)),
        (GH(-1.75, 4, -4, 0.2), lambda z: gh(z, -1.75, 4, -4 + 1e-13, 0.2)),
        (GH(-1, 9, 2, 0), lambda z: 0 * z),
        (GH(2, 9, 2, 0), lambda z: -2 * np.log((81 - (2 + z) ** 2) / 77)),
        (VG(0.2, -0.1, 1e-14), lambda z: -0.1 * z + 0.02 * z**2),
        (CGMY(2, 5, 8, 0), lambda z: -2 * np.log((1 - z / 8) * (1 + z / 5))),
        (
            CGMY(2, 5, 8, 1),
            lambda z: 2 * sum(x * np.log(x) - r * np.log(r) for r, x in ((8, 8 - z), (5, 5 + z))),
        ),
    ],
)
def test_limits_at_the_edges(jumps, limit):
    np.testing.assert_allclose(jumps.cumulant(Z, np), limit(Z), atol=1e-10)


@pytest.mark.parametrize(
    ("law", "points"),
    [
        (NIG, [(15, 0, 0.5)]),
        (GH, [(lam, 10, 0, delta) for lam in (0, -0.5, 1, -16.5, 30) for delta in (0.1, 0.5)]),
        (Meixner, [(0.3, 0, 1)]),
        (VG, [(0.2, 0, 1e-12), (0.2, -0.1, 0.5)]),
        (CGMY, [(0.1, 5, 8, y) for y in (-1, 0, 1e-9, 0.9, 1, 1.9)]),
    ],
)
def test_first_and_second_derivatives(law, points):
    points = np.array(points, dtype=float)
    direction = np.array([1, 0.7, -0.6, 0.1])[-points.shape[1] :] if law is not CGMY else np.full(4, 0.1)

    def along(t, xp):
        fields = [points[:, i, None] + t * step for i, step in enumerate(direction)]
        return law._unflatten((), fields).cumulant(xp.asarray(Z), xp)

    def slope(t):
        return jax.jvp(lambda t: along(t, jnp), (t,), (1.0,))[1]

    first, second = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))(0.0)
    h = 5e-3
    values = np.array([along(k * h, np) for k in range(-2, 3)])
    np.testing.assert_allclose(
        first, np.tensordot([1, -8, 0, 8, -1], values, 1) / 12 / h, rtol=1e-5, atol=1e-7
    )
    curvature = np.tensordot([-1, 16, -30, 16, -1], values, 1) / 12 / h**2
    np.testing.assert_allclose(second, curvature, rtol=1e-4, atol=1e-5)


@each_law
def test_strip_is_where_the_cumulant_is_real(law):
    jumps = law(*TEXTBOOK[law][1][0])
    low, high = np.clip(jumps.strip(np), -40, 40)
    assert low <= 0 and high >= 1
    inside = jumps.cumulant(np.linspace(0.999 * low, 0.999 * high, 41) + 0j, np)
    assert abs(inside.imag).max() < 1e-9 and (np.diff(inside.real, 2) > 0).all()
    if law not in (Merton, Kou):
        assert (abs(jumps.cumulant(1.01 * np.array([low, high]) + 1e-12j, np).imag) > 1e-6).all()
    assert dataclasses.replace(jumps) == jumps


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: NIG(5, [0, 4.5], 1), r"beta = 4.5 at index 1 .* no mean"),
        (lambda: NIG(5, -5.1, 1), "at least -alpha"),
        (lambda: GH(0, 5, -5, 1), "if lam >= 0"),
        (lambda: Meixner(1, 2.5, 1), "no mean"),
        (lambda: Merton(-1, 0, 0.1), "intensity = -1"),
        (lambda: Kou(1, 0.5, 1, 3), "eta_up = 1"),
        (lambda: VG(0.2, 1, 1), "no mean"),
        (lambda: CGMY(1, 0, 5, 0), "G = 0"),
        (lambda: CGMY(1, 5, 5, 2), "Y = 2"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
