"""The folder in which a rolling study keeps its finished windows, as JSON."""

import json
import os
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from typing import Any

from zoo._files import atomic, writable_folder
from zoo._process import warn
from zoo.data import SAME_DAY
from zoo.inference import FitWarning
from zoo.studies._identity import data_hash, model_hash
from zoo.studies._model_function import build
from zoo.studies._window import Outcome, Window

FORMAT = 1


class Shelf:
    """Without a folder it keeps nothing."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self.folder = None if folder is None else writable_folder(folder)
        self.study = self._read("study.json")

    def claim(self, study: dict[str, Any]) -> None:
        """Make the folder this study's, unless it is another's."""
        if self.study is None:
            self._write("study.json", study)
            return
        saved = {"forwards": SAME_DAY} | self.study  # the only kind in folders that name none
        if other := [name for name, value in study.items() if saved.get(name) != value]:
            raise FileExistsError(
                f"{self.folder} holds a study with another {other[0]}. Use a new folder."
            )

    def get(self, window: Window) -> Outcome | None:
        saved = self._read(_name(window))
        if saved and saved.get("data") != _hash(window):
            raise FileExistsError(
                f"{_name(window)} in {self.folder} was made from other data. Use a new folder."
            )
        # A model function may hold data of its own, which only a later window shows.
        if saved and "model" in saved and saved["model"] != _model_hash(window):
            raise FileExistsError(
                f"{_name(window)} in {self.folder} was made by another model. Use a new folder."
            )
        return saved

    def put(self, window: Window, outcome: Outcome) -> None:
        """A full disk does not stop the study, whose results are still in memory."""
        try:
            self._write(_name(window), outcome | {"data": _hash(window)})
        except OSError as error:
            warn(
                f"The study goes on, but a window could not be saved in {self.folder}, and would "
                f"be fitted again on resuming: {error.strerror or error}",
                FitWarning,
            )

    def _read(self, name: str) -> dict[str, Any] | None:
        if not (self.folder and (path := self.folder / name).exists()):
            return None
        damaged = ValueError(f"{path} is damaged, or is not ours. Move it away.")
        try:
            saved = json.loads(path.read_text("utf-8"))
            is_later = saved["format"] > FORMAT
        except (ValueError, KeyError, TypeError):
            raise damaged from None
        if is_later:
            raise ValueError(f"{path} comes from a later svzoo. Upgrade svzoo.")
        # Files from svzoo 0.1 have no digest.
        if "sha256" in saved and saved.pop("sha256") != _digest(saved):
            raise damaged
        return saved

    def _write(self, name: str, content: dict[str, Any]) -> None:
        if self.folder:
            content = {"format": FORMAT} | content
            with atomic(Path(self.folder, name), overwrite=False) as temporary:
                temporary.write_text(json.dumps(content | {"sha256": _digest(content)}), "utf-8")


def _digest(content: dict[str, Any]) -> str:
    return sha256(json.dumps(content).encode()).hexdigest()


def _name(window: Window) -> str:
    # With the last date that it scores, since that moves when the data have grown.
    return "{:%Y-%m-%d}_{:%Y-%m-%d}.json".format(*window.future.prices.index[[0, -1]])


def _model_hash(window: Window) -> str:
    return model_hash(build(window.model, window.past)[0])


def _hash(window: Window) -> str:
    # Later dividends are left out, since their list grows with the data.
    parts = window.past, window.future
    return "".join(
        data_hash(replace(x, dividends=x.dividends[: x.prices.index[-1]])) for x in parts
    )
