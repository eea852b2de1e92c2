"""Convergence on real markets, on the defaults and with other priors and error models."""

import pytest

import zoo
from zoo import Errors, Prior

# Cautions are expected, as real pricing errors persist; `converged` checks the sampling.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::zoo.FitWarning")]


def options(market_dir, year):
    name = {"2018": "txo_2018_2019.csv.gz", "2003": "txo_2002_2003.csv.gz"}[year]
    return zoo.read_market(quotes=market_dir / name).select(year, year)


def converged(model, gradients_per_draw=60):
    idata = zoo.fit(model, random_seed=1, progressbar=False)
    found = zoo.diagnose(idata)
    assert found.converged
    assert idata["sample_stats"]["n_steps"].sum() / found.ess <= gradients_per_draw
    return zoo.summary(idata)["mean"]


def test_taiex_options_of_2018(market_dir):
    mean = converged(zoo.heston(options(market_dir, "2018"), errors="vega"))
    # An independent fit, with log v sampled directly and slightly different quotes.
    assert mean[["sigma", "rho", "error_scale"]].tolist() == pytest.approx(
        [1.05, -0.55, 0.0093], rel=0.05
    )


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"errors": "log"},
        {"errors": Errors("price", student_t=True, regression=True)},
        {"priors": {"lam": 0, "rho": 0}},
        {
            "priors": {
                "theta": Prior("Uniform", lower=0, upper=0.06),
                "kappa": Prior("Normal", mu=3, sigma=5),
            }
        },
    ],
    ids=str,
)
def test_taiex_options_of_2003(market_dir, arguments):
    model = zoo.heston(options(market_dir, "2003"), **{"errors": "vega"} | arguments)
    assert abs(converged(model)["rho"]) < 0.1


def test_a_bound_on_the_premium_that_cuts_the_ridge(market_dir):
    data, prior = options(market_dir, "2018"), Prior("TruncatedNormal", mu=0, sigma=5, upper=0)
    mean = converged(zoo.heston(data, {"lam": prior}, errors="vega"))
    assert mean["kappa"] > mean["kappa_q"] == pytest.approx(4.82, abs=0.05)


def test_taiex_returns_alone(market_dir):
    data = zoo.read_market(market_dir / "taiex_2000_2020.csv").select("2001", "2003")
    assert converged(zoo.heston(data))["rho"] == pytest.approx(-0.61, abs=0.05)


def test_the_s_and_p_500_with_the_vix():
    assert converged(zoo.heston(zoo.example("sp500")))["rho"] < -0.7


@pytest.mark.parametrize("law", [None, zoo.laws.CEV], ids=["loglinear", "cev"])
def test_other_laws_on_the_options_of_2018(market_dir, law):
    data = options(market_dir, "2018")
    mean = converged(
        zoo.stochastic_volatility(data, law, errors="vega")
        if law
        else zoo.loglinear(data, errors="vega")
    )
    assert mean["error_scale"] < 0.009  # both fit better than Heston


def test_loglinear_on_the_yen_agrees_with_stochvol():
    idata = zoo.fit(zoo.loglinear(zoo.example("eurjpy").select("1999", "2002")), random_seed=1)
    mean = zoo.analysis.daily_percent(idata).mean()
    # Within a posterior standard deviation of that package's result, whose priors differ.
    assert 1 + mean["beta"] == pytest.approx(0.971, abs=0.016)
    assert mean["sigma"] == pytest.approx(0.18, abs=0.05)
    assert mean["rho"] == pytest.approx(-0.20, abs=0.13)


@pytest.mark.parametrize("selection", [{"every": "W-WED"}, {"end": "2018"}], ids=str)
def test_the_exact_transition_on_weekly_and_daily_options(market_dir, selection):
    data = zoo.read_market(quotes=market_dir / "txo_2018_2019.csv.gz").select(**selection)
    assert converged(zoo.heston(data, transition="exact", errors="vega"))["rho"] == pytest.approx(
        -0.53, abs=0.03
    )


def test_jumps_on_the_options_of_2018(market_dir):
    mean = converged(zoo.svj(options(market_dir, "2018"), errors="vega"))
    assert mean["error_scale"] < 0.008  # a better fit than Heston's
    assert mean["jump_mean_q"] < -0.1


def test_real_pricing_errors_persist(market_dir):
    mean = converged(zoo.heston(options(market_dir, "2018"), errors=Errors(persistent=True)))
    assert 0.75 < mean["error_ar"] < 0.85
