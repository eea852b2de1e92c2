"""The names that columns go by. In each list an earlier name wins over a later one."""

import re
import unicodedata
from functools import lru_cache

from zoo.data.tables._vendors import VENDORS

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
