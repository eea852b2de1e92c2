import json
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import zoo
from custom_ops.densities import Decorrelate
from tests import oracles
from tests.calculus import untransformed_terms
from zoo import Errors
from zoo.equations.observations._errors import panel_of
from zoo.results import check_adequacy, check_assumptions
from zoo.results._record import Fit

TRUTH = {"mu": 0.05, "kappa": 4, "theta": 0.04, "sigma": 0.5, "rho": -0.6, "lam": -1.5}
PERSISTENT = TRUTH | {"error_scale": 0.006, "error_ar": 0.8}
EDGES = {"delta_edges": [0.5], "day_edges": [45]}
SCALES, PARTIALS = np.array([0.2, 0.3, 0.4, 0.5]), np.array([0.6, -0.3, 0.2, 0.5, 0.1, -0.4])


@pytest.fixture(scope="module")
def data():
    """A panel with missing dates and buckets, and with buckets that hold two quotes."""
    market = zoo.example("simulated").select(end="2021-01-14")
    kept = market.quotes.sample(frac=0.6, random_state=1).sort_index()
    return replace(market, quotes=kept[kept["date"] != "2021-01-07"].reset_index(drop=True))


def correlation(partials, size=4):
    """From a C-vine's partial correlations, by the textbook recursion."""
    vine, matrix = np.zeros((size, size)), np.eye(size)
    vine[np.triu_indices(size, 1)] = partials
    for i, j in zip(*np.triu_indices(size, 1), strict=True):
        value = vine[i, j]
        for m in range(i - 1, -1, -1):
            value = (
                value * np.sqrt((1 - vine[m, i] ** 2) * (1 - vine[m, j] ** 2))
                + vine[m, i] * vine[m, j]
            )
        matrix[i, j] = matrix[j, i] = value
    return matrix


def covariance(data, errors):
    """Of all the errors at once, as a dense matrix."""
    panel, size = panel_of(errors, data), len(data.quotes)
    bucket, row = panel["bucket"].cat.codes.to_numpy(), panel["row"].to_numpy()
    within = correlation(PARTIALS) if errors.covariance == "full" else np.eye(4)
    shocks = within[bucket][:, bucket] * (row[:, None] == row)
    carry = np.where(panel["gap"] > 0, 0.7 ** panel["gap"], 0) * errors.persistent
    root = np.linalg.inv(np.eye(size) - carry[:, None] * np.eye(size)[panel["previous"]]) * np.sqrt(
        1 - carry**2
    )
    scale = SCALES[bucket] if errors.covariance != "common" else np.full(size, 0.3)
    return root @ shocks @ root.T * np.outer(scale, scale)


def point(data, errors):
    scale = 0.3 if errors.covariance == "common" else SCALES
    return TRUTH | {
        "v": data.truth["v"].to_numpy(),
        "error_scale": scale,
        "error_ar": 0.7,
        "error_partial": PARTIALS,
    }


def test_the_panel_s_series(data):
    panel, quotes = panel_of(Errors(**EDGES), data), data.quotes
    assert list(panel["bucket"].cat.categories) == [
        "1-45d delta 0-0.5",
        "1-45d delta 0.5-1",
        "46d+ delta 0-0.5",
        "46d+ delta 0.5-1",
    ]
    assert (
        panel["bucket"].cat.codes == 2 * (quotes["maturity"] > 45 / 365) + (quotes["delta"] > 0.5)
    ).all()
    assert not panel.duplicated(["row", "bucket"]).any()
    assert (panel.groupby("row")["date"].nunique() == 1).all()
    follows = panel[panel["gap"] > 0]
    assert follows["previous"].is_unique
    assert (panel["bucket"].to_numpy()[follows["previous"]] == follows["bucket"]).all()
    assert {1, 2} <= set(follows["gap"])


@pytest.mark.parametrize(
    ("kind", "persistent"), [("common", True), ("diagonal", False), ("full", False), ("full", True)]
)
@pytest.mark.usefixtures("no_laplace")
def test_log_density_against_a_dense_normal(data, kind, persistent):
    errors = Errors("price", covariance=kind, persistent=persistent, **EDGES)
    terms = untransformed_terms(zoo.heston(data, errors=errors), point(data, errors))
    price = oracles.heston_prices(data.quotes, data.truth["v"], TRUTH)
    expected = stats.multivariate_normal.logpdf(
        data.quotes["price"], price, covariance(data, errors)
    )
    assert terms["quotes"].sum() == pytest.approx(expected, abs=1e-4)


