"""The time to expiry, from when a quote was made to when its option settles."""

import datetime

import numpy as np
import pandas as pd
import pytest

from zoo.data import DataError, last_contracts, read_market

MORNING = 7 - 6.5 / 24
WEEK = {"date": "2024-03-08", "expiry": "2024-03-15"}


def read(rows, write=None, **options):
    return read_market(
        quotes=write(rows.to_csv(index=False)) if write else rows, rates=0, **options
    )


def assert_days(data, days):
    np.testing.assert_allclose(365 * data.quotes["maturity"], days)
    np.testing.assert_allclose(data.quotes["implied_vol"], 0.2, rtol=1e-7)


@pytest.mark.parametrize(
    ("columns", "days"),
    [
        ({"root": "SPX"}, MORNING),
        ({"root": "SPXW"}, 7),
        ({"ticker": "^NDX"}, MORNING),
        ({"ticker": "ABC"}, 7),
        ({"am_settlement": 1}, MORNING),
        ({"am_settlement": False, "root": "SPX"}, 7),
        ({"Settlement Type": "A.M."}, MORNING),
        ({"expiry_time": "09:30"}, MORNING),
        ({"expiry": "2024-03-15 09:30"}, MORNING),
        ({"expiry": "2024-03-15 13:30"}, 7),
        ({"date": "2024-03-08 13:45"}, 7),
        ({"date": "2024-03-08 10:00", "expiry": "2024-03-15 13:30"}, 7 + 3.5 / 24),
        ({"time": "3:00 PM", "root": "SPX"}, 7 - 5.5 / 24),
        ({"time": 150000, "root": "SPXW"}, 7 + 1 / 24),
        ({"time": 1500, "root": "SPXW"}, 7 + 1 / 24),
        ({"ms_of_day": 36_000_000, "root": "SPXW"}, 7.25),
        ({"expiry": "2024-03-15 23:59:59", "root": "SPX"}, MORNING),
        ({"date": "2024-03-08 05:00:00", "root": "SPXW"}, 7),
        ({"time": "20:47", "root": "SPXW"}, 7),
        ({"date": "2024-03-08T15:00:00Z", "root": "SPXW"}, 7 + 6 / 24),
        ({"date": "2024-03-08T05:00:00Z", "root": "SPXW"}, 7),  # midnight in New York
        ({"date": "2024-03-08 16:00-05:00", "expiry": "2024-03-15 16:00-04:00"}, 7),
        ({"date": 1709888400000, "expiry": 1710489600000}, 7 - 1 / 24),
        ({"date": "2024-03-15 10:00", "root": "SPXW"}, 0.25),
        ({"date": "2024-03-14", "root": "SPX"}, 17.5 / 24),
        ({"date": "2024-03-15", "expiry": "2024-03-22", "root": "SPX"}, 7),
        ({"date": "2014-06-13", "expiry": "2014-06-21"}, 7),
        ({"date": "2014-04-10", "expiry": "2014-04-19", "root": "SPX"}, MORNING),  # Good Friday
        ({"date": "2022-04-07", "expiry": "2022-04-14", "root": "SPX"}, MORNING),
    ],
    ids=str,
)
def test_what_the_table_shows(chain, write, columns, days):
    assert_days(read(chain(days, **WEEK | columns), write), days)


def test_time_stamps_in_a_frame(chain):
    moment = pd.Timestamp("2024-03-08 11:00", tz="America/Chicago")
    rows = chain(7 + 4 / 24, **WEEK | {"date": moment, "root": "SPXW"})
    assert_days(read(rows), 7 + 4 / 24)
    assert_days(read(rows.assign(date=moment.normalize(), time=datetime.time(12))), 7 + 4 / 24)


@pytest.mark.parametrize(
    ("supply", "days"),
    [
        ({"expiry_time": "open"}, MORNING),
        ({"root": "SPX"}, MORNING),
        ({"time": "10:00"}, 7.25),
        ({"time": datetime.time(13, 45), "expiry_time": "8:45"}, 7 - 5 / 24),
    ],
)
def test_what_the_user_gives(chain, supply, days):
    assert_days(read(chain(days, **WEEK), supply=supply), days)


