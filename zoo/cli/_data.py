"""The arguments that name and select data."""

import argparse
from typing import Any

from zoo.data import DataError, MarketData, example, read_market

_FILES = ("prices", "quotes", "vix", "rates", "dividends")
_SPELLING = ("dayfirst", "decimal", "price_column")
_SELECTION = ("start", "end", "every", "days", "delta", "per_expiry", "max_spread", "otm")


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that `read_data` reads."""
    files = parser.add_argument_group("data (CSV files)")
    files.add_argument("--prices", metavar="F", help="date and close")
    files.add_argument(
        "--quotes",
        metavar="F",
        help="date, expiry, strike, type, and bid and ask, price or implied_vol",
    )
    files.add_argument("--vix", metavar="F", help="date and a 30-day volatility index")
    files.add_argument(
        "--rates",
        metavar="F",
        type=_number_or_path,
        help="date, rate and dividend_yield; or a number such as 0.02",
    )
    files.add_argument("--dividends", metavar="F", help="ex-date and cash dividend")
    files.add_argument("--example", metavar="NAME", help="simulated, sp500, eurjpy or eurchf")
    files.add_argument(
        "--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is 1 February"
    )
    files.add_argument("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    files.add_argument("--price-column", metavar="NAME", help="the prices' column, among several")
    select = parser.add_argument_group("selection")
    select.add_argument("--start", metavar="D", help="first date, such as 2018-01-01")
    select.add_argument("--end", metavar="D", help="last date")
    select.add_argument("--every", metavar="FREQ", help="thin the dates, such as W-WED")
    select.add_argument(
        "--days", nargs=2, type=float, metavar=("MIN", "MAX"), help="to expiry (default: 7 120)"
    )
    select.add_argument(
        "--delta",
        nargs=2,
        type=float,
        metavar=("MIN", "MAX"),
        help="of the call (default: 0.1 0.9)",
    )
    select.add_argument("--per-expiry", type=int, metavar="N", help="quotes to keep (default: 5)")
    select.add_argument("--max-spread", type=float, metavar="X", help="over the mid (default: 0.5)")
    select.add_argument(
        "--otm",
        action=argparse.BooleanOptionalAction,
        help="keep only out-of-the-money quotes (the default)",
    )


def _number_or_path(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The arguments that the user set, so that the library's defaults apply to the others."""
    values = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def read_data(arguments: argparse.Namespace) -> MarketData:
    """Read the files or the example, and select from them."""
    files = given(arguments, *_FILES)
    if arguments.example is not None and files:
        raise DataError(f"Give either --example or files, not both --example and --{min(files)}.")
    if arguments.example is not None:
        data = example(arguments.example)
    elif "prices" in files or "quotes" in files:
        data = read_market(**files, **given(arguments, *_SPELLING))
    else:
        raise DataError("Give --prices, --quotes or --example.")
    return data.select(**given(arguments, *_SELECTION))
