"""The kernels of surface errors, against dense matrices."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats

from custom_ops import SurfaceDistances
from custom_ops.kernels.surface import ahead, errors_from, final_state, follow, least_shocks
from zoo.backend import interpreted
from zoo.equations.observations._surface import date_logp
from zoo.equations.observations._surface_layout import SurfaceLayout, owners_of_shocks

PARAMETERS = np.array([0.5, 0.3, 0.7, 0.4, 0.6, 0.2, 6.0, 3.0, 0.15, 0.5, 0.6])
DF = 5.0


@pytest.fixture(scope="module")
def layout():
    """Five dates with gaps. Expiries come, go and return, and one has a single quote."""
    rng, new = np.random.default_rng(1), np.inf
    sizes = np.array([3, 4, 1, 5, 2, 3, 2, 4, 3])
    gaps, slots = [new, new, 1, new, 4, 3, 6, new, 1], [0, 1, 0, 2, 1, 2, 0, 1, 0]
    chains = np.c_[sizes.cumsum() - sizes, sizes.cumsum(), gaps, slots]
    dates = [[0, 2, new, 1], [2, 4, 1, 1.3], [4, 6, 3, 0.8], [6, 8, 3, 1.1], [8, 9, 1, 2]]
    quotes = np.c_[rng.normal(size=(sizes.sum(), 4)), rng.random((sizes.sum(), 2))]
    return SurfaceLayout(quotes, chains, np.array(dates, float))


@pytest.fixture(scope="module")
def errors(layout):
    return np.random.default_rng(2).normal(size=len(layout.quotes))


def dense_laws(errors, layout):
    """Each date's rows, and their mean and scale matrix given the earlier ones."""
    sizes, own_sizes = PARAMETERS[:4], PARAMETERS[4:6]
    days, own_days, noise, share, weekend = PARAMETERS[6:]
    common, own = np.zeros(4), {}
    for first, last, gap, level in layout.dates:
        chains = layout.chains[int(first) : int(last)]
        rows = np.arange(chains[0, 0], chains[-1, 1], dtype=int)
        keep, design = 0.5 ** (gap / days), [layout.quotes[rows, :4]]
        means, variances = [keep * common], [sizes**2 * (1 - keep**2)]
        for start, stop, own_gap, slot in chains:
            keep, inside = 0.5 ** (own_gap / own_days), (start <= rows) & (rows < stop)
            design.append(np.c_[inside, inside * layout.quotes[rows, 0]])
            means.append(keep * own.get(slot, np.zeros(2)))
            variances.append(own_sizes**2 * (1 - keep**2))
        design, mean, variance = np.hstack(design), np.hstack(means), np.hstack(variances)
        white = noise**2 + (share * layout.quotes[rows, 4]) ** 2
        covariance = design * variance @ design.T + np.diag(white)
        centre = design @ mean + weekend * layout.quotes[rows, 5]
        yield rows, centre, covariance * level**2
        miss = errors[rows] - centre
        after = mean + variance * (design.T @ np.linalg.solve(covariance, miss))
        common = after[:4]
        own |= dict(zip(chains[:, 3], after[4:].reshape(-1, 2), strict=True))


def densities(layout):
    given, parameters = pt.dvector(), pt.dvector()
    counts = np.bincount(layout.date_of_quotes)
    logp = date_logp(*SurfaceDistances()(given, parameters, *layout)[:2], counts, np.array(DF))
    return given, parameters, logp


def test_each_date_is_a_multivariate_student_t(layout, errors):
    *inputs, logp = densities(layout)
    expected = [
        stats.multivariate_t(mean, scale, DF).logpdf(errors[rows])
        for rows, mean, scale in dense_laws(errors, layout)
    ]
    np.testing.assert_allclose(interpreted(inputs, [logp])(errors, PARAMETERS)[0], expected, 1e-11)


def test_the_gradient_under_random_weights(layout, errors):
    *inputs, logp = densities(layout)
    total = logp @ np.random.default_rng(3).normal(size=len(layout.dates))
    function, point = (
        interpreted(inputs, [total, *pt.grad(total, inputs)]),
        np.r_[errors, PARAMETERS],
    )

    def at(x):
        return function(*np.split(x, [len(errors)]))

    slopes = [(at(point + x)[0] - at(point - x)[0]) / 2e-6 for x in 1e-6 * np.eye(len(point))]
    np.testing.assert_allclose(np.hstack(at(point)[1:]), slopes, rtol=1e-6, atol=1e-6)


def test_drawn_errors_have_that_law(layout):
    rng, owners, whitened = np.random.default_rng(4), owners_of_shocks(layout), []
    for _ in range(400):
        drawn = errors_from(rng.normal(size=len(owners)), PARAMETERS, *layout)
        parts = [
            np.linalg.solve(np.linalg.cholesky(scale), drawn[rows] - mean)
            for rows, mean, scale in dense_laws(drawn, layout)
        ]
        whitened.append(np.hstack(parts))
    assert stats.kstest(np.ravel(whitened), "norm").pvalue > 0.01
    assert np.abs(np.cov(np.transpose(whitened)) - np.eye(len(drawn))).max() < 0.25


def test_the_least_shocks_give_the_errors_back(layout, errors):
    shocks = least_shocks(errors, PARAMETERS, *layout)
    np.testing.assert_allclose(errors_from(shocks, PARAMETERS, *layout), errors, atol=1e-12)


def test_a_filter_goes_on_from_where_the_first_dates_end(layout, errors):
    laws = list(dense_laws(errors, layout))
    known = errors[: laws[2][0][0]]
    states = final_state(known, PARAMETERS, layout.quotes, layout.chains, layout.dates[:2])
    states = np.tile(states, (1, 2, 1))
    for t, (rows, mean, scale) in list(enumerate(laws))[2:]:
        found, scales = ahead(states, PARAMETERS[None], *layout, t)
        np.testing.assert_allclose(found[0, 1], mean, atol=1e-12)
        np.testing.assert_allclose(scales[0, 1] ** 2, np.diag(scale))
        given = np.tile(errors[rows], (1, 2, 1))
        squares, log_sizes = follow(given, states, PARAMETERS[None], *layout, t)
        miss = errors[rows] - mean
        np.testing.assert_allclose(squares, miss @ np.linalg.solve(scale, miss))
        np.testing.assert_allclose(log_sizes, np.linalg.slogdet(scale)[1] / 2)
