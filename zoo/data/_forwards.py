"""Forwards for options that have no quote yet, from the expiries of an earlier or the same date.

The *basis* is the log of a forward over its spot, net of cash dividends. Put-call parity takes a
forward from the very quotes that are to be predicted, so a forecast can know only an earlier basis.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from zoo import pricing
from zoo.data._errors import DataError
from zoo.data._ledger import Ledger
from zoo.data._market import MarketData
from zoo.data.contents import Rates

SAME_DAY, PREVIOUS = "same_day", "previous"
MEANINGS = {
    SAME_DAY: "each date's own forwards, which may come from its quotes by put-call parity",
    PREVIOUS: "forwards from each date's spot and the previous date's basis",
}

_HALF_LIFE, _MEMORY = 10, 60  # quoted dates, of the errors that show how well a basis is known
_SAME_CARRY = 1e-3  # a year
_WEEK = 7 / 365  # so far past the last expiry, any usual carry gives the same forward


class _Curve(NamedTuple):
    """One date's expiries, in order."""

    day: np.ndarray
    expiry: np.ndarray
    """Like `day`, in days from 1970."""
    maturity: np.ndarray
    basis: np.ndarray
    interest: np.ndarray
    """Minus the log of the discount factor."""

    def years_to(self, expiry: np.ndarray) -> np.ndarray:
        """The maturities that these expiries had on the curve's date."""
        hours = self.maturity - (self.expiry - self.day) / 365
        return np.maximum(
            (expiry - self.day[0]) / 365 + np.interp(expiry, self.expiry, hours), 1e-6
        )

    def slope(self, values: np.ndarray) -> float:
        """Of a line through all the expiries. A spot from another moment moves only its level."""
        if self.maturity[-1] < 2 * self.maturity[0]:
            return float(values[-1] / self.maturity[-1])
        apart = self.maturity - self.maturity.mean()
        return float(apart @ values / (apart @ apart))

    def annual(self, values: np.ndarray, expiry: np.ndarray) -> np.ndarray:
        """The basis or interest for each year to these expiries. It is linear between its own."""
        years = self.years_to(expiry)
        beyond = self.slope(values) * np.maximum(years - self.maturity[-1], 0)
        return (np.interp(years, np.r_[0, self.maturity], np.r_[0, values]) + beyond) / years


def check_forwards(forwards: str) -> None:
    if not isinstance(forwards, str) or forwards not in MEANINGS:
        raise ValueError(f'forwards must be "{SAME_DAY}" or "{PREVIOUS}", not {forwards!r}')


def quotes_ahead(data: MarketData, forwards: str) -> pd.DataFrame:
    """The quotes, with the `forward`, `discount` and `implied_vol` to price them ahead on.

    Previous forwards add `forward_sd`, the root mean square of their error in logs on earlier
    dates. The first date with quotes has none before it, and keeps its own.
    """
    check_forwards(forwards)
    if forwards == SAME_DAY or data.quotes.empty:
        return data.quotes
    quotes = data.quotes
    found = quotes[["date", "expiry"]].join(_from_the_date_before(data), on=["date", "expiry"])
    forward = net_spots(data, quotes) * np.exp(found["carry"] * quotes["maturity"])
    discount = np.exp(-found["rate"] * quotes["maturity"])
    terms = forward, quotes["strike"], quotes["maturity"], discount
    vol = pricing.implied_vol(quotes["price"], *terms, quotes["type"] == "call")
    # A quote under this forward's intrinsic value has no volatility to take a vega from.
    vol = np.where(vol > 0, vol, quotes["implied_vol"])
    return quotes.assign(
        forward=forward, discount=discount, implied_vol=vol, forward_sd=found["forward_sd"]
    )


def _from_the_date_before(data: MarketData) -> pd.DataFrame:
    """By date and expiry: the annual `carry` and `rate`, and the `forward_sd`."""
    chains = data.forwards
    every, dates = _curve(data, chains), list(chains.groupby("date").indices.values())
    carry, rate = every.basis / every.maturity, every.interest / every.maturity
    for before, now in pairwise(dates):
        curve = _Curve(*(x[before] for x in every))
        carry[now] = curve.annual(curve.basis, every.expiry[now])
        rate[now] = curve.annual(curve.interest, every.expiry[now])
    errors = every.basis - carry * every.maturity
    columns = {"carry": carry, "rate": rate, "forward_sd": _sizes(errors, every, dates)}
    return pd.DataFrame(columns, pd.MultiIndex.from_frame(chains[["date", "expiry"]]))


def _sizes(errors: np.ndarray, chains: _Curve, dates: list[np.ndarray]) -> np.ndarray:
    """The root mean square of earlier errors, weighted towards recent ones of a like maturity."""
    sizes, log_maturity = np.zeros(len(errors)), np.log(chains.maturity + _WEEK)
    number = np.repeat(np.arange(len(dates)), list(map(len, dates)))
    for t, now in enumerate(dates[2:], 2):
        past = slice(dates[max(t - _MEMORY, 1)][0], now[0])
        weights = np.exp(-((log_maturity[now, None] - log_maturity[past]) ** 2) / 2)
        weights *= 0.5 ** ((t - number[past]) / _HALF_LIFE)
        sizes[now] = np.sqrt(weights @ errors[past] ** 2 / weights.sum(axis=1))
    return np.where(sizes > 1e-9, sizes, 0.0)


