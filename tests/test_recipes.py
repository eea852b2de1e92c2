"""Every notebook runs, in small form."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

RECIPES = Path(__file__).parents[1] / "recipes"
SMALL = {
    "quickstart": "END, DRAWS = '2023-02', 100",
    "cheng_gallant_ji_lee": "DAYS, PATHS, DRAWS = 250, 2000, 30",
    "forbes_martin_wright": "DAYS, DRAWS, SWEEPS = 20, 40, 20",
    "lamoureux_paseka": "YEARS, WEEKS, DRAWS, COVARIANCE = 2, 8, 30, 'common'",
    "cluster": "WINDOW, DAYS, STEP, DRAWS = 40, 6, 3, 30",
    "which_model": "DAYS, DRAWS = 24, 60; LEFT_OUT = ['Log-linear', 'SVJ', 'The market preset']",
    "write_your_own_model": "DAYS, DRAWS = 20, 40",
    "without_gradients": "DAYS, DRAWS = 15, 60",
    "yang": "WINDOW, DAYS, STEP, DRAWS, SAMPLES = 40, 6, 3, 30, 1",
    "yoon_jumps": "DAYS, PATHS, DRAWS = 40, 400, 30",
    "yoon_modified_black_scholes": "YEARS, PATHS = 1.3, 400",
    "your_own_law": "DAYS, DRAWS = 15, 50",
}


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(RECIPES.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_recipe_runs_and_shows_plots(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    settings = next(cell for cell in notebook.cells if cell.cell_type == "code")
    settings.source += "\n" + SMALL[path.stem]
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
