"""NUTS on densities whose laws are known."""

import numpy as np
import pytest
from scipy import stats

from zoo.sampling._nuts import run_nuts

SETTINGS = {"progressbar": False, "chains": 4, "cores": 1, "tune": 150, "target_accept": 0.9}


class Banana:
    """Stands for a compiled model. x and y - x^2 are independent, and so is a third element."""

    size, scalars, is_standard = 3, 2, False

    def start(self, seed=None):
        return np.random.default_rng(seed).uniform(-1, 1, 3)

    def evaluate(self, point):
        x, y, z = np.clip(point, -1e50, 1e50)
        off = (y - x**2) / 0.5
        return -(x**2 + off**2 + z**2) / 2, np.array([4 * x * off - x, -2 * off, -z])

    def record(self, point):
        return ()

    def empty_records(self, *leading):
        return []


class Normal(Banana):
    size = scalars = 1

    def start(self, seed=None):
        return super().start(seed)[:1]

    def evaluate(self, point):
        return -(point[0] ** 2) / 2, -point


@pytest.mark.parametrize("stretch", [1, 1.3])
def test_an_earlier_run_changes_the_coordinates_and_not_the_law(stretch):
    x, off, z = np.random.default_rng(1).normal(size=(3, 4, 500))
    earlier = stretch * np.stack([x, x**2 + off / 2, z], axis=-1)
    plain, run = (
        run_nuts(Banana(), random_seed=1, draws=2000, earlier=each, **SETTINGS)
        for each in (None, earlier)
    )
    assert run.statistics["n_steps"].mean() < 0.7 * plain.statistics["n_steps"].mean()
    x, y, z = run.points[:, ::4].reshape(-1, 3).T
    assert min(stats.kstest(each, "norm").pvalue for each in (x, 2 * (y - x**2), z)) > 0.003
    logp = [Banana().evaluate(point)[0] for point in run.points[2]]
    np.testing.assert_allclose(run.statistics["lp"][2], logp)


def test_a_trial_step_longer_than_the_trajectory_does_not_end_the_tuning():
    settings = SETTINGS | {"chains": 12, "tune": 60, "shortened": True}
    run = run_nuts(Banana(), random_seed=1, draws=50, **settings)
    assert (run.statistics["acceptance_rate"].mean("draw") > 0.7).all()


@pytest.mark.parametrize("shortened", [False, True])
def test_one_dimension_has_the_right_variance(shortened):
    """A faulty rule for ending trajectories shows most in one dimension."""
    run = run_nuts(Normal(), random_seed=1, draws=5000, shortened=shortened, **SETTINGS)
    assert np.mean(run.points**2) == pytest.approx(1, abs=0.045)


def test_an_earlier_run_with_a_stuck_scalar_is_not_learnt_from():
    earlier = np.random.default_rng(1).normal(size=(4, 500, 3)) * [1, 0, 1]
    plain, run = (
        run_nuts(Banana(), random_seed=1, draws=20, earlier=each, **SETTINGS)
        for each in (None, earlier)
    )
    np.testing.assert_array_equal(run.points, plain.points)