def latest_forwards(
    data: MarketData, options: pd.DataFrame, own_rate: pd.Series | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Forwards and discount factors on the last date. A forward that the data do not give is NaN.

    They follow the last quoted date up to its last expiry, and the rates and yields beyond it.
    The options' `own_rate` replaces the data's there.
    """
    chains, maturity = data.forwards, options["maturity"].to_numpy()
    carry, rate, quoted = np.zeros((3, len(options)))  # the last is the years that quotes cover
    is_steady, last_carry, last_rate = False, np.nan, 0.0
    if len(chains):
        curve = _curve(data, chains[chains["date"] == chains["date"].iloc[-1]])
        expiry = np.minimum(_days(options["expiry"]), curve.expiry[-1])
        carry, rate = (curve.annual(x, expiry) for x in (curve.basis, curve.interest))
        quoted = np.maximum(maturity - (_days(options["expiry"]) - expiry) / 365, 0)
        # One expiry alone shows a steady carry only if that is the rate of interest.
        carries = np.r_[curve.basis, curve.interest[: len(curve.day) == 1]] / curve.maturity
        is_steady = np.ptp(carries) < _SAME_CARRY
        last_carry, last_rate = curve.slope(curve.basis), curve.interest[-1] / curve.maturity[-1]
    rest = maturity - quoted
    interest = _accrued(data, "rate", quoted, maturity) if own_rate is None else own_rate * rest
    income = _accrued(data, "dividend_yield", quoted, maturity)
    # An asset whose basis is all interest has no yield.
    income[np.isnan(income) & (np.abs(carry - rate) < _SAME_CARRY)] = 0
    growth = np.array(interest - income)
    growth = np.where(np.isnan(growth) & (is_steady | (rest <= _WEEK)), last_carry * rest, growth)
    growth[(rest > _WEEK) & (options["expiry"] > _end_of_dividends(data))] = np.nan
    forward = net_spots(data, options) * np.exp(carry * quoted + growth)
    return forward, np.exp(
        -rate * quoted - np.where(np.isnan(interest), last_rate * rest, interest)
    )


def _accrued(data: MarketData, kind: str, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """What the given rate or yield comes to between two maturities, or NaN if there is none."""
    rates, date = Rates(data.rates), pd.Series(data.prices.index[-1:].repeat(len(end)))
    if (end > start).any():
        rates.check_ages(kind, date[:1], Ledger())
    return rates.at(kind, date, 365 * end) * end - rates.at(kind, date, 365 * start) * start


def _end_of_dividends(data: MarketData) -> pd.Timestamp:
    """When the first cash dividend that is not on the list would be due."""
    dates = data.dividends.index
    if len(dates) < 2:
        return dates[0] + pd.DateOffset(years=1) if len(dates) else pd.Timestamp.max
    return dates[-1] + (dates[1:] - dates[:-1]).max()


def require_forwards(data: MarketData, options: pd.DataFrame) -> None:
    if (is_unknown := options["forward"].isna()).any():
        expiry, known = options["expiry"][is_unknown].min(), data.forwards
        last = known["expiry"][known["date"] == known["date"].max()].max()
        limit = f"Their last quoted expiry is {last:%Y-%m-%d}. " if len(known) else ""
        raise DataError(
            f"The data give no forward for {expiry:%Y-%m-%d}. {limit}Give the contracts a "
            "'forward', or a 'rate' and a 'dividend_yield'; or read the market with rates, and "
            "with any dividends or their yield up to that date."
        )


def _curve(data: MarketData, chains: pd.DataFrame) -> _Curve:
    forward, discount, maturity = chains[["forward", "discount", "maturity"]].to_numpy().T
    basis = np.log(forward / net_spots(data, chains))
    return _Curve(
        _days(chains["date"]), _days(chains["expiry"]), maturity, basis, -np.log(discount)
    )


def _days(dates: pd.Series) -> np.ndarray:
    return dates.to_numpy().astype("datetime64[D]").astype(float)


def forwards_on_their_dates(data: MarketData, options: pd.DataFrame) -> tuple[np.ndarray, ...]:
    """Each option's maturity, forward and discount factor, from its own date's expiries.

    They are NaN on a date without quotes.
    """
    chains, expiry = data.forwards, _days(options["expiry"])
    every, quoted = _curve(data, chains), chains.groupby("date").indices
    maturity, carry, rate = np.full((3, len(options)), np.nan)
    for date, at in options.groupby("date").indices.items():
        if date in quoted:
            curve = _Curve(*(x[quoted[date]] for x in every))
            maturity[at] = curve.years_to(expiry[at])
            carry[at], rate[at] = (curve.annual(x, expiry[at]) for x in curve[-2:])
    return maturity, net_spots(data, options) * np.exp(carry * maturity), np.exp(-rate * maturity)


def spots(data: MarketData, options: pd.DataFrame) -> np.ndarray:
    """Each option's spot: a trade's own, or else its date's price."""
    closes = data.prices[options["date"]].to_numpy()
    own = options["spot"].to_numpy() if "spot" in options else np.nan
    return np.where(np.isnan(own), closes, own)


def net_spots(data: MarketData, options: pd.DataFrame) -> np.ndarray:
    """The same, less the cash dividends until its expiry. A forward moves with that."""
    paid = np.r_[0, data.dividends.cumsum()]
    by_date, by_expiry = (
        data.dividends.index.searchsorted(options[name], "right") for name in ("date", "expiry")
    )
    return spots(data, options) - (paid[by_expiry] - paid[by_date])
