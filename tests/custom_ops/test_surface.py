"""The kernel of surface errors, against dense algebra, quadrature and differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

import zoo
from benchmarks.common import with_spreads
from custom_ops.kernels.surface import (
    CALENDAR,
    FLOOR,
    LOGP,
    NOISE,
    WEIGHT,
    follow,
    follow_all,
    follow_all_adjoint,
)
from tests.calculus import jacobian
from tests.markets import small_market
from zoo.equations.observations._surface_layout import SHAPES, Layout

PARAMETERS = np.array([0.02, 0.002, 0.4, 5.0])
TRUTH = {"mu": 0.05, "kappa": 5.0, "theta": 0.04, "sigma": 0.5, "rho": -0.7, "lam": -1.0}


def layout_of(data):
    return Layout(data, data.quotes, data.dt.to_numpy(), data)


def sparse():
    return with_spreads(small_market(size=16))


def dense():
    """With more quotes on a date than a surface has directions."""
    deltas = np.linspace(0.05, 0.95, 21)
    return zoo.simulate("heston", TRUTH | {"error_scale": 1e-4}, 4, deltas=deltas, random_seed=1)


def logp(errors, tables, parameters=PARAMETERS):
    return follow_all(errors, parameters, *tables, False)[1][LOGP]


def drawn(tables, parameters=PARAMETERS):
    shocks = np.random.default_rng(1).normal(size=tables.quotes.shape[1])
    return follow_all(shocks, parameters, *tables, True)[0], shocks


@pytest.mark.parametrize("market", [sparse, dense])
def test_at_the_usual_noise_it_is_a_gaussian_field_seen_through_its_contrasts(market):
    data, field, scale = market(), 0.025, 0.001
    layout, quotes = layout_of(data), data.quotes
    tables, parameters = layout.tables, np.array([field, scale, 0.4, 1e7])
    errors = drawn(tables, parameters)[0]
    net = errors - 0.4 * tables.quotes[CALENDAR]

    days = data.prices.index.get_indexer(quotes["date"])
    apart, z = np.abs(days[:, None] - days), layout.places[:, 0]
    shapes = layout._loadings(layout.places, layout._slot, layout.date)[:, :SHAPES]
    size, chain = layout.vol[layout.date] / 0.2, layout._slot
    own = np.equal.outer(chain, chain) * np.outer(size, size) * (1 + np.outer(z, z)) / 100
    covariance = field**2 * (shapes @ shapes.T * 0.5 ** (apart / 20) + own * 0.5 ** (apart / 10))
    covariance += np.diag((scale * layout.noise) ** 2)
    differences = np.diff(np.eye(len(net)), axis=0)[np.diff(days) == 0]
    of_contrasts = stats.multivariate_normal(cov=differences @ covariance @ differences.T)

    levels = np.bincount(layout.date, net * tables.quotes[WEIGHT])
    sd = np.sqrt(scale**2 * tables.dates[:, NOISE] + field**2 * tables.dates[:, FLOOR])
    expected = of_contrasts.logpdf(differences @ net) + stats.norm(0, sd).logpdf(levels).sum()
    assert logp(errors, tables, parameters).sum() == pytest.approx(expected, abs=1e-3)


def test_a_date_s_density_integrates_to_one_at_any_parameters():
    data = sparse()
    data = replace(data, quotes=data.quotes.groupby("date").head(2).reset_index(drop=True))
    tables, parameters = layout_of(data).tables, np.array([0.01, 0.003, 0.4, 4.0])
    errors, weight = drawn(tables, parameters)[0], tables.quotes[WEIGHT, -2]

    def density(level, gap):
        errors[-2:] = level + gap * np.array([1 - weight, -weight])
        return np.exp(logp(errors, tables, parameters)[-1])

    levels, gaps = np.linspace(-0.06, 0.06, 81), 0.01 * np.sinh(np.linspace(-6, 6, 161))
    table = np.vectorize(density)(levels[:, None], gaps)
    assert integrate.simpson(integrate.simpson(table, gaps), levels) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("market", [sparse, dense])
def test_the_adjoint_is_the_gradient(market):
    tables = layout_of(market()).tables
    errors, weights = drawn(tables)[0], np.random.default_rng(2).uniform(size=len(tables.dates))
    found = follow_all(errors, PARAMETERS, *tables, False)
    of_errors, of_parameters = follow_all_adjoint(*found, PARAMETERS, *tables, weights)
    expected = jacobian(lambda x: weights @ logp(x, tables), errors, 1e-8)
    np.testing.assert_allclose(of_errors, expected, rtol=1e-5, atol=1e-3)
    in_logs = jacobian(lambda x: weights @ logp(errors, tables, PARAMETERS * x), np.ones(4))
    np.testing.assert_allclose(of_parameters * PARAMETERS, in_logs, rtol=1e-5)


@pytest.mark.parametrize("market", [sparse, dense])
def test_date_by_date_it_gives_the_shocks_back(market):
    layout = layout_of(market())
    (quotes, dates, blocks), (errors, shocks) = layout.tables, drawn(layout.tables)
    state, found = np.zeros((1, layout.size)), []
    for t, today in enumerate(np.split(errors, layout.ends[1:-1])):
        arguments = PARAMETERS[None], state, quotes, dates[t : t + 1], blocks, False
        found += list(follow(today[None], *arguments)[0][0])
    np.testing.assert_allclose(found, shocks, atol=1e-9)


def test_other_quotes_than_the_tables_are_refused():
    tables = layout_of(sparse()).tables
    with pytest.raises(ValueError, match="changed length"):
        logp(drawn(tables)[0][1:], tables)
