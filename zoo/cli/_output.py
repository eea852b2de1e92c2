"""The folder that a command writes to."""

import tempfile
from collections.abc import Sequence
from pathlib import Path


def prepare(folder: Path, files: Sequence[str], force: bool) -> None:
    """Find out before the work whether the results can be written."""
    if not force and (existing := [name for name in files if (folder / name).exists()]):
        raise FileExistsError(f"{folder} already holds {existing[0]}. Pass --force to replace it.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"Cannot write to the folder {folder}: {error.strerror}") from error
