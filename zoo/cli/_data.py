"""The arguments that name and select data."""

import argparse
from dataclasses import replace
from typing import Any

from zoo.cli._wording import as_flags
from zoo.data import DataError, MarketData, example, read_market

_FILES = ("prices", "returns", "quotes", "vix", "rates", "dividends")
_READING = (
    "underlying",
    "price_column",
    "dayfirst",
    "decimal",
    "encoding",
    "timezone",
    "american",
    "splits",
    "log_returns",
    "delta_convention",
    "atm_convention",
)
_PAIRS = ("columns", "supply", "units", "sheet")
_SELECTION = ("start", "end", "every", "days", "delta", "per_expiry", "max_spread", "otm")


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that `read_data` reads."""
    files = parser.add_argument_group("data (CSV, Excel or Parquet files, archives or folders)")
    for name, about in {
        "prices": "date and close",
        "returns": "date and return, in place of prices",
        "quotes": "date, expiry, strike, type, and bid and ask, price or implied_vol",
        "vix": "date and a 30-day volatility index",
        "dividends": "ex-date and cash dividend",
    }.items():
        files.add_argument(f"--{name}", metavar="F", nargs="+", action="extend", help=about)
    files.add_argument(
        "--rates",
        metavar="F",
        type=_rate_or_path,
        help="date, rate and dividend_yield; a yield curve; or a number such as 0.02",
    )
    files.add_argument(
        "--example", metavar="NAME", help="simulated, stock, sp500, eurjpy or eurchf"
    )

    reading, either = parser.add_argument_group("reading"), argparse.BooleanOptionalAction
    reading.add_argument("--underlying", metavar="NAME", help="the one to keep, among several")
    for name, about in {
        "columns": "a column's role and name, as in strike=Basis",
        "supply": "what the quotes lack, as in date=2024-01-31, date=filename, spot=195.6, "
        "time=15:45, expiry_time=09:30 or foreign_rate=0.03",
        "units": "as in rate=percent, vix=decimal or strike=0.001",
        "sheet": "a table and its sheet in a workbook, as in quotes=Chain",
    }.items():
        reading.add_argument(f"--{name}", type=_pair, action="append", metavar="K=V", help=about)
    reading.add_argument("--price-column", metavar="NAME", help="the prices' column, among several")
    reading.add_argument("--dayfirst", action=either, help="whether 01/02/2024 is 1 February")
    reading.add_argument("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    reading.add_argument("--encoding", metavar="NAME", help="such as cp1251")
    reading.add_argument("--timezone", metavar="NAME", help="the market's, such as Asia/Tokyo")
    reading.add_argument("--american", action="store_true", help="take them as European options")
    reading.add_argument("--splits", choices=("adjust", "keep"), help="for a jump like a split")
    reading.add_argument("--log-returns", action=either, help="whether they are log or simple")
    reading.add_argument(
        "--delta-convention",
        choices=("spot", "forward", "spot_adjusted", "forward_adjusted"),
        help="of quotes by delta (default: spot)",
    )
    reading.add_argument(
        "--atm-convention",
        choices=("straddle", "forward", "spot"),
        help="the strike that they call at the money (default: straddle)",
    )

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


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _rate_or_path(text: str) -> float | str:
    percent = _number_or_text(text.removesuffix("%"))
    return (
        percent / 100
        if text.endswith("%") and isinstance(percent, float)
        else _number_or_text(text)
    )


def _pair(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write KEY=VALUE, not {text!r}")
    return key.strip(), value.strip()


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The arguments that the user set, so that the library's defaults apply to the others."""
    values = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def shown(data: MarketData) -> str:
    """Its summary, with the notes' advice as flags."""
    return str(replace(data, notes=tuple(map(as_flags, data.notes))))


def read_data(arguments: argparse.Namespace) -> MarketData:
    """Read the files or the example."""
    files = given(arguments, *_FILES)
    if arguments.example is not None and files:
        raise DataError(f"Give either --example or files, not both --example and --{min(files)}.")
    if arguments.example is not None:
        return example(arguments.example)
    if not files.keys() & {"prices", "returns", "quotes"}:
        raise DataError("Give --prices, --quotes or --example.")
    pairs: dict[str, Any] = {name: dict(getattr(arguments, name) or []) for name in _PAIRS}
    pairs["units"] = {name: _number_or_text(x) for name, x in pairs["units"].items()}
    return read_market(**files, **pairs, **given(arguments, *_READING))


def select_and_show(
    data: MarketData, arguments: argparse.Namespace, like: MarketData | None = None
) -> MarketData:
    """Select by the flags. What they leave open is chosen as it was for the data `like`."""
    selected = data
    try:
        for earlier in (like and like.selections) or [{}]:
            selected = selected.select(**earlier | given(arguments, *_SELECTION))
    except DataError:
        print(f"{shown(data)}\n", flush=True)  # what was read helps to choose the filters
        raise
    print(shown(selected), flush=True)
    return selected
