"""A step counts the days on which the market was open."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import zoo
from zoo.data import dates_after, steps_after


def steps(dates):
    return zoo.MarketData(prices=pd.Series(1.0, dates)).dt


def open_days(calendar, first, last):
    days = pd.date_range(first, last)
    return days[[calendar.isBusinessDay(ql.Date(x.day, x.month, x.year)) for x in days]]


@pytest.mark.parametrize(
    "calendar",
    [
        ql.UnitedStates(ql.UnitedStates.NYSE),
        ql.China(),
        ql.Japan(),
        ql.TARGET(),
        ql.Brazil(ql.Brazil.Exchange),
    ],
    ids=lambda calendar: calendar.name(),
)
@pytest.mark.parametrize("missing", [1, 3, 9])
def test_a_holiday_is_no_trading_day_and_a_missing_price_is_one(calendar, missing):
    dates = open_days(calendar, "2018-01-02", "2019-12-27")
    found = 252 * steps(dates.delete(range(140, 140 + missing)))
    assert found[found > 1.001].to_dict() == {dates[140 + missing]: pytest.approx(missing + 1)}
    np.testing.assert_allclose(
        steps_after(dates[:140], dates[140 + missing :], None)[:2] * 252, [missing + 1, 1]
    )


def test_later_dates_skip_the_holidays_of_the_exchange():
    dates = open_days(ql.UnitedStates(ql.UnitedStates.NYSE), "2023-01-03", "2024-12-31")
    assert list(dates_after(dates[:250], len(dates) - 250)) == list(dates[250:])


def test_the_lunar_new_year_and_the_lost_days_of_real_files(market_dir):
    taiex = zoo.read_market(market_dir / "taiex_2000_2020.csv").select("2002")
    np.testing.assert_allclose(taiex.dt, 1 / 252)
    dates = pd.read_csv(market_dir / "spx_2019.csv.gz", usecols=[0]).iloc[:, 0].unique()
    assert 252 * steps(pd.DatetimeIndex(dates).sort_values()).sum() == pytest.approx(55 + 5)


@pytest.mark.parametrize("size", [12, 500, 501, 502])
@pytest.mark.parametrize(
    ("week", "days_a_year"),
    [
        ("Sun Mon Tue Wed Thu", 252),
        ("Sat Sun Mon Tue Wed", 252),
        ("Mon Tue Wed Thu Fri Sat", 302.4),
    ],
)
def test_any_trading_week(week, days_a_year, size):
    dates = pd.bdate_range("2021-01-03", periods=size + 9, freq="C", weekmask=week)
    np.testing.assert_allclose(steps(dates[:size]), 1 / days_a_year)
    assert list(dates_after(dates[:size], 9)) == list(dates[size:])


def test_a_market_that_never_closes_has_no_holidays():
    found = steps(pd.date_range("2023-06-01", "2024-06-01").drop(["2023-12-25", "2024-02-07"]))
    assert 365 * found.sum() == pytest.approx(366)


def test_two_saturdays_a_month_leave_a_year_a_year():
    days = pd.date_range("1990-01-01", "1993-12-31")
    dates = days[(days.day_of_week < 5) | ((days.day_of_week == 5) & (days.day <= 14))]
    assert steps(dates).sum() == pytest.approx(4 * 261 / 252, rel=0.02)


def test_a_market_that_changes_its_week():
    six = pd.bdate_range("1951-01-01", "1952-05-31", freq="C", weekmask="Mon Tue Wed Thu Fri Sat")
    found = steps(six.append(pd.bdate_range("1952-06-02", "1953-12-31")))
    np.testing.assert_allclose(found[:"1952-05-31"], 1 / 302.4)
    np.testing.assert_allclose(found["1952-06-02":], 1 / 252)
