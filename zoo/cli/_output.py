"""The files that a command writes."""

from collections.abc import Sequence
from pathlib import Path

from zoo._files import writable_folder

POSTERIOR = "posterior.nc"
FORECAST, PREDICTIONS = ("forecast.csv", "forecast.png"), ("predictions.csv", "predictions.png")


def prepare(folder: Path, files: Sequence[str], force: bool) -> None:
    """Find out before the work whether the results can be written."""
    if not force and (existing := [name for name in files if (folder / name).exists()]):
        raise FileExistsError(f"{folder} already holds {existing[0]}. Pass --force to replace it.")
    if folders := [name for name in files if (folder / name).is_dir()]:
        raise FileExistsError(f"{folder / folders[0]} is a folder, and cannot be replaced.")
    writable_folder(folder)
