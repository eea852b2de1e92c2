"""The fits that a command reads, and what it writes."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from zoo._files import atomic, writable_folder
from zoo.cli._arguments import as_flags
from zoo.results import FitWarning, load

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POSTERIOR = "posterior.nc"
FORECAST, PREDICTIONS = ("forecast.csv", "forecast.png"), ("predictions.csv", "predictions.png")


def fit_file(path: Path) -> Path:
    """From a folder that `svzoo fit` wrote, or from that file itself."""
    return path / POSTERIOR if path.is_dir() else path


def load_fit(path: Path) -> xr.DataTree:
    """From a folder that `svzoo fit` wrote, or from its file."""
    return load(fit_file(path))


@contextmanager
def printed_warnings() -> Iterator[list[str]]:
    """Print the block's warnings after its own output. The list then holds them."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
        yield messages
    messages += [as_flags(str(warning.message)) for warning in caught]
    for message in messages:
        print(f"- {message}")


def write_table_and_plot(
    folder: Path, files: Sequence[str], table: pd.DataFrame, figure: "Figure", force: bool
) -> None:
    """To the first two of the files."""
    with atomic(folder / files[0], force) as temporary:
        table.to_csv(temporary)
    with atomic(folder / files[1], force) as temporary:
        figure.savefig(temporary, format="png", dpi=130)
    print(f"Wrote {', '.join(files)} to {folder}")


def prepare(folder: Path, files: Sequence[str], force: bool) -> None:
    """Find out before the work whether the results can be written."""
    if not force and (existing := [name for name in files if (folder / name).exists()]):
        raise FileExistsError(f"{folder} already holds {existing[0]}. Pass --force to replace it.")
    if folders := [name for name in files if (folder / name).is_dir()]:
        raise FileExistsError(f"{folder / folders[0]} is a folder, and cannot be replaced.")
    writable_folder(folder)
