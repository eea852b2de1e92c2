"""Posterior predictive checks are quiet on a right model, and name what is wrong with another."""

from dataclasses import replace

import numpy as np
import pytest

import zoo
from benchmarks.common import with_spreads
from tests.markets import known
from zoo import Errors
from zoo.results import Fit, check_adequacy, check_assumptions

TRUTH = {"mu": 0.05, "kappa": 5.0, "theta": 0.04, "sigma": 0.5, "rho": -0.7, "lam": -1.0}
PRICED = TRUTH | {"error_scale": 0.004, "vix_scale": 0.03}
JUMPS = {"intensity": 300.0, "jump_mean": -0.03, "jump_sd": 0.04, "lam_intensity": 0, "lam_jump": 0}
SVJ = {"name": "svj", "constant_rate": False, "pricer": "fourier"}
OPTIONS = {"days": (20, 80), "deltas": (0.3, 0.5, 0.7), "random_seed": 1}
SIZE = 250


def failures(data, truth, errors=None, law=None, transition="matched"):
    """The checks that fail at the true path, with their cautions; and all the findings."""
    found = check_adequacy(Fit(known(data, truth, errors, law, SIZE, transition)))
    ranges = found.expected.items()
    failed = [name for name, (low, high) in ranges if not low <= found.measures[name] <= high]
    return dict(zip(failed, found.cautions, strict=True)), found


@pytest.fixture(scope="module")
def market():
    return with_spreads(zoo.simulate("heston", PRICED, SIZE, **OPTIONS))


def test_a_real_fit_of_the_right_model_passes(fitted, tmp_path):
    found = zoo.diagnose(fitted)
    assert found.model_fits
    assert "The model fits" in str(found)
    zoo.save(fitted, tmp_path / "fit.nc")
    assert zoo.diagnose(zoo.load(tmp_path / "fit.nc")).expected == found.expected
    assert sum(x.get_visible() for x in zoo.plots.checks(fitted).axes) == len(found.expected)


def test_every_check_is_made_and_passes(market):
    failed, found = failures(market, PRICED)
    assert failed == {}
    assert len(found.expected) == 8
    assert found.measures["variance_shock_scale"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("model", "extra", "transition"),
    [
        ("heston", {"sigma": 1.5}, "euler"),
        ("heston", {"sigma": 1.5}, "exact"),
        ("heston", {"sigma": 1.5}, "matched"),
        ("heston", {"return_df": 3.5}, "matched"),
        ("svj", JUMPS, "matched"),
    ],
)
def test_other_steps_and_returns_pass(model, extra, transition):
    data = zoo.simulate(model, TRUTH | extra, SIZE, transition=transition, random_seed=2)
    failed, found = failures(data, TRUTH | extra, None, SVJ if model == "svj" else None, transition)
    assert failed == {}
    assert found.measures["variance_shock_scale"] == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("kind", ["vega", "surface"])
def test_errors_that_persist_pass_only_if_that_is_modelled(kind):
    given = TRUTH | {"error_scale": 0.002} | ({"error_ar": 0.8} if kind == "vega" else {})
    data = with_spreads(zoo.simulate("heston", given, SIZE, errors=kind, **OPTIONS))
    truth = {name: x for name, x in data.truth.items() if name not in ("v", "kappa_q")}
    assert failures(data, truth, Errors(kind, persistent=kind == "vega"))[0] == {}
    assert '"surface"' in failures(data, truth)[0]["error_autocorrelation"]


def test_surface_errors_of_the_wrong_size_or_without_a_variance():
    data = zoo.simulate("heston", TRUTH | {"error_scale": 0.002}, SIZE, errors="surface", **OPTIONS)
    truth = {name: x for name, x in data.truth.items() if name not in ("v", "kappa_q")}
    sizes = ["field", "scale"]
    small = {f"error_{name}": truth[f"error_{name}"] / 3 for name in sizes}
    failed, found = failures(data, truth | small, Errors("surface"))
    assert found.measures["error_shock_scale"] == pytest.approx(3, rel=0.15)
    assert "error_field" in failed["error_shock_scale"]

    for df, count in [(8.0, 0), (1.5, 1)]:
        fit = Fit(known(data, truth | {"error_df": df}, Errors("surface"), size=SIZE))
        assert sum("have no variance" in x for x in check_assumptions(fit)[1]) == count


def test_a_path_that_is_calmer_than_the_options_say(market):
    failed, found = failures(market, PRICED | {"sigma": 1.0})
    assert found.measures["variance_shock_scale"] == pytest.approx(0.5, abs=0.06)
    assert "lam_sigma" in failed["variance_shock_scale"]
    assert 'preset="market"' in failed["variance_shock_scale"]


def test_black_scholes_is_checked_too():
    truth, law = {"mu": 0.05, "theta": 0.04}, {"name": "black_scholes"}
    data = zoo.simulate("black_scholes", truth, SIZE, random_seed=1)
    assert failures(data, truth, None, law, "exact")[1].cautions == []
    assert list(failures(data, truth | {"theta": 0.1}, None, law, "exact")[0]) == [
        "return_shock_scale"
    ]


def test_jumps_that_the_model_lacks():
    data = zoo.simulate("svj", TRUTH | JUMPS, SIZE, random_seed=2)
    assert "zoo.svj" in failures(data, TRUTH)[0]["return_shock_kurtosis"]


def test_a_vix_whose_errors_last(market):
    drifting = market.vix * np.exp(0.1 * np.sin(np.arange(SIZE) / 10))
    assert list(failures(replace(market, vix=drifting), PRICED)[0]) == ["vix_autocorrelation"]


def test_a_few_bad_quotes(market):
    quotes = market.quotes.copy()
    quotes.loc[::100, "price"] *= 1.25
    assert "student_t" in failures(replace(market, quotes=quotes), PRICED)[0]["error_kurtosis"]


def test_errors_that_the_spreads_explain(market):
    quotes, v = market.quotes, market.truth["v"][market.quotes["date"]].to_numpy()
    terms = quotes["forward"], quotes["strike"], quotes["maturity"]
    fair = zoo.pricing.heston(*terms, v, 4, 0.05, 0.5, -0.7, call=quotes["type"] == "call")
    half = 1.1 * (quotes["price"] - fair).abs()
    quotes = quotes.assign(bid=quotes["price"] - half, ask=quotes["price"] + half)
    failed, found = failures(replace(market, quotes=quotes), PRICED)
    assert found.measures["inside_spread"] == pytest.approx(1)
    assert "prices 100% of the quotes" in failed["inside_spread"]
