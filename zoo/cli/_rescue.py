"""Finding room for a fit whose folder has filled up or gone while it was sampled."""

import json
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import xarray as xr

from zoo import inference
from zoo.cli._output import POSTERIOR

# None is the temporary folder. The last is in Linux's memory, and so has room when no disk has.
_SPARE_FOLDERS = (None, "~", ".", "/dev/shm")


def rescue(idata: xr.DataTree) -> str:
    """Save the fit anywhere, and return a clause that says what became of it."""
    for folder in _folders():
        with suppress(OSError):
            return f"so the draws are in {_save_under(folder, idata)}. Move them to safety"
    seed = json.loads(idata.attrs["svzoo_settings"])["random_seed"]
    return f"and no other folder has room. Free some, and --seed {seed} gives the same draws again"


def _folders() -> Iterator[str | None]:
    """The spare ones, and then as many as a user at a terminal names."""
    yield from _SPARE_FOLDERS
    while sys.stdin and sys.stdin.isatty():
        print(
            "No folder has room for the draws. Free some and press Enter, or type another "
            "folder. Ctrl-C discards them.",
            file=sys.stderr,
        )
        if not (answer := sys.stdin.readline()):
            return
        yield from [answer.strip()] if answer.strip() else _SPARE_FOLDERS


def _save_under(folder: str | None, idata: xr.DataTree) -> Path:
    own = Path(tempfile.mkdtemp(prefix="svzoo-", dir=folder and os.path.expanduser(folder)))
    try:
        inference.save(idata, own / POSTERIOR)
    except OSError:
        own.rmdir()
        raise
    return own / POSTERIOR
