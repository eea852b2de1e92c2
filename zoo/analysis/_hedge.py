"""Hedging options with the asset alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from zoo.analysis._bands import band
from zoo.analysis._errors import Draw
from zoo.analysis._filter import Filter
from zoo.data import DataError, MarketData
from zoo.inference._prices import draw_function, price_function
from zoo.inference._record import Fit
from zoo.models._jumps import JumpEuler

_CONTRACT = ["expiry", "strike", "type"]
_NUDGE = 1e-4
_JUMP_NODES, _JUMP_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


@dataclass(frozen=True, kw_only=True)
class Hedge:
    """The result of `hedge`."""

    ratios: pd.DataFrame
    """Each hedged quote, with the model's `delta` and its hedge `ratio`, `lower` and `upper`."""
    errors: pd.DataFrame
    """By horizon: the number of `hedges`; their `mean` error, with its `lower` and `upper`; and
    the root mean square error with the hedge, `rmse`, and without, `unhedged_rmse`."""
    draws: pd.DataFrame
    """The posterior of the mean error, with a column for each horizon."""

    def __repr__(self) -> str:
        return f"Errors of minimum-variance hedges, in the quotes' currency:\n{self.errors}"


def hedge(
    idata: xr.DataTree,
    new_data: MarketData,
    horizons: Sequence[int] = (1, 5),
    prob: float = 0.95,
    *,
    every_date: bool = False,
    draws: int = 200,
    random_seed: int | None = 0,
) -> Hedge:
    """Hedge the options of a fit's last date, and see how that does (Forbes et al., Table 4).

    A ratio is the number of shares, held against one option sold, that leaves the least variance.
    It is delta plus what leverage and jumps add. The hedge is not rebalanced. Its error is the
    premium less the shares, with interest, minus the cost of unwinding both; shares earn the
    dividends, or else the yield that the forward implies.

    Parameters
    ----------
    new_data : MarketData
        The dates after the fit. An option counts at a horizon only if it is quoted then, so pass
        more quotes than `select` keeps by default.
    horizons : sequence of int
        In dates of the data.
    prob : float
        Of the posterior intervals.
    every_date : bool
        Also hedge the options of each new date, with the variance filtered up to that date.
    draws, random_seed
        As for `predict`.

    Returns
    -------
    Hedge
        With the tables `ratios`, `errors` and `draws`.

    Examples
    --------
    >>> zoo.hedge(idata, new_data).errors.loc[5, ["lower", "upper"]]  # doctest: +SKIP
    """
    if not len(horizons) or any(h != int(h) or h < 1 for h in horizons):
        raise ValueError(f"horizons must be whole numbers of dates, at least 1, not {horizons!r}")
    fit, rng = Fit(idata), np.random.default_rng(random_seed)
    tracker = Filter.for_quotes(fit, new_data)
    quotes = tracker.data.quotes.assign(position=tracker.date)
    held = quotes[
        quotes["position"].between(tracker.first - 1, np.inf if every_date else tracker.first - 1)
    ]
    if held.empty:
        raise DataError("The fit has no quotes on its last date. Pass every_date=True.")
    ratios, sample = _Ratios(fit, held, tracker.data), []
    for p in fit.each_draw(draws):
        later = [day.v[0] for day in tracker.run(p, rng.spawn(1)[0])] if every_date else []
        sample.append(ratios({**p, "v": np.r_[p["v"], later]}))
    delta, ratio = np.transpose(sample, (1, 0, 2))

    rows, means = {}, {}
    for horizon in horizons:
        option, share = _gains(held, quotes, int(horizon), tracker.data)
        used = np.isfinite(option)
        errors = ratio[:, used] * share[used] - option[used]
        rows[horizon] = {"hedges": used.sum()}
        if used.any():
            means[horizon] = errors.mean(axis=1)
            ends = band(means[horizon], prob)
            rows[horizon] |= {"mean": errors.mean(), "lower": ends["lower"], "upper": ends["upper"]}
            rows[horizon]["rmse"] = np.sqrt(np.mean(errors.mean(axis=0) ** 2))
            rows[horizon]["unhedged_rmse"] = np.sqrt(np.mean(option[used] ** 2))
    if not means:
        raise DataError("No hedged option is quoted again at those horizons in new_data")
    ends = band(ratio, prob)
    figures = {"delta": delta.mean(axis=0), "ratio": ratio.mean(axis=0)}
    table = held[["date", *_CONTRACT, "price"]].assign(
        **figures, lower=ends["lower"], upper=ends["upper"]
    )
    return Hedge(
        ratios=table.reset_index(drop=True),
        errors=pd.DataFrame(rows.values(), pd.Index(rows, name="horizon")).infer_objects(),
        draws=pd.DataFrame(means).rename_axis(index="draw", columns="horizon"),
    )


