"""Refitting a model as time passes, and scoring each date from those before it."""

import datetime
import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from zoo._process import warn
from zoo._progress import progress
from zoo.backend import own_settings
from zoo.data import (
    PREVIOUS,
    SAME_DAY,
    DataError,
    MarketData,
    check_forwards,
    date_bound,
    require_market,
    whole,
)
from zoo.equations.observations import SERIES, each_series, series_in
from zoo.results import FitWarning
from zoo.sampling import checked_settings, prepare
from zoo.studies._identity import model_hash, quote_keys
from zoo.studies._tasks import TaskChain, as_executor, build, require_function, run
from zoo.studies._window import CheckpointStore, Window, between

_COLUMNS = ["return", "quotes", *(each.name for each in SERIES)]
_COLUMNS += ["variance", "return_score", "quote_score"]
_COLUMNS += ["model", "fitted_to", "status", "note", "r_hat", "ess"]
_COLUMNS += ["total_variance", "forwards", "quote_key"]


@own_settings
def rolling(
    model: Callable[[MarketData], pm.Model],
    data: MarketData,
    window: int = 250,
    step: int = 1,
    executor: Any = None,
    random_seed: int | None = None,
    *,
    expanding: bool = False,
    start: str | datetime.date | None = None,
    forwards: str | None = None,
    folder: str | os.PathLike[str] | None = None,
    draws: int | None = None,
    chains: int = 2,
    tune: int = 150,
    target_accept: float | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Refit a model over windows of the data, and score each later date one step ahead.

    Between refits a particle filter follows the variance, by all the data. A model that
    observes the variance in any other way needs a `step` of 1.

    Parameters
    ----------
    model : callable
        From data to a model: `zoo.heston`, or ``lambda d: zoo.svj(d, priors)``.
    data : MarketData
    window : int
        Returns in each fit.
    step : int
        Dates from one refit to the next.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Each window takes one core of it. The results do not depend on it.
    random_seed : int, optional
        By default it is that of the study in `folder`, or a new one.
    expanding : bool
        Keep the first window's first date in all the later ones.
    start : str or date, optional
        The first date to score. The default is the earliest that has a full window before it.
    forwards : {"previous", "same_day"}, optional
        Those on which a date's quotes are scored, as for `predict`. By default they are those of
        the study in `folder`, or "previous" for a new one.
    folder : path, optional
        Each window is saved there as it finishes. The same call then resumes, also after the data
        have grown.
    draws, chains, tune, target_accept, progressbar
        As for `fit`, but with 500 draws if there are quotes and otherwise 750.

    Returns
    -------
    DataFrame
        By date: the `return`, the number of `quotes` and any index; the `variance` that was
        expected for the step, annual and decimal, without any jumps, and the `total_variance` with
        them; `return_score`, the log predictive density of the return; and `quote_score`, that of
        the other data given the return and the `forwards`. `quote_key` is a hash of the quotes.
        Then the fit in force: its `model`, the date it was `fitted_to`, its `status` ("converged",
        "unconverged" or "failed"), a `note`, `r_hat`, `ess`, and each parameter's posterior mean.

    Warns
    -----
    FitWarning
        If any window failed or did not converge.

    Examples
    --------
    >>> table = zoo.rolling(zoo.heston, data, window=250, step=21, random_seed=1)  # doctest: +SKIP
    >>> table["return_score"].mean()  # doctest: +SKIP
    """
    require_function(model)
    check_forwards(PREVIOUS if forwards is None else forwards)
    spans, pool = _spans(data, window, step, expanding, start), as_executor(executor)
    checked = checked_settings(
        None, 1 if draws is None else draws, chains, "nuts", tune, target_accept, random_seed, None
    )
    store = CheckpointStore(folder)
    settings = {name: checked[name] for name in ("random_seed", "chains", "tune")}
    settings |= {"draws": draws and int(draws), "target_accept": target_accept, "step": int(step)}
    usual = store.study.get("forwards", SAME_DAY) if store.study else PREVIOUS
    settings["forwards"] = forwards = forwards or usual
    if random_seed is None and store.study:
        settings["random_seed"] = store.study.get("random_seed")

    def window_at(i: int) -> Window:
        first, last, end = spans[i]
        past, future = between(data, first, last), between(data, last, end)
        return Window(model, past, future, settings, 1 if pool else None)

    dates = data.prices.index
    about = {"window": int(window), "expanding": bool(expanding), "start": str(dates[spans[0][1]])}
    # A window without options would not show the priors that only they need.
    dated = data.quotes["date"], *(each.values(data).index for each in series_in(data))
    seen = [x.min() for x in dated if len(x)]
    order = sorted(range(len(spans)), key=lambda i: any(dates[spans[i][1]] < x for x in seen))
    identity = _first_model(map(window_at, order), (store.study or {}).get("model"))
    store.claim(settings | about | {"model": identity})
    outcomes = [store.get(window_at(i)) if store.folder else None for i in range(len(spans))]

    def task_chain(members: range) -> TaskChain:
        for i in (i for i in members if not outcomes[i]):
            each = window_at(i)
            outcome = yield partial(each.run, outcomes[i - 1] if i > members[0] else None)
            if isinstance(outcome, str):
                outcome = {"columns": {"status": "failed", "note": outcome}}
            else:
                store.put(each, outcome)
            outcomes[i] = outcome
            advance()

    # A window starts from the one before only within a task chain, whose length is fixed so that
    # the number of workers changes nothing. It is short where windows overlap little.
    length, every = int(np.clip(window // (4 * step), 1, 8)), range(len(spans))
    found = sum(map(bool, outcomes))
    with progress("windows", len(spans), progressbar, done=found, keep=True) as advance:
        run([task_chain(every[i : i + length]) for i in every[::length]], pool)
    table = _table(data, spans, outcomes).assign(forwards=forwards)
    table.attrs["random_seed"] = settings["random_seed"]
    _warn(table)
    return table


def _spans(
    data: MarketData, window: int, step: int, expanding: bool, start: Any
) -> list[tuple[int, int, int]]:
    """Positions of each window's first and last dates, and of the last that it scores."""
    require_market(data)
    window, step = whole("window", window, 10), whole("step", step, 1)
    dates, end = data.prices.index, len(data.prices) - 1
    first = window if start is None else int(np.sum(dates < date_bound("start", start))) - 1
    if first < window:
        raise DataError(
            f"start={start!r} has {max(first, 0)} returns before it, and window={window} needs more"
        )
    if first >= end:
        raise DataError(
            f"No date is left to score: the data have {end} returns and end on {dates[-1]:%Y-%m-%d}"
            ". Use a shorter window or an earlier start."
        )
    return [
        ((first if expanding else last) - window, last, min(last + step, end))
        for last in range(first, end, step)
    ]


def _first_model(windows: Iterable[Window], saved: str | None) -> str:
    """The hash of the first model that the data allow.

    Building it here stops a mistaken call at once, and compiles once for all local workers.
    """
    refusals = []
    for each in windows:
        try:
            model = build(each.model, each.past)[0]
            each.require_filter(model)
            prepare(model)
            return model_hash(model, saved)
        except DataError as error:
            refusals.append(error)
    raise refusals[0]


def _table(
    data: MarketData, spans: list[tuple[int, int, int]], outcomes: list[Any]
) -> pd.DataFrame:
    dates = data.prices.index
    parts = [
        pd.DataFrame(outcome["columns"] | {"fitted_to": dates[last]}, dates[last + 1 : end + 1])
        for (_, last, end), outcome in zip(spans, outcomes, strict=True)
    ]
    table = pd.concat(parts).rename_axis("date")
    table["return"] = data.returns
    table = table.assign(**each_series(lambda x: x.values(data)))
    table["quotes"] = data.quotes["date"].value_counts().reindex(table.index, fill_value=0)
    # A window without quotes of its own has no errors to score the later ones by.
    first_dates = {dates[last]: dates[first] for first, last, _ in spans}
    quoted = data.quotes["date"].drop_duplicates()
    has_quotes = {end: quoted.between(start, end).any() for end, start in first_dates.items()}
    table["quote_key"] = quote_keys(data).reindex(table.index)[table["fitted_to"].map(has_quotes)]
    return table.reindex(columns=list(dict.fromkeys([*_COLUMNS, *table])))


def _warn(table: pd.DataFrame) -> None:
    windows = table.drop_duplicates("fitted_to")
    for status, verb in {"failed": "failed", "unconverged": "did not converge"}.items():
        if len(bad := windows[windows["status"] == status]):
            warn(
                f"{len(bad)} of {len(windows)} windows {verb}: see the columns status and note. "
                f"The first ends on {bad['fitted_to'].iloc[0]:%Y-%m-%d}. {bad['note'].iloc[0]}",
                FitWarning,
            )
