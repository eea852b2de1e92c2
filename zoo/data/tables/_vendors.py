"""What some vendors' files mean that their headers do not say."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Hours:
    """When a market's options settle, in hours after midnight in its zone."""

    zone: str
    close: float
    is_always_open: bool = False


US_HOURS = Hours("America/New_York", 16.0)
COIN_HOURS = Hours("UTC", 8.0, is_always_open=True)
US_OPENING = 9.5


@dataclass(frozen=True)
class Vendor:
    """Labels are given as `key` gives them."""

    name: str
    marks: frozenset[str]
    """The labels by which its files are known."""
    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """By role, in place of the usual synonyms."""
    strike_unit: float = 1.0
    in_underlying: bool = False
    """Whether premiums are in units of the underlying."""
    regular_hours: str | None = None
    """The word for them in the column of trading hours."""
    hours: Hours | None = None


VENDORS = (
    Vendor(
        "OptionMetrics",
        frozenset({"exdate", "cpflag", "strikeprice"}),
        strike_unit=0.001,
    ),
    Vendor(
        "Deribit's",
        frozenset({"underlyingindex", "underlyingprice"}),
        {
            "forward": ("underlyingprice",),
            "spot": ("indexprice", "estimateddeliveryprice"),
            "time": ("quoteunixtime", "timestamp", "creationtimestamp", "datetime", "time"),
            "expiry_time": (),
        },
        in_underlying=True,
        hours=COIN_HOURS,
    ),
    Vendor(
        "OptionsDX's",
        frozenset({"quoteunixtime", "quotereadtime", "expireunix"}),
        {"time": ("quoteunixtime",), "expiry_time": ("expireunix",)},
        hours=US_HOURS,
    ),
    Vendor(
        "Refinitiv's",
        frozenset({"expirdate", "putcallind", "strikeprc"}),
        {
            "date": ("date", "cfdate", "tradedate"),
            "strike": ("strikeprc",),
            "type": ("putcallind",),
            "bid": ("bid", "cfbid"),
            "ask": ("ask", "cfask"),
            "price": ("midprice", "cfclose", "cflast", "trdprc1"),
            "implied_vol": ("impvolt",),
            "volume": ("cfvolume", "acvol1"),
        },
    ),
    Vendor(
        "NSE",
        frozenset({"traddt", "xprydt", "strkpric"}),
        {
            "date": ("traddt",),
            "expiry": ("fininstrmactlxprydt", "xprydt"),
            "strike": ("strkpric",),
            "type": ("optntp",),
            "underlying": ("tckrsymb",),
            "price": ("clspric",),
            "settlement": ("sttlmpric",),
            "spot": ("undrlygpric",),
            "volume": ("ttltradgvol",),
        },
    ),
    Vendor(
        "NSE's older",
        frozenset({"expirydt", "strikepr", "optiontyp"}),
        {
            "expiry": ("expirydt",),
            "strike": ("strikepr",),
            "type": ("optiontyp",),
            "settlement": ("settlepr",),
            "volume": ("contracts",),
        },
    ),
    Vendor(
        "TAIFEX",
        frozenset({"交易日期", "履約價", "買賣權"}),
        {
            "expiry": ("契約到期日",),
            "expiry_code": ("到期月份週別",),
            "strike": ("履約價",),
            "type": ("買賣權",),
            "underlying": ("契約",),
            "bid": ("最後最佳買價",),
            "ask": ("最後最佳賣價",),
            "price": ("收盤價",),
            "settlement": ("結算價",),
            "volume": ("成交量",),
            "hours": ("交易時段",),
        },
        regular_hours="一般",
    ),
)
UNKNOWN = Vendor("", frozenset())

PERCENT_SERIES = r"dtb\w+|dgs\w+|tb\dms|dff|effr|fedfunds|sofr\w*|obfr|usd\w+156n|irx"
"""Codes of interest rates that are published in percent."""

FAMILIES = {"SPXW": "SPX", "SPXQ": "SPX", "SPXPM": "SPX", "NDXP": "NDX", "RUTW": "RUT"}
FAMILIES |= {"VIXW": "VIX"}
"""Option roots on one index. These expire at the close, unlike the index's own."""
MORNING_ROOTS = {"SPX", "NDX", "RUT", "DJX", "MNX"}
"""Those whose monthly options settle at the open."""
EUROPEAN_ROOTS = {*FAMILIES, *FAMILIES.values(), "XSP", "XEO", "DJX", "XND", "MRUT", "MXEA", "MXEF"}


def vendor_of(keys: Iterable[str]) -> Vendor:
    """The vendor whose marks are all among these labels."""
    present = set(keys)
    return next((vendor for vendor in VENDORS if vendor.marks <= present), UNKNOWN)