def test_draws_have_that_covariance_with_fixed_scales(data):
    errors = Errors("price", covariance="full", persistent=True, **EDGES)
    values = point(data, errors)
    path = values.pop("v")
    # So small that no draw reaches its intrinsic value.
    values["error_scale"] = [x / 100 for x in values["error_scale"]]
    model = pm.do(zoo.heston(data, values, errors=errors), {"v": path})
    drawn, expected = (
        pm.draw(model["quotes"], 3000, random_seed=1, mode="FAST_COMPILE"),
        covariance(data, errors) / 100**2,
    )
    assert (
        np.abs((np.cov(drawn.T) - expected) / np.sqrt(np.outer(*[np.diag(expected)] * 2))).max()
        < 0.1
    )
    with pytest.raises(ValueError, match="one for each of"):
        zoo.heston(data, {"error_scale": [0.1, 0.2]}, errors=errors)


def test_the_decorrelation_s_gradient_with_random_weights():
    rng = np.random.default_rng(2)
    layout = np.array([rng.permutation(8), [0, 0, 0, 0, 1, 2, 2, 2], [0, 1, 2, 3, 2, 0, 1, 3]])
    for output in (0, 1):
        pytensor.gradient.verify_grad(
            lambda x, matrix, output=output: Decorrelate()(x, matrix, layout)[output],
            [rng.normal(size=8), correlation(PARTIALS)],
            rng=rng,
            mode="FAST_COMPILE",
        )


@pytest.mark.slow
def test_persistence_is_recovered_and_is_reported_when_ignored():
    data = zoo.simulate("heston", PERSISTENT, 80, random_seed=1)
    errors = Errors(covariance="diagonal", persistent=True, **EDGES)
    idata = zoo.fit(zoo.heston(data, errors=errors), random_seed=1, progressbar=False)
    table, measures = zoo.summary(idata), zoo.diagnose(idata).measures
    assert "error_scale[46d+ delta 0-0.5]" in table.index
    assert ((table["mean"] - table["truth"]).abs() < 3.5 * table["sd"]).all()
    assert measures["error_autocorrelation"] == pytest.approx(0.8, abs=0.1)
    assert abs(measures["shock_autocorrelation"]) < 0.1
    band = zoo.analysis.bucket_fit(idata, with_error=True)
    assert band[["above", "below"]].sum(axis=None) < 0.15 * len(data.quotes)

    described = json.loads(idata.attrs["svzoo_model"])
    described["errors"]["persistent"] = False
    idata.attrs["svzoo_model"] = json.dumps(described)
    assert "persistent=True" in check_adequacy(Fit(idata)).cautions[0]


def test_a_nearly_singular_correlation_gets_a_caution(fitted):
    idata = fitted.copy(deep=True)
    idata.attrs["svzoo_model"] = idata.attrs["svzoo_model"].replace('"surface"', '"vega"')
    for value, count in [(0.9, 0), (0.99, 1)]:
        matrices = np.broadcast_to([[1, value], [value, 1]], (4, 1000, 2, 2))
        idata["posterior"]["error_correlation"] = xr.Variable(
            ("chain", "draw", "bucket", "other_bucket"),
            matrices,
        )
        assert sum("nearly singular" in text for text in check_assumptions(Fit(idata))[1]) == count


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
def test_ninety_percent_intervals_cover_the_truth_only_if_persistence_is_modelled():
    names, covered = ["sigma", "rho", "kappa_q", "error_scale"], {True: [], False: []}
    for seed in range(30):
        data = zoo.simulate(
            "heston", PERSISTENT, 60, days=(20, 80), deltas=(0.15, 0.5, 0.85), random_seed=seed
        )
        for persistent in (True, False) if seed < 10 else (True,):
            model = zoo.heston(data, errors=Errors(persistent=persistent))
            table = zoo.summary(zoo.fit(model, 300, 2, seed, tune=200, progressbar=False)).loc[
                names
            ]
            covered[persistent].append(table["truth"].between(table["q05"], table["q95"]))
    rates = {persistent: np.mean(hits) for persistent, hits in covered.items()}
    print(rates, np.mean(covered[True], axis=0))
    assert 0.82 <= rates[True] <= 0.97
    assert rates[False] < 0.7
