import jax
import numpy as np
import pytest
from scipy.linalg import expm, fractional_matrix_power, sqrtm
from scipy.special import kve

import jdgpu as jd
from jdgpu.methods.splitting.grids.graded import Centre, GradedGrid
from jdgpu.methods.splitting.operators.dual import Dual
from jdgpu.methods.splitting.operators.jump_matrices import by_square_root
from jdgpu.methods.splitting.operators.meixner_product import by_interpolation, by_resolvents
from jdgpu.methods.splitting.operators.quadratic import Quadratic, family_of


def quadratic(
    family, numbers, nodes=33, one_sided=False, asarray=np.asarray, scale=0.3, wrap=lambda law: law
):
    def row(x):
        return asarray(x * np.ones((1, 1, 1)))

    grid = GradedGrid(row(-1), row(1), nodes, [Centre(row(0), row(scale))])
    return Quadratic(wrap(family(*map(row, numbers))), grid, one_sided)


def banded_matrix(q):
    return (q.least * q.excess.affine(1.0, 1.0).dense())[0]


def of_eigenvalues(function, matrix):
    values, vectors = np.linalg.eig(matrix)
    return ((vectors * function(values + 0j)) @ np.linalg.inv(vectors)).real


@pytest.mark.parametrize("beta", [-5.7, 5.7, -10.0])
def test_nig_is_the_papers_square_root(xp, beta):
    numbers = (10, beta, 0.2)
    expected = np.sqrt(100 - beta**2) * np.eye(33) - sqrtm(
        banded_matrix(quadratic(jd.NIG, numbers, 33, True))
    )
    matrix = xp.run(lambda: by_square_root(quadratic(jd.NIG, numbers, 33, True, xp.asarray)))
    xp.assert_close(matrix, 0.2 * expected.real[None], atol=1e-9)


@pytest.mark.parametrize("one_sided", [False, True])
@pytest.mark.parametrize("lam", [-12, -1, -0.5, 0, 1, 20])
def test_gh_has_the_exact_bessel_function(lam, one_sided):
    def exponent(m):
        return np.log(kve(lam, 0.2 * np.sqrt(m))) - 0.2 * np.sqrt(m) - lam / 2 * np.log(m)

    q = quadratic(jd.GH, (lam, 10, -1.5, 0.2), one_sided=one_sided)
    expected = of_eigenvalues(lambda m: exponent(m) - exponent(100 - 1.5**2), banded_matrix(q))
    np.testing.assert_allclose(by_square_root(q)[0], expected, atol=1e-7)


def test_root_and_remainder_are_differentiable():
    numbers, weights = np.array([0.4, -1.5, 0.8]), np.random.default_rng(0).normal(size=(17, 17))

    def total(numbers, asarray=np.asarray):
        return (weights * by_square_root(quadratic(jd.Meixner, numbers, 17, asarray=asarray))).sum()

    expected = [(total(numbers + shift) - total(numbers - shift)) / 2e-4 for shift in 1e-4 * np.eye(3)]
    gradient = jax.jit(jax.grad(lambda numbers: total(numbers, jax.numpy.asarray)))(numbers)
    np.testing.assert_allclose(gradient, expected, rtol=1e-4)


@pytest.mark.parametrize("factors", [0, 3])
def test_meixner_is_the_whole_product(factors):
    a, b, d = 0.4, -1.5, 0.8
    q = quadratic(jd.Meixner, (a, b, d))

    def log_secant(m):
        odd = 2 * np.arange(1, 20_001)[:, None] - 1.0
        share = 1 - m * (a / np.pi) ** 2
        return -np.log(1 - share / odd**2).sum(axis=0) + share / 80_000

    expected = of_eigenvalues(lambda m: 2 * d * (np.log(np.cos(b / 2)) + log_secant(m)), banded_matrix(q))
    np.testing.assert_allclose(by_square_root(q, factors)[0], expected, atol=1e-7)


@pytest.mark.parametrize(("family", "numbers"), [(jd.GH, (1, 10, -4, 0.2)), (jd.Meixner, (0.4, -1.5, 0.8))])
def test_dual_law_is_the_mirror_image(family, numbers):
    q, dual = (quadratic(family, numbers, one_sided=True, wrap=wrap) for wrap in (lambda law: law, Dual))
    expected = by_square_root(q)[0, ::-1, ::-1] - q.law.cumulant(
        np.ones((1, 1, 1), complex), np
    ).real * np.eye(33)
    np.testing.assert_allclose(by_square_root(dual), expected, atol=1e-8)


@pytest.mark.parametrize("one_sided", [False, True])
@pytest.mark.parametrize(
    ("family", "numbers"),
    [
        (jd.NIG, (10, -5.7, 0.2)),
        (jd.NIG, (10, 5.7, 0.2)),
        (jd.GH, (-1, 10, -5.7, 0.2)),
        (jd.GH, (1, 10, 5.7, 0.2)),
        (jd.Meixner, (0.3, -1.2, 2)),
    ],
)
def test_propagator_is_positive(family, numbers, one_sided):
    matrix = by_square_root(quadratic(family, numbers, 101, one_sided))[0]
    assert min(expm(dt * matrix).min() for dt in (0.01, 1)) > -1e-10


@pytest.mark.parametrize("kappa", [0, 1e-3, 0.7, 1, 7.3])
def test_banded_step_is_the_exponential(kappa):
    q, dt = quadratic(jd.Meixner, (0.3, -1.2, 2), one_sided=True), np.full((1, 1, 1), kappa / 4)
    step = by_resolvents(q, dt)(np.eye(33)[None])
    np.testing.assert_allclose(step.mT, expm(dt * by_square_root(q)), atol=1e-8)


@pytest.mark.parametrize("kappa", [0.3, 1.6, 4.5])
def test_interpolation_is_the_parabola_through_whole_powers(kappa):
    q, dt = quadratic(jd.Meixner, (0.04, -0.3, 2)), np.full((1, 1, 1), kappa / 4)
    secant = expm((by_square_root(q)[0] - q.level[0] * np.eye(33)) / 4)
    first = max(int(np.ceil(kappa)) - 2, 0)
    weights = np.linalg.solve(np.vander([0, 1, 2]).T, np.vander([kappa - first], 3)[0])
    expected = sum(w * fractional_matrix_power(secant, first + k) for k, w in enumerate(weights))
    step = by_interpolation(q, dt, 40)(np.eye(33)[None])  # lumping the other factors errs by O(1 / p²)
    np.testing.assert_allclose(step.mT, np.exp(dt * q.level) * expected, atol=3e-6)


def test_subclass_with_its_own_cumulant_has_no_family():
    class Renamed(jd.NIG):
        pass

    class Doubled(jd.NIG):
        def cumulant(self, z, xp):
            return 2 * super().cumulant(z, xp)

    assert family_of(Renamed(10, 0, 0.2)) is jd.NIG
    assert family_of(Doubled(10, 0, 0.2)) is None
