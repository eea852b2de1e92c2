"""The snippets of the README and the docs run, in small form."""

import re
from functools import partial
from pathlib import Path

import pymc as pm
import pytest

import zoo

ROOT = Path(__file__).parents[1]
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::zoo.FitWarning")]

CHECKS = {
    "pricing": lambda names: 0.5 < names["prices"].mean() < 5,
    "markets": lambda names: (names["table"]["delta"] < 0).all(),
    "extending": lambda names: "gamma" in names["idata"]["posterior"],
    "blocks": lambda names: len(zoo.forecast(names["idata"], 2).table) == 2,
    "calibration": lambda names: names["result"].passed,
    "comparing": lambda names: sorted(names["table"].index) == ["M1", "M2", "M3", "M4"],
    "forecasting": lambda names: all(
        x["return_score"].notna().all() for x in names["tables"].values()
    ),
    "samplers": lambda names: names["idata"]["posterior"].sizes["draw"] == 10,
}


def run(page, names):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(zoo, "fit", partial(zoo.fit, draws=100, chains=2, tune=100))
        patch.setattr(zoo, "rolling", partial(zoo.rolling, draws=20, chains=1, tune=40))
        patch.setattr(pm, "sample", partial(pm.sample, 10, chains=1, tune=10))
        for snippet in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
            exec(snippet, names)
    return names


@pytest.fixture(scope="module")
def readme():
    return run("README.md", {})


def test_the_readme_fits_and_prints_the_example(capsys):
    names = run("README.md", {})
    assert "kappa_q" in capsys.readouterr().out
    assert zoo.summary(names["idata"]).loc["rho", "mean"] < -0.3


@pytest.mark.parametrize("page", CHECKS)
def test_a_page_goes_on_from_the_readme(page, readme):
    assert CHECKS[page](run(f"docs/{page}.md", dict(readme)))
