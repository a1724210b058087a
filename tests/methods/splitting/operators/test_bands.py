import numpy as np
import pytest

from jdgpu.methods.splitting.grids.graded import Centre, GradedGrid
from jdgpu.methods.splitting.operators.bands import convection_diffusion
from jdgpu.methods.splitting.operators.resolvents import ResolventSums


def graded(asarray, nodes, scale=0.3):
    low, high, zero, scale = (asarray(np.full((1, 1, 1), x)) for x in (-3.0, 3.0, 0.0, scale))
    return GradedGrid(low, high, nodes, [Centre(zero, scale)])


@pytest.mark.parametrize("one_sided", [False, True])
@pytest.mark.parametrize("speed", [-4.0, 4.0])
def test_differences_are_of_second_order(speed, one_sided):
    def error(nodes):
        grid = graded(np.asarray, nodes)
        x, bands = grid.x[0, 0], convection_diffusion(grid, np.full((1, 1, 1), speed), 1.0, one_sided)
        bump = np.exp(-4 * x * x)
        return np.abs(bands.dense()[0] @ bump - (64 * x * x - 8 - 8 * speed * x) * bump).max()

    assert np.log2(error(101) / error(201)) == pytest.approx(2, abs=0.1)


def test_one_sided_differences_follow_the_sign_in_each_row():
    grid = graded(np.asarray, 31, scale=1e6)
    matrices = convection_diffusion(grid, np.array([1.0, -1.0])[:, None, None], 0.0, True).dense()
    np.testing.assert_allclose(
        0.4 * matrices[:, 15, 13:18], [[0, 0, -3, 4, -1], [-1, 4, -3, 0, 0]], atol=1e-6
    )


@pytest.mark.parametrize("one_sided", [False, True])
@pytest.mark.parametrize("speed", [-300.0, 300.0])
def test_differences_are_dissipative_however_coarse(speed, one_sided):
    grid = graded(np.asarray, 21, scale=0.01)
    matrix = convection_diffusion(grid, np.full((1, 1, 1), speed), 1.0, one_sided).dense()[0]
    weighted = np.gradient(grid.x[0, 0])[:, None] * matrix
    assert np.linalg.eigvalsh(weighted + weighted.T).max() < 0


@pytest.mark.parametrize("one_sided", [False, True])
def test_sum_of_resolvents_matches_the_function_of_eigenvalues(xp, one_sided):
    def bands(asarray):
        speed = asarray(np.array([1.0, -2.0])[:, None, None])
        return convection_diffusion(graded(asarray, 24), speed, 1.0, one_sided).affine(-0.1, 0.0)

    def both(vector):
        sums = ResolventSums(bands(xp.asarray))
        samples = xp.log(1 + sums.points)[None, None, :]
        return sums.matrix(samples), sums.operator(samples)(vector)

    values, vectors = np.linalg.eig(bands(np.asarray).dense())
    expected = ((vectors * np.log(1 + values)[:, None, :]) @ np.linalg.inv(vectors)).real
    vector = np.random.default_rng(0).normal(size=(2, 3, 24))
    matrix, product = xp.run(both, xp.asarray(vector))
    xp.assert_close(matrix, expected, atol=1e-8)
    xp.assert_close(product, vector @ expected.mT, atol=3e-8)
