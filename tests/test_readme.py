import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_python_snippets_run(capsys):
    names = {}
    for page in ("README.md", "docs/extending.md", "docs/calibration.md"):
        for snippet in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
            exec(snippet, names)
    assert "kappa_q" in capsys.readouterr().out
    assert "gamma" in names["idata"]["posterior"]
    assert names["result"].passed
