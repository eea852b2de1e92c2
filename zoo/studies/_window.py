"""One window of a rolling study: a fit, and the scores of the dates until the next."""

import json
import os
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors
from scipy import special

from zoo._files import atomic, writable_folder
from zoo._process import warn
from zoo.backend import GRAPHS
from zoo.blocks import PathRV, specification_of
from zoo.data import SAME_DAY, MarketData, joined
from zoo.equations.observations import each_series, observed_names, series_in
from zoo.forecasting import Filter, jump_variances
from zoo.results import Fit, FitWarning, diagnose, parameter_draws
from zoo.sampling import Start, checked_settings, prepare, sample
from zoo.studies._identity import data_hash, model_hash
from zoo.studies._tasks import ModelFunction, build, seed_for

type Outcome = dict[str, Any]
"""JSON values. `columns` are the table's, and `start` serves the next window; `model` is a hash."""


def between(data: MarketData, first: int, last: int) -> MarketData:
    """The data from one position among the dates to another.

    Of later dates it knows only the cash dividends, on which its forwards rest.
    """
    prices = data.prices.iloc[first : last + 1]
    start, end = prices.index[[0, -1]]
    others = data.unselected[data.unselected["date"].between(start, end)]
    part = replace(
        data,
        prices=prices,
        quotes=data.quotes[data.quotes["date"].between(start, end)].reset_index(drop=True),
        dividends=data.dividends.loc[start:],
        dropped=data.dropped[:0],
        unselected=others,
        truth={},
        **each_series(lambda x: x.values(data).loc[start:end]),
    )
    return replace(part, unselected=part.unselected_forwards)