def test_a_time_that_cannot_be_read(chain):
    with pytest.raises(DataError, match="like '15:45'"):
        read(chain(7, **WEEK), supply={"time": "noonish"})
    with pytest.raises(DataError, match="write the times in 'when' as 15:45"):
        read(chain(7, **WEEK, when="noonish"), columns={"time": "when"})


def test_an_option_that_has_settled_that_day_is_expired(chain):
    parts = [chain(1, **WEEK | {"date": "2024-03-15 10:00"}), chain(MORNING, **WEEK)]
    data = read(pd.concat(parts).assign(root="SPX", spot=100))
    assert data.dropped["reason"].tolist() == ["expired"] * 6
    same_day = read(chain(0.25, date="2024-03-15 10:00", expiry="2024-03-15 16:00"))
    assert len(same_day.select(days=(0, 0), delta=None).quotes) == 3


def test_of_two_settlements_on_one_expiry_the_close_is_kept(chain):
    rows = pd.concat([chain(MORNING, **WEEK, am_settlement=1), chain(7, **WEEK, am_settlement=0)])
    data = read(rows)
    assert_days(data, 7)
    assert data.dropped["reason"].tolist() == ["another root has this expiry"] * 6


def test_a_stray_weekly_does_not_displace_the_monthlies(chain):
    stray = chain(7, strikes=[101.0], **WEEK, root="SPXW")[:1]
    assert_days(read(pd.concat([chain(MORNING, **WEEK, root="SPX"), stray])), MORNING)


def test_a_title_s_time_in_another_zone(chain, write):
    table = chain(7.25, expiry="2024-03-15", root="SPXW").to_csv(index=False)
    path = write(f'"Date: March 8, 2024 at 4:00 PM GMT+1",Bid: 1\n{table}')
    assert_days(read_market(quotes=path), 7.25)


def test_numbers_under_the_expiry_s_name(chain, write):
    with pytest.raises(DataError, match=r"columns=\{'days': 'expiry'\}"):
        read(chain(30, date="2024-03-08", expiry=30))
    rows = chain(7, date="2024-03-08", expiry=202403)
    with pytest.raises(DataError, match="A month does not show the day"):
        read(rows)
    labels = "코스피200 " + rows.pop("type").str[0] + " 202403 " + rows.pop("strike").astype(str)
    path = write(rows.assign(name=labels).to_csv(index=False), "chain-15-Mar-2024.csv")
    assert_days(read_market(quotes=path, supply={"expiry": "filename"}), 7)


def test_an_index_s_name_over_weeklies_too_says_nothing(chain):
    rows = pd.concat([chain(7, **WEEK), chain(14, **WEEK | {"expiry": "2024-03-22"})])
    data = read(rows.assign(ticker="SPX"))
    assert_days(data, np.repeat([7, 14], 6))
    assert "supply={'root': 'SPX'}" in " ".join(data.notes)


def test_constant_tenors_may_end_on_such_a_saturday(chain):
    dates = pd.bdate_range("2014-05-21", periods=3)
    rows = pd.concat(chain(30, date=x, expiry=x + pd.Timedelta(days=30)) for x in dates)
    assert_days(read(rows), 30)


def test_fractions_of_days_or_years_once_they_are_named(chain):
    rows = chain(6.75, date="2024-03-08")
    assert_days(read(rows.assign(dte=6.75), columns={"days": "dte"}), 6.75)
    assert_days(read(rows.assign(T=6.75 / 365), columns={"maturity": "T"}), 6.75)


def test_a_quoted_expiry_is_priced_to_its_own_settlement(chain):
    data = read(chain(MORNING, **WEEK, root="SPX"))
    options = last_contracts(data, {"strike": 100, "expiry": ["2024-03-15", "2024-03-22"]})
    np.testing.assert_allclose(365 * options["maturity"], [MORNING, 14])
