"""The names that columns go by: the usual ones, the vendors' and the user's."""

import codecs
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from pandas.api.types import is_list_like

from zoo.data._schema import DataError

# What some vendors' files mean that their headers do not say.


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


# The names that columns go by. In each list an earlier name wins over a later one.


_DATE = "date quotedate tradedate tradingdate datadate pricedate observationdate asofdate asof"
_STAMPS = "datetime quotedatetime quotetime"
INDEX_NAMES = ("spot", "spotprice", "spotpx", "indexprice", "indexlevel", "indexvalue", "cashprice")
"""Of a spot that cannot be a future."""
_SPOT_OR_FUTURE = (
    "underlyingprice underlyinglast underlyingclose stockprice stkpx underlyingvalue underlyingmid "
    "activeunderlyingprice underlying"
)

SYNONYMS = {
    role: tuple(names.split())
    for role, names in {
        "date": f"{_DATE} dates {_STAMPS} snapshotdate timestamp creationtimestamp datum fecha "
        "交易日期 日期 日付 дата day time",
        "time": f"{_STAMPS} tradedatetime tradetime time timestamp creationtimestamp snapshottime "
        "msofday quotemsofday",
        "close": "close closeprice closingprice closelast price prices pxlast last lastprice "
        "schluss schlusskurs cierre clôture dernier chiusura 收盤價 收盤指數 收盘价 收盘 終値",
        "adjusted": "adjclose adjustedclose closeadj adjprice adjustedprice",
        "open": "open openprice openingprice pxopen",
        "high": "high highprice pxhigh",
        "low": "low lowprice pxlow",
        "returns": "logreturn logreturns logret lnreturn return returns ret rets dailyreturn "
        "dailyreturns simplereturn simplereturns grossreturn grossreturns pctchange simple",
        "vix": "vix vixclose vixcls",
        "spot": f"{' '.join(INDEX_NAMES)} {_SPOT_OR_FUTURE}",
        "spot_bid": "underlyingbid underlyingbideod underlyingbid1545",
        "spot_ask": "underlyingask underlyingaskeod underlyingask1545",
        "future": "future futures futureprice futuresprice futprice underlyingfuture",
        "expiry": "expiry expiration expirydate expirationdate expiredate exdate expdate expirdate "
        "optionexpiration expirationtimestamp maturitydate maturity",
        "expiry_time": "expirytime expirationtime settlementtime settletime expirytod "
        "settlementtype settletype ampm expirationtimestamp",
        "am_settlement": "amsettlement amsetflag amsettled",
        "days": "days dte daystoexpiry daystoexpiration daystomaturity",
        "maturity": "maturity",
        "tenor": "tenor term",
        "strike": "strike strikeprice exerciseprice k implstrike",
        "delta": "delta pillar",
        "type": "optiontype callput putcall cpflag cp pc optionright contracttype opttype "
        "type right side",
        "bid": "bid bidprice bestbid bestbidprice bidpx bidpx00 bideod bid1545 closingbid",
        "ask": "ask askprice bestask bestaskprice offer bestoffer askpx askpx00 askeod "
        "ask1545 closingask",
        "price": "mid midprice mark markprice price optionprice premium tradeprice close "
        "closeprice last lastprice lastsale ltp",
        "settlement": "settle settlement settlementprice settleprice",
        "volume": "volume tradevolume totalvolume tradedvolume volumetraded volu noofcontracts "
        "contractstraded tradedquantity tradedqty nooftrades trades turnover",
        "implied_vol": "impliedvol impliedvolatility implvolatility implvol iv ivol markiv midiv",
        "bid_vol": "bidvol bidiv ivbid",
        "ask_vol": "askvol askiv ivask",
        "forward": "forward forwardprice fwd",
        "discount": "discount discountfactor",
        "rate": "rate rates interestrate riskfreerate riskfree domesticrate r treasuryyield",
        "dividend": "dividend dividends amount cashamount",
        "dividend_yield": "dividendyield divyield foreignrate q",
        "symbol": "contractsymbol optionsymbol occsymbol osisymbol instrumentname contractname "
        "optionroot contractid contract symbol ticker option",
        "root": "root",
        "underlying": "underlyingsymbol underlyingticker underlying ticker symbol actsymbol "
        "root secid",
        "style": "exercisestyle exercisetype optionstyle exercise style",
    }.items()
}
KNOWN = frozenset(
    name
    for table in (SYNONYMS, *(vendor.columns for vendor in VENDORS))
    for names in table.values()
    for name in names
)
UNNAMED = r"|unnamed\d+|index|indexlevel0"
"""The keys of a saved index that had no name."""

_PERCENT = re.compile(r"%|(?<![a-z])(?:in )?(?:percent|pct)$")
_UNITS = "usd|eur|gb[px]|jpy|chf|cad|aud|nzd|cny|rmb|hkd|twd|inr|krw|sgd|sek|nok|dkk|brl|mxn|zar"
_UNITS += "|pln|btc|eth|pts|utc|gmt|[ce][ds]t|cet|[$€£¥]|(?:in )?percent"
_SIDED = (
    re.compile(r"(?P<side>calls?|puts?|(?:c|p|ce|pe)(?=[\W_]))(?P<rest>.+)"),
    re.compile(r"(?P<rest>.+?)(?P<side>calls?|puts?|(?<=[\W_])(?:c|p|ce|pe))"),
    re.compile(r"(?P<side>[cp])(?P<rest>.{2,})"),
)


@lru_cache(4096)
def key(label: object) -> str:
    """A label without its case, blanks, punctuation or a unit, as in "Close (USD)"."""
    text = _PERCENT.sub("", unicodedata.normalize("NFKC", str(label)).casefold().strip())
    text = re.sub(rf"(?<=\w)\s*[(\[](?:{_UNITS})[)\]]$", "", text)
    return re.sub(r"[\W_]", "", text)


