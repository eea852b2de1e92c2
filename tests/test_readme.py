import re
from functools import partial
from pathlib import Path

import pytest

import zoo

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
def test_the_python_snippets_run_in_small_form(capsys, monkeypatch):
    monkeypatch.setattr(zoo, "fit", partial(zoo.fit, draws=100, chains=2, tune=100))
    names = {}
    for page in ("README.md", "docs/pricing.md", "docs/extending.md", "docs/calibration.md"):
        for snippet in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
            exec(snippet, names)
    assert "kappa_q" in capsys.readouterr().out
    assert 0.5 < names["prices"].mean() < 5
    assert "gamma" in names["idata"]["posterior"]
    assert names["result"].passed
