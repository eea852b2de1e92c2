"""Both estimators against closed forms, and against each other."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import integrate, special, stats

import zoo
from tests.markets import small_market
from zoo import Prior


def chains(law, seed, carry=0.0, size=1000):
    """Four chains with this marginal law, and an AR(1) in their normal scores."""
    z = np.random.default_rng(seed).normal(size=(4, size))
    for t in range(1, size):
        z[:, t] = carry * z[:, t - 1] + np.sqrt(1 - carry**2) * z[:, t]
    draws = law.ppf(special.ndtr(z))
    return xr.DataTree.from_dict({"posterior": xr.Dataset({"x": (("chain", "draw"), draws)})})


@pytest.mark.parametrize(
    ("posterior", "prior", "value", "carry"),
    [
        (stats.norm(0.9, 0.5), stats.norm(0, 2), 0.0, 0.5),
        (stats.gamma(3, scale=0.5), stats.expon(), 1.0, 0.0),
        (stats.beta(14, 4), stats.beta(2, 2), 0.6, 0.3),
        (stats.t(5, 0.3, 0.2), stats.laplace(), 0.0, 0.0),
    ],
)
def test_savage_dickey_and_its_error_against_closed_forms(posterior, prior, value, carry):
    found = [zoo.savage_dickey(chains(posterior, i, carry), "x", value, prior) for i in range(25)]
    truth = posterior.logpdf(value) - prior.logpdf(value)
    scores = np.array([(each.log_bf - truth) / each.se for each in found])
    assert np.mean(np.abs(scores) < 3) > 0.95
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.5
    assert {each.kind for each in found} == {"estimate"}
    assert max(each.se for each in found) < 0.15


def test_the_prior_s_ordinate_is_normalised_for_truncation():
    idata = chains(stats.norm(0.05, 0.1), 1)
    idata["posterior"]["rho"] = idata["posterior"]["x"]
    wide = Prior("Normal", mu=-0.2, sigma=0.9)
    exact = stats.norm.logpdf(0, 0.05, 0.1) - stats.truncnorm.logpdf(0, -8 / 9, 12 / 9, -0.2, 0.9)
    for found in (
        zoo.savage_dickey(idata, "rho", 0.0, wide),
        zoo.savage_dickey(idata, "x", 0.0, stats.norm(-0.2, 0.9), bounds=(-1, 1)),
    ):
        assert found.reliable
        assert abs(found.log_bf - exact) < 3 * found.se < 0.1


@pytest.mark.parametrize("distance", [3.2, 5, 14])
def test_a_null_beyond_the_draws_gets_a_true_bound(distance):
    found = zoo.savage_dickey(chains(stats.norm(distance), 2), "x", 0.0, stats.norm(0, 10))
    assert (found.kind, found.reliable, found.se) == ("upper bound", False, np.inf)
    assert stats.norm.logpdf(distance) - stats.norm.logpdf(0, 0, 10) < found.log_bf < 0
    assert "zoo.compare" in found.note


def test_savage_dickey_refuses_what_it_cannot_do(fitted):
    with pytest.raises(ValueError, match="not strictly inside"):
        zoo.savage_dickey(fitted, "sigma", 0.0)
    with pytest.raises(ValueError, match="derived"):
        zoo.savage_dickey(fitted, "kappa_q", 1.0)
    with pytest.raises(ValueError, match="no free scalar parameter 'v'"):
        zoo.savage_dickey(fitted, "v")
    with pytest.raises(ValueError, match="Pass it as prior"):
        zoo.savage_dickey(chains(stats.norm(), 1), "x")
    tied = fitted.copy()
    tied.attrs["svzoo_model"] = tied.attrs["svzoo_model"].replace(
        '"feller": false', '"feller": true'
    )
    with pytest.raises(ValueError, match="Feller condition ties"):
        zoo.savage_dickey(tied, "kappa", 3.0)


def test_bridge_sampling_against_a_conjugate_model():
    y = np.array([3, 0, 1, 5, 2])
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("x", 2, 1), observed=y)
    exact = special.gammaln(13) - 13 * np.log(6) - special.gammaln(y + 1).sum()
    found = [
        zoo.marginal_likelihood(
            chains(stats.gamma(13, scale=1 / 6), i, 0.5, 400), model, random_seed=i
        )
        for i in range(12)
    ]
    scores = np.array([(each.log_ml - exact) / each.se for each in found])
    assert np.abs(scores).max() < 3
    assert scores.std() > 0.5


def test_black_scholes_against_quadrature():
    data = small_market(quotes=False)
    r, dt = data.returns.to_numpy(), 1 / 252

    def joint(log_theta):
        theta = np.exp(log_theta)
        law = stats.multivariate_normal(
            (0.05 - theta / 2) * dt + 0 * r, theta * dt * np.eye(29) + (0.25 * dt) ** 2
        )
        return np.exp(law.logpdf(r) - 80) * stats.norm.pdf(log_theta, -3.2, 1.25)

    exact = 80 + np.log(integrate.quad(joint, -6, -1, points=[-3.2])[0])
    idata = zoo.fit(zoo.black_scholes(data), random_seed=1, progressbar=False)
    found = zoo.marginal_likelihood(idata)
    assert found.reliable
    assert abs(found.log_ml - exact) < 3 * found.se < 0.02
    ratio = zoo.savage_dickey(idata, "theta", 0.04)
    expected = np.log(joint(np.log(0.04)) / stats.norm.pdf(np.log(0.04), -3.2, 1.25)) + 80 - exact
    assert abs(ratio.log_bf - expected) < 3 * ratio.se


@pytest.mark.slow
def test_a_latent_path_against_a_grid_filter():
    data, dt = small_market(quotes=False, size=12), 1 / 252
    p = {"mu": 0.06, "kappa": 4.0, "theta": 0.04, "sigma": 1.2, "rho": -0.8}
    h, width = np.linspace(-14, 1, 3000, retstep=True)
    v, spread = np.exp(h)[:, None], np.log1p(1.2**2 / 0.32)
    mass, exact = stats.norm.pdf(h, np.log(0.04) - spread / 2, np.sqrt(spread)) * width, 0.0
    mean, sd = v + 4 * (0.04 - v) * dt, 1.2 * np.sqrt(v * dt)
    step = stats.norm.pdf(v.T, mean, sd) / stats.norm.cdf(mean / sd) * v.T * width
    for r in data.returns:
        centre = (0.06 - v / 2) * dt - 0.8 * (v.T - mean) / 1.2
        mass = mass @ (step * stats.norm.pdf(r, centre, 0.6 * np.sqrt(v * dt)))
        exact, mass = exact + np.log(mass.sum()), mass / mass.sum()
    with pytest.warns(zoo.FitWarning, match="conditioned on a positive variance"):
        idata = zoo.fit(zoo.heston(data, p, "euler"), random_seed=2, progressbar=False)
    found = zoo.marginal_likelihood(idata)
    assert abs(found.log_ml - exact) < 3 * found.se < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
@pytest.mark.parametrize(("year", "file"), [("2003", "txo_2002_2003"), ("2018", "txo_2018_2019")])
def test_the_two_estimators_on_taiex_leverage(market_dir, year, file):
    data = zoo.read_market(quotes=market_dir / f"{file}.csv.gz").select(year, year)
    fits = [
        zoo.fit(zoo.heston(data, x, errors="vega"), random_seed=1, progressbar=False)
        for x in ({}, {"rho": 0})
    ]
    ratio, (full, restricted) = (
        zoo.savage_dickey(fits[0], "rho"),
        map(zoo.marginal_likelihood, fits),
    )
    bridge, se = restricted.log_ml - full.log_ml, np.hypot(full.se, restricted.se)
    print(year, ratio, full, restricted, bridge)
    if year == "2003":
        assert all(each.reliable for each in (ratio, full, restricted))
        assert abs(ratio.log_bf - bridge) < 3 * np.hypot(se, ratio.se)
    else:
        assert (ratio.kind, ratio.reliable) == ("upper bound", False)
        assert bridge < -100 < ratio.log_bf


def test_draws_of_another_posterior_or_an_improper_prior_are_not_reliable():
    def located(prior, **arguments):
        with pm.Model() as model:
            pm.Normal("y", prior("x", **arguments), 1, observed=np.zeros(8))
        return model

    model = located(pm.Normal, sigma=1.0)
    assert zoo.marginal_likelihood(chains(stats.norm(0, 1 / 3), 1), model).reliable
    for other in (stats.norm(0.2, 1 / 3), stats.norm(0, 1 / 4)):
        assert "do not look like" in zoo.marginal_likelihood(chains(other, 1), model).note
    found = zoo.marginal_likelihood(chains(stats.norm(0, 8**-0.5), 1), located(pm.Flat))
    assert found.note == "The prior of x does not integrate to 1."