@dataclass(frozen=True)
class Window:
    """The `past` to fit, and the `future` to score, which starts on the past's last date."""

    model: ModelFunction
    past: MarketData
    future: MarketData
    settings: dict[str, Any]
    cores: int | None

    def run(self, before: Outcome | None) -> Outcome:
        """Fit and score, starting from the outcome of the window before."""
        seed = seed_for(self.settings["random_seed"], f"{self.past.prices.index[-1]:%Y-%m-%d}")
        model = build(self.model, self.past)[0]
        self.require_filter(model)
        with GRAPHS:
            identity = model_hash(model)
        prepare(model, _start(before))
        idata = self._fit(model, seed)
        fit, found = Fit(idata), diagnose(idata)
        # The fewer dates each fit has to score, the more of its draws can be afforded.
        least = 100 if fit.data.quotes.empty else 50
        draws = int(np.clip(1000 // self.settings["step"], least, 200))
        with GRAPHS:
            rng = np.random.default_rng(seed)
            scores = _scores(fit, self.future, draws, rng, self.settings["forwards"])
        columns = scores | {
            "model": fit.dynamics.title,
            "status": "converged" if found.converged else "unconverged",
            "note": " ".join([*found.problems, *found.cautions]),
            "r_hat": found.r_hat,
            "ess": found.ess,
        }
        drawn = parameter_draws(idata, fit.fixed, fit.description["priors"])
        columns |= {name: float(x.mean()) for name, x in drawn.items() if name not in columns}
        start = {name: x.tolist() for name, x in fit.medians().items()}
        dates = fit.data.prices.index.strftime("%Y-%m-%d").tolist()
        return {"columns": columns, "start": start, "dates": dates, "model": identity}

    def require_filter(self, model: pm.Model) -> None:
        """Refuse a model that learns of the variance in a way that the filter cannot."""
        own = observed_names(self.past)
        paths = [x for x in model.free_RVs if isinstance(x.owner.op, PathRV)]
        added = [x for x in (*model.observed_RVs, *model.potentials) if x.name not in own]
        for each in added if self.settings["step"] > 1 else ():
            if set(ancestors([each])) & set(paths):
                raise ValueError(
                    f"The model also observes the variance through {each.name!r}, which rolling "
                    "cannot follow between refits. Pass step=1, so that every date is refitted."
                )

    def _fit(self, model: pm.Model, seed: int) -> xr.DataTree:
        given = self.settings
        draws = given["draws"] or (500 if "quotes" in model else 750)
        options = given["chains"], "nuts", given["tune"], given["target_accept"], seed, self.cores
        return sample(model, checked_settings(specification_of(model), draws, *options), brief=True)


def _start(before: Outcome | None) -> Start | None:
    if not before or before["columns"]["status"] != "converged":
        return None
    values = dict(before["start"])
    return Start(values, pd.DataFrame(values.pop("v"), pd.to_datetime(before["dates"])))


def _scores(
    fit: Fit, future: MarketData, draws: int, rng: np.random.Generator, forwards: str
) -> dict[str, list[float]]:
    """By date: the variances expected at its start, and the log predictive densities."""
    lost = fit.error_model.continued(future, future.dt.to_numpy()).unknown() & bool(
        len(fit.data.quotes)
    )
    unselected = joined(future.unselected, future.quotes[lost])
    tracker = Filter(
        fit, replace(future, quotes=future.quotes[~lost], unselected=unselected), forwards
    )
    total = fit.dynamics.total
    days = [
        [
            (day.return_score, day.joint_score, total(day.v).mean(axis=1))
            for day in tracker.run(p, own, with_scores=True)
        ]
        for p, own in zip(tracker.batches(draws), rng.spawn(draws), strict=False)
    ]
    of_return, joint, v = np.concatenate(days, axis=2).transpose(1, 2, 0)
    # Returns alone leave the last variance vague, so later ones must reweigh its draws. Quotes
    # settle it at once, and would put all the weight on one draw of the parameters.
    learnt = of_return.cumsum(axis=1) * (fit.data.quotes.empty and not series_in(fit.data))
    weights = special.softmax(np.pad(learnt, [(0, 0), (1, 0)]), axis=0)
    of_return, joint = (special.logsumexp(x, 0, weights[:, :-1]) for x in (of_return, joint))
    new = tracker.data.prices.index[tracker.first :]
    joint[new.isin(future.quotes["date"][lost])] = np.nan
    last = fit.idata["posterior"]["v"].isel(date=-1).mean().item()
    variance = np.r_[last, (weights[:, 1:] * v).sum(axis=0)[:-1]]
    drawn = fit.draws(draws)
    starts = np.c_[total(drawn["v"])[:, -1], v[:, :-1]]
    of_jumps = (weights[:, :-1] * jump_variances(fit, starts, drawn)).sum(axis=0)
    known = np.isfinite(tracker.returns[tracker.first - 1 :])
    return {
        "variance": variance.tolist(),
        "total_variance": (variance + of_jumps).tolist(),
        "return_score": np.where(known, of_return, np.nan).tolist(),
        "quote_score": (joint - of_return).tolist(),
    }


# The folder in which a rolling study keeps its finished windows, as JSON.


FORMAT = 1


class CheckpointStore:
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
                + ' If svzoo 0.1 began it with quotes, its default was errors="vega".'
                * (other[0] == "model")
            )

    def get(self, window: Window) -> Outcome | None:
        saved = self._read(_name(window))
        if saved and saved.get("data") != _hash(window):
            raise FileExistsError(
                f"{_name(window)} in {self.folder} was made from other data. Use a new folder."
            )
        # A model function may hold data of its own, which only a later window shows.
        if saved and "model" in saved and saved["model"] != _model_hash(window, saved["model"]):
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


def _model_hash(window: Window, saved: str) -> str:
    return model_hash(build(window.model, window.past)[0], saved)


def _hash(window: Window) -> str:
    # Later dividends are left out, since their list grows with the data.
    parts = window.past, window.future
    return "".join(
        data_hash(replace(x, dividends=x.dividends[: x.prices.index[-1]])) for x in parts
    )