def role_of(name: object) -> str | None:
    """The role with this name, or else the first whose column can go by it."""
    by_role = (role for role in SYNONYMS if key(role) == key(name))
    by_column = (role for role, names in SYNONYMS.items() if key(name) in names)
    return next(by_role, None) or next(by_column, None)


def says_percent(label: object) -> bool:
    return bool(_PERCENT.search(str(label).casefold().strip(" )]")))


def side_of(label: object) -> tuple[str | None, str]:
    """For "C_BID" or "Bid (put)", whether it is the call's or the put's, and the rest's key."""
    text = str(label).casefold().strip(" []()")
    if key(text) not in KNOWN:
        for pattern in _SIDED:
            if (found := pattern.fullmatch(text)) and key(found["rest"]) in KNOWN:
                return "call" if found["side"][0] == "c" else "put", key(found["rest"])
    return None, key(label)


# What the user said about how to read the tables.


_SUPPLIED: tuple[str, ...] = (
    "date",
    "time",
    "expiry",
    "expiry_time",
    "tenor",
    "type",
    "root",
    "spot",
)
_SUPPLIED += ("rate", "dividend_yield", "foreign_rate")
_SIZED = ("rate", "dividend_yield", "implied_vol", "vix", "returns")
_SCALED = ("strike", "price")
_DICTS = ("sheet", "columns", "supply", "units")
_LABELS = ("columns", "price_column")
_CHOICES: dict[str, tuple[Any, ...]] = {
    "dayfirst": (True, False, None),
    "decimal": (".", ",", None),
    "american": (True, False),
    "splits": ("adjust", "keep", None),
    "log_returns": (True, False, None),
    "delta_convention": ("spot", "forward", "spot_adjusted", "forward_adjusted", None),
    "atm_convention": ("straddle", "forward", "spot", None),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `read_market`, checked."""

    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    timezone: str | None = None
    sheet: str | Mapping[str, str] | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    supply: Mapping[str, Any] = field(default_factory=dict)
    units: Mapping[str, str | float] = field(default_factory=dict)
    price_column: str | None = None
    underlying: str | None = None
    american: bool = False
    splits: str | None = None
    log_returns: bool | None = None
    delta_convention: str | None = None
    atm_convention: str | None = None

    @cached_property
    def named(self) -> dict[str, str]:
        """The user's labels by role. Those of one side have roles such as "call bid" and "put"."""
        named: dict[str, str] = {}
        for name, label in self.columns.items():
            if (role := _sided_role(name)) is None:
                raise DataError(
                    f"columns has the unknown key {name!r}. Its keys are among "
                    f"{', '.join(SYNONYMS)}, or name one side's, as call_bid and put_bid do."
                )
            if key(named.setdefault(role, label)) != key(label):
                raise DataError(f"columns names both {named[role]!r} and {label!r} as the {role}.")
        return named

    def __post_init__(self) -> None:
        for each in fields(self):
            _require_single_values(each.name, getattr(self, each.name))
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                listed = ", ".join(map(repr, choices[:-1]))
                raise DataError(f"{name} must be {listed} or {choices[-1]!r}, not {value!r}.")
        if not isinstance(self.columns, Mapping):
            raise DataError(f"columns must be a dict from roles to labels, not {self.columns!r}.")
        for name, keys in {"supply": _SUPPLIED, "units": _SIZED + _SCALED}.items():
            given = getattr(self, name)
            if not isinstance(given, Mapping) or any(each not in keys for each in given):
                raise DataError(
                    f"{name} must be a dict whose keys are among {', '.join(keys)}, not {given!r}."
                )
        for name, unit in self.units.items():
            if name in _SIZED and unit not in ("percent", "decimal"):
                raise DataError(f"The unit of {name} must be 'percent' or 'decimal', not {unit!r}.")
            is_factor = isinstance(unit, Real) and 0 < float(unit) < float("inf")
            if name in _SCALED and not (is_factor or (name, unit) == ("price", "underlying")):
                raise DataError(
                    f"The unit of {name} must be the number to multiply it by, not {unit!r}."
                )
        try:
            if self.timezone is not None:
                ZoneInfo(self.timezone)
        except (KeyError, ValueError, TypeError, OSError):
            raise DataError(f"timezone={self.timezone!r} is unknown. Try 'Asia/Tokyo'.") from None
        try:
            codecs.lookup(self.encoding or "utf-8")
            b"0000".decode(self.encoding or "utf-8", "replace")
        except (LookupError, TypeError):
            raise DataError(f"encoding={self.encoding!r} is unknown. Try 'cp1251'.") from None


def _require_single_values(name: str, given: Any) -> None:
    """Refuse an array or a list as an option, or as a value in an option that is a dict."""
    if name in _DICTS and isinstance(given, Mapping):
        values = {f"{name}[{inner!r}]": x for inner, x in given.items()}
    elif name in _DICTS and name != "sheet":
        return  # it is no dict, which has its own message
    else:
        values = {name: given}
    for label, value in values.items():
        is_label = name in _LABELS and isinstance(value, tuple)  # of a header with several rows
        if not is_label and (is_list_like(value) or isinstance(value, np.ndarray)):
            advice = " Values that differ by row belong in a column." * (name == "supply")
            raise DataError(f"{label} must be one value, not {type(value).__name__}.{advice}")


def _sided_role(name: str) -> str | None:
    if key(name) in ("call", "put"):
        return key(name)
    side, rest = side_of(name)
    role = role_of(rest)
    if side and role:
        return f"{side} {'price' if role == 'close' else role}"
    return role
