"""Forwards for options that have no quote yet, from the expiries of an earlier or the same date.

The *basis* is the log of a forward over its spot, net of cash dividends. Put-call parity takes a
forward from the very quotes that are to be predicted, so a forecast can know only an earlier basis.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from zoo import pricing
from zoo.data._market import MarketData
from zoo.data._schema import DataError, Ledger
from zoo.data.contents import Rates

SAME_DAY, PREVIOUS = "same_day", "previous"
MEANINGS = {
    SAME_DAY: "each date's own forwards, which may come from its quotes by put-call parity",
    PREVIOUS: "forwards from each date's spot and the previous date's basis",
}

_HALF_LIFE, _MEMORY = 10, 60  # quoted dates, of the errors that show how well a basis is known
_SAME_CARRY = 1e-3  # a year
_USUAL_NOISE, _USUAL_YIELD = 0.002, 0.03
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

    @property
    def is_steady(self) -> bool:
        """Whether all its expiries have one annual carry. One alone must have that of interest."""
        carries = np.r_[self.basis, self.interest[: len(self.day) == 1]] / self.maturity
        return bool(np.ptp(carries) < _SAME_CARRY)

    @property
    def noise(self) -> float:
        """The error of its basis, if no earlier dates show that."""
        return 0.0 if self.is_steady else _USUAL_NOISE

    def carry_beyond(self, noise: float) -> float:
        """The annual carry past the last expiry: the rate of interest, less a likely yield.

        A spot from another moment moves the whole basis by about the `noise`. So the yield is a
        regression's slope, which one short expiry hardly moves from zero.
        """
        rate = self.interest[-1] / self.maturity[-1]
        weights = np.linalg.solve(1 + np.eye(len(self.day)) / 4, self.maturity)
        precision = weights @ self.maturity + (noise / _USUAL_YIELD) ** 2
        return float(rate + weights @ (self.basis - rate * self.maturity) / precision)

    def annual(self, expiry: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """The carry and the rate to these expiries, from a basis and interest that are linear."""
        years, knots = self.years_to(expiry), np.r_[0, self.maturity]
        basis, interest = (np.interp(years, knots, np.r_[0, x]) for x in self[-2:])
        if (beyond := np.maximum(years - knots[-1], 0)).any():
            basis += self.carry_beyond(noise) * beyond
        return basis / years, interest / (years - beyond)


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
    """By date and expiry: the annual `carry` and `rate`, and the `forward_sd`.

    The last is the root mean square of earlier errors, weighted towards recent ones of a like
    maturity.
    """
    chains = data.forwards
    every, dates = _curve(data, chains), list(chains.groupby("date").indices.values())
    carry, rate = every.basis / every.maturity, every.interest / every.maturity
    # Errors are kept for a day's wait, since they grow at most as the root of the time.
    errors, sd, number = np.zeros((3, len(carry)))
    for t, (before, now) in enumerate(pairwise(dates), 1):
        curve, past = (
            _Curve(*(x[before] for x in every)),
            slice(dates[max(t - _MEMORY, 1)][0], now[0]),
        )
        days = (every.day[x[0]].astype(int).astype("datetime64[D]") for x in (before, now))
        wait = np.sqrt(max(np.busday_count(*days), 1))
        sd[now] = curve.noise * wait
        if t > 1:
            near = np.log((every.maturity[now, None] + _WEEK) / (every.maturity[past] + _WEEK))
            weights = np.exp(-(near**2) / 2) * 0.5 ** ((t - number[past]) / _HALF_LIFE)
            sd[now] = wait * np.sqrt(weights @ errors[past] ** 2 / weights.sum(axis=1))
        carry[now], rate[now] = curve.annual(every.expiry[now], sd[now[0]])
        errors[now], number[now] = (every.basis[now] - carry[now] * every.maturity[now]) / wait, t
    columns = {"carry": carry, "rate": rate, "forward_sd": np.where(sd > 1e-9, sd, 0.0)}
    return pd.DataFrame(columns, pd.MultiIndex.from_frame(chains[["date", "expiry"]]))


def latest_forwards(data: MarketData, options: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Forwards and discount factors on the last date. A forward that the data do not give is NaN.

    They follow the last quoted date up to its last expiry, and the rates and yields beyond it.
    """
    chains, maturity = data.forwards, options["maturity"].to_numpy()
    carry, rate, quoted = np.zeros((3, len(options)))  # the last is the years that quotes cover
    is_steady, last_carry, last_rate = False, np.nan, 0.0
    if len(chains):
        curve = _curve(data, chains[chains["date"] == chains["date"].iloc[-1]])
        expiry = np.minimum(_days(options["expiry"]), curve.expiry[-1])
        carry, rate = curve.annual(expiry, curve.noise)
        quoted = np.maximum(maturity - (_days(options["expiry"]) - expiry) / 365, 0)
        is_steady, last_carry = curve.is_steady, curve.carry_beyond(curve.noise)
        last_rate = curve.interest[-1] / curve.maturity[-1]
    rest = maturity - quoted
    interest = _accrued(data, "rate", quoted, maturity)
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
            carry[at], rate[at] = curve.annual(expiry[at], curve.noise)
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