class _Ratios:
    """Delta, and the covariance of the option with the asset over the asset's variance."""

    def __init__(self, fit: Fit, options: pd.DataFrame, data: MarketData) -> None:
        self.date = options["position"].to_numpy()
        self.options, self.spot = options, data.prices.to_numpy()[self.date]
        self._price = price_function(fit, options, self.date, movable=True)
        self._diffusion = draw_function(fit, lambda v, p: [fit.law.diffusion(v, p)])
        jumps, self._rate = fit.transition, None
        if isinstance(jumps, JumpEuler):
            self._rate = draw_function(fit, lambda v, p: [jumps.law.jump_rate(v, p)])

    def __call__(self, p: Draw) -> tuple[np.ndarray, np.ndarray]:
        v, up, down = p["v"][self.date], np.exp(_NUDGE), np.exp(-_NUDGE)
        in_spot = (self._price(p, _NUDGE) - self._price(p, -_NUDGE)) / (up - down)
        high, low = (self._price({**p, "v": x * p["v"]}, 0.0) for x in (1.01, 0.99))
        leverage = p.get("rho", 0.0) * self._diffusion(p)[0][self.date] * np.sqrt(v)
        covariance, variance = v * in_spot + leverage * (high - low) / (0.02 * v), v
        if self._rate:
            rate, now = self._rate(p)[0][self.date], self._price(p, 0.0)
            sizes = p["jump_mean"] + p["jump_sd"] * _JUMP_NODES
            for size, weight in zip(sizes, _JUMP_WEIGHTS / _JUMP_WEIGHTS.sum(), strict=True):
                covariance = covariance + rate * weight * np.expm1(size) * (
                    self._price(p, size) - now
                )
                variance = variance + rate * weight * np.expm1(size) ** 2
        return in_spot / self.spot, covariance / variance / self.spot


def _gains(
    held: pd.DataFrame, quotes: pd.DataFrame, horizon: int, data: MarketData
) -> tuple[np.ndarray, np.ndarray]:
    """What an option and a share gain over the horizon, net of interest. NaN if not quoted then."""
    keys = ["position", *_CONTRACT]
    later = quotes.assign(position=quotes["position"] - horizon).groupby(keys)["price"].mean()
    start = held["position"].to_numpy()
    end, spot = np.minimum(start + horizon, len(data.prices) - 1), data.prices.to_numpy()
    dates = data.prices.index
    part = (dates[end] - dates[start]).days.to_numpy() / 365 / held["maturity"].to_numpy()
    growth = held["discount"].to_numpy() ** -part
    if len(data.dividends):
        earned = np.r_[0, data.returns.cumsum()]
        share = spot[start] * np.exp(earned[end] - earned[start])
    else:
        share = spot[end] * (spot[start] / (held["forward"] * held["discount"]).to_numpy()) ** part
    option = held.join(later.rename("later"), on=keys)["later"] - held["price"] * growth
    return option.to_numpy(), share - spot[start] * growth
