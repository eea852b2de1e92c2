"""Ranking and averaging models."""

from dataclasses import replace
from types import SimpleNamespace

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import zoo
from tests.markets import small_market
from zoo.cli import main
from zoo.comparison._compare import loo_scores, stacking_weights
from zoo.results import Fit

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")


@pytest.fixture(scope="module")
def fits(fitted):
    flat = zoo.fit(zoo.black_scholes(small_market(vix=True)), random_seed=1, progressbar=False)
    return {"flat": flat, "Heston": fitted}


@pytest.mark.filterwarnings("ignore:The leave-one-out score")
def test_the_table_its_plot_and_arviz(fits):
    table = zoo.compare(fits)
    assert list(table.index) == ["Heston", "flat"]
    ml = {name: zoo.marginal_likelihood(idata).log_ml for name, idata in fits.items()}
    assert table.loc["flat", "log_bf"] == pytest.approx(ml["flat"] - ml["Heston"])
    theirs = az.compare(fits, round_to="none")
    np.testing.assert_allclose(table["elpd_loo"], theirs["elpd"])
    weights = loo_scores({name: Fit(idata) for name, idata in fits.items()})["stacking"]
    np.testing.assert_allclose(weights[table.index], theirs["weight"], atol=0.01)
    assert table["stacking"].equals(table["ahead_stacking"])
    odds = {"Heston": 1, "flat": 3 * np.exp(-table.loc["flat", "log_bf"])}
    assert zoo.compare(fits, odds)["probability"].to_dict() == pytest.approx(
        {"flat": 0.75, "Heston": 0.25}
    )
    labels = zoo.plots.comparison(table).axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == ["Heston", "flat"]


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # within ArviZ
def test_the_log_prior_serves_arviz_s_sensitivity_check(fitted):
    kappa = fitted["posterior"]["kappa"]
    expected = stats.lognorm.logpdf(kappa, 1, scale=np.exp(1.4))
    np.testing.assert_allclose(fitted["log_prior"]["kappa"], expected)
    table = az.psense_summary(fitted, var_names=["mu", "rho"])
    assert table.loc["mu", "prior"] > table.loc["rho", "prior"]
    assert table.loc["mu", "likelihood"] < table.loc["rho", "likelihood"]


def test_the_error_of_a_gap_allows_for_quotes_that_move_together(monkeypatch):
    """Each date's ten quotes share one gap, which lasts for days."""
    rng, dates, ratios = np.random.default_rng(1), pd.bdate_range("2020", periods=300), []
    data = SimpleNamespace(quotes=pd.DataFrame({"date": dates.repeat(10)}))

    def loo(scores, **_):
        return SimpleNamespace(elpd_i=pd.Series(scores), pareto_k=0 * scores, good_k=0.7)

    monkeypatch.setattr("arviz_stats.loo", loo)
    for _ in range(100):
        noise = np.convolve(rng.normal(size=304), np.ones(5) / 5, "valid").repeat(10)
        scores = {"best": 0 * noise, "worse": noise - 1}
        fits = {
            x: SimpleNamespace(idata=y, data=data, errors=zoo.Errors()) for x, y in scores.items()
        }
        worse = loo_scores(fits).loc["worse"]
        ratios.append((worse["elpd_diff"] + 3000) / worse["elpd_diff_se"])
    assert np.std(ratios) == pytest.approx(1.05, abs=0.2)  # quotes taken as independent give 7


def test_stacking_holds_for_scores_in_the_hundreds():
    scores = np.random.default_rng(1).normal(size=(300, 2)) + np.array([0, 0.3])
    best = optimize.minimize_scalar(
        lambda w: -np.log(np.exp(scores) @ [w, 1 - w]).sum(), bounds=(0, 1)
    )
    assert stacking_weights(scores - 900)[0] == pytest.approx(best.x, abs=1e-4)


def test_other_data_and_bad_odds_are_refused(fits):
    other = fits["flat"].copy(deep=True)
    other["market"]["quotes_price"].values[3] += 0.01
    with pytest.raises(zoo.DataError, match="Heston and other were fitted to different quotes"):
        zoo.compare({"Heston": fits["Heston"], "other": other})
    with pytest.raises(ValueError, match="a weight, not negative, for each of flat, Heston"):
        zoo.compare(fits, {"flat": 1, "heston": 1})
    with pytest.raises(ValueError, match="two fits or more"):
        zoo.compare(fits["flat"])


