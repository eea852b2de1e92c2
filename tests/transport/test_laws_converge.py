"""Users' own laws converge on real quotes, on the defaults."""

import pytest

import zoo
from tests.models.laws import LITERATURE, QUADRATIC

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::zoo.FitWarning")]


@pytest.fixture(scope="module")
def taiex(market_dir):
    return zoo.read_market(quotes=market_dir / "txo_2018_2019.csv.gz")


def assert_converges(model):
    idata = zoo.fit(model, random_seed=1, progressbar=False)
    found = zoo.diagnose(idata)
    assert found.converged, found


@pytest.mark.parametrize("every", [None, "W-WED"])
def test_a_quadratic_drift(taiex, every):
    assert_converges(
        zoo.stochastic_volatility(taiex.select("2019", every=every), QUADRATIC, errors="vega")
    )


@pytest.mark.parametrize("name", LITERATURE)
def test_a_law_from_the_literature(taiex, name):
    assert_converges(
        zoo.stochastic_volatility(taiex.select("2019"), LITERATURE[name], errors="vega")
    )


def test_cev_on_weekly_quotes(taiex):
    assert_converges(
        zoo.stochastic_volatility(taiex.select("2019", every="W-WED"), zoo.laws.CEV, errors="vega")
    )


def test_jumps_on_the_s_and_p_500(market_dir):
    assert_converges(
        zoo.svj(zoo.read_market(quotes=market_dir / "spx_2019.csv.gz").select(), errors="vega")
    )
