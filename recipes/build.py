"""Run the recipes at full size, and store small outputs in them: `python recipes/build.py [NAME]`.

A recipe that shows a fit which has not converged is left as it was.
"""

import base64
import io
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).parent
# This runs first, and is not kept. A warning then shows without the path of a file.
PREAMBLE = """
import warnings
warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\\n"
%matplotlib inline
%config InlineBackend.print_figure_kwargs = {"bbox_inches": "tight", "dpi": 72}
"""


class NotConverged(Exception):
    """A recipe warns of a fit that it presents."""


def build(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(PREAMBLE))
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        options = {"record_timing": False, "coalesce_streams": True, "store_widget_state": False}
        NotebookClient(notebook, timeout=None, resources=resources, **options).execute()
    del notebook.cells[0]
    notebook.metadata.language_info = {"name": "python"}
    for number, cell in enumerate((x for x in notebook.cells if x.cell_type == "code"), 1):
        cell.execution_count = number
        cell.outputs = [kept for output in cell.outputs if (kept := _small(output, number))]
        if any("NOT converged" in output.get("text", "") for output in cell.outputs):
            raise NotConverged(f"in its cell {number}:\n{cell.outputs}")
    nbformat.write(notebook, path)


def _small(output: nbformat.NotebookNode, number: int) -> nbformat.NotebookNode | None:
    """An output without its progress, and with a picture in few colours."""
    if output.output_type == "stream":
        if output.name == "stderr":
            start = output.text.find("FitWarning: ")
            output.text = output.text[start:] if start >= 0 else ""
        return output if output.text.strip() else None
    if "execution_count" in output:
        output.execution_count = number
    if "image/png" in output.data:
        picture = Image.open(io.BytesIO(base64.b64decode(output.data["image/png"])))
        picture.convert("RGB").quantize(64).save(packed := io.BytesIO(), "png", optimize=True)
        output.data["image/png"] = base64.b64encode(packed.getvalue()).decode()
        return output
    # Progress bars are displayed, where tables are results.
    return output if output.output_type == "execute_result" else None


def main(names: list[str]) -> int:
    paths = [FOLDER / f"{name}.ipynb" for name in names] or sorted(FOLDER.glob("*.ipynb"))
    failures = 0
    for path in paths:
        began = time.monotonic()
        try:
            build(path)
        except NotConverged as error:
            failures += 1
            print(f"{path.stem}: a fit has not converged, {error}", flush=True)
        else:
            seconds, size = time.monotonic() - began, path.stat().st_size / 1000
            print(f"{path.stem}: {seconds:.0f} s, {size:.0f} kB", flush=True)
    return min(failures, 1)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