def test_the_command(fits, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for folder, idata in zip(("=flat$", "heston"), fits.values(), strict=True):
        (tmp_path / folder).mkdir()
        zoo.save(idata, tmp_path / folder / "posterior.nc")
    assert main(["compare", "=flat$", "heston", "--out", "out"]) == 0
    assert "probability" in capsys.readouterr().out
    assert list(pd.read_csv("out/comparison.csv")["model"]) == ["heston", "'=flat$"]
    assert (tmp_path / "out" / "comparison.png").read_bytes().startswith(b"\x89PNG")
    assert main(["compare", "=flat$", "heston", "--out", "out"]) == 2
    assert main(["compare", "heston", "missing"]) == 2
    assert "no file missing" in capsys.readouterr().err


def test_an_average_is_a_mixture(fits):
    old, later = small_market(vix=True), small_market(size=34).select(start="2021-02-15")
    scale = old.prices.iloc[-1] / later.prices.iloc[0]
    new = replace(later, prices=scale * later.prices)
    flat, heston = (zoo.predict(idata, new, draws=40) for idata in fits.values())
    mixed = zoo.average(fits, new, [0.25, 0.75], draws=40)
    expected = 0.25 * flat["model_price"] + 0.75 * heston["model_price"]
    np.testing.assert_allclose(mixed["model_price"], expected, rtol=0.03)
    assert zoo.average(fits, new, draws=2).attrs["weights"]["Heston"] > 0.999


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
def test_a_fit_without_a_leave_one_out_score_is_not_passed_over(fits, monkeypatch):
    monkeypatch.setattr("zoo.comparison._compare.is_dependent", lambda fit: fit.dynamics.moves)
    monkeypatch.setattr("zoo.equations.observations.Surface.leaves_one_out", False)
    table = zoo.compare(fits)
    assert table.loc["Heston", "stacking"] > 0.9
    assert table["elpd_diff"].isna().all()
    assert table["elpd_loo"].isna().tolist() == [True, False]


@pytest.mark.filterwarnings("ignore:The leave-one-out score")
def test_an_average_uses_no_unreliable_marginal_likelihood(fits):
    doubtful = fits["flat"].copy()
    doubtful["bridge"] = (doubtful["bridge"].to_dataset() + 1e4).assign_attrs(potentials=1)
    fits, later = fits | {"flat": doubtful}, small_market(vix=True, size=30)
    later = replace(
        later,
        prices=later.prices[-1:].shift(freq="B"),
        vix=later.vix[:0],
        quotes=later.quotes[-1:].assign(date=later.prices.index[-1] + pd.offsets.BDay()),
    )
    found = zoo.average(fits, later, draws=2).attrs
    assert (found["weighted_by"], found["weights"]["Heston"] > 0.9) == ("stacking", True)
    for options in ({"weights": "probability"}, {"prior_odds": [1, 2]}):
        with pytest.raises(ValueError, match="marginal likelihood of flat is not reliable"):
            zoo.average(fits, later, **options)


def test_the_variants_share_their_priors():
    models = zoo.heston_variants(small_market(size=8), {"mu": 0.1}, preset="paper")
    free = {name: {rv.name for rv in model.free_RVs} for name, model in models.items()}
    assert free["M1"] - free["M2"] == {"lam"}
    assert free["M1"] - free["M3"] == {"rho"}
    assert free["M4"] == {"theta", "intercept", "slope", "error_scale"}
    assert all("theta ~ Uniform(0, 2)" in model.str_repr() for model in models.values())


# Months of returns fix kappa, and so lam, only roughly. Its effects are clear when it is large.
WIDE = {"lam": zoo.Prior("Normal", mu=0, sigma=20)}
TRUTH = {"mu": 0.05, "kappa": 6.0, "theta": 0.04, "sigma": 0.5, "rho": -0.6, "lam": -5.0}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
@pytest.mark.parametrize("name", ["M1", "M2", "M3", "M4"])
def test_the_true_variant_ranks_first(name):
    law = (
        TRUTH
        | {
            "M1": {"kappa": 14.0, "lam": -12.0},
            "M2": {"lam": 0.0},
            "M3": {"kappa": 14.0, "lam": -12.0, "rho": 0.0},
            "M4": {},
        }[name]
    )
    law = {"mu": 0.05, "theta": 0.04} if name == "M4" else law
    model, options = "black_scholes" if name == "M4" else "heston", {"deltas": (0.2, 0.5, 0.8)}
    data = zoo.simulate(model, law | {"error_scale": 0.005}, 150, **options, random_seed=1)
    priors, draws, target_accept = WIDE, 600, None
    if name == "M4":
        # A variance that never moves leaves kappa to its prior, and draws sigma into a funnel at 0.
        # Under wide priors M1 to M3 may not converge, and their ranks would be luck.
        priors = WIDE | {
            "kappa": zoo.Prior("LogNormal", mu=1.8, sigma=0.3),
            "sigma": zoo.Prior("LogNormal", mu=-2.3, sigma=0.15),
        }
        draws, target_accept = 1500, 0.97
    fits = {
        x: zoo.fit(m, draws, 2, 1, target_accept=target_accept, progressbar=False)
        for x, m in zoo.heston_variants(data, priors, errors="vega").items()
    }
    table = zoo.compare(fits)
    print(table.to_string())
    assert name != "M4" or table["reliable"].all()
    assert table.index[0] == name
    assert table["log_bf"].iloc[1] < -3 * table["log_bf_se"].iloc[1]
