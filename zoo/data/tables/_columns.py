"""The names that columns go by. In each list an earlier name wins over a later one."""

import re
import unicodedata
from functools import lru_cache

from zoo.data.tables._vendors import VENDORS

_DATE = "date quotedate tradedate tradingdate datadate pricedate observationdate asofdate asof"
_SPOT = "spot spotprice underlyingprice underlyinglast underlyingclose stockprice indexlevel"

SYNONYMS = {
    role: tuple(names.split())
    for role, names in {
        "date": f"{_DATE} dates datetime quotedatetime quotetime snapshotdate timestamp datum "
        "fecha 交易日期 日期 日付 дата day time",
        "close": "close closeprice closingprice closelast price prices pxlast last lastprice "
        "schluss schlusskurs cierre clôture dernier chiusura 收盤價 收盤指數 收盘价 收盘 終値",
        "adjusted": "adjclose adjustedclose closeadj adjprice adjustedprice",
        "returns": "logreturn logreturns logret lnreturn return returns ret rets dailyreturn "
        "dailyreturns simplereturn simplereturns grossreturn grossreturns pctchange",
        "vix": "vix vixclose vixcls",
        "spot": f"{_SPOT} underlyingvalue underlyingmid activeunderlyingprice underlying",
        "expiry": "expiry expiration expirydate expirationdate expiredate exdate expdate "
        "optionexpiration maturitydate maturity",
        "days": "days dte daystoexpiry daystoexpiration daystomaturity",
        "strike": "strike strikeprice exerciseprice k",
        "type": "optiontype callput putcall cpflag cp pc optionright contracttype opttype "
        "type right side",
        "bid": "bid bidprice bestbid bidpx bideod closingbid",
        "ask": "ask askprice bestask offer bestoffer askpx askeod closingask",
        "price": "mid midprice mark markprice price optionprice premium close closeprice last "
        "lastprice lastsale ltp",
        "settlement": "settle settlement settlementprice settleprice",
        "volume": "volume tradevolume",
        "implied_vol": "impliedvol impliedvolatility implvolatility implvol iv ivol markiv",
        "forward": "forward forwardprice fwd",
        "discount": "discount discountfactor",
        "rate": "rate rates interestrate riskfreerate riskfree domesticrate r",
        "dividend": "dividend dividends amount cashamount",
        "dividend_yield": "dividendyield divyield foreignrate q",
        "symbol": "contractsymbol optionsymbol occsymbol osisymbol instrumentname contractname "
        "optionroot contractid contract symbol ticker option",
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

_PERCENT = re.compile(r"%|(?<![a-z])(?:in )?(?:percent|pct)$")
_UNITS = "usd|eur|gb[px]|jpy|chf|cad|aud|nzd|cny|rmb|hkd|twd|inr|krw|sgd|sek|nok|dkk|brl|mxn|zar"
_UNITS += "|pln|btc|eth|pts|utc|gmt|[ce][ds]t|cet|[$€£¥]|(?:in )?percent"
_SIDED = (
    re.compile(r"(?P<side>calls?|puts?|(?:c|p|ce|pe)(?=[\W_]))(?P<rest>.+)"),
    re.compile(r"(?P<rest>.+?)(?P<side>calls?|puts?|(?<=[\W_])(?:c|p|ce|pe))"),
)


@lru_cache(4096)
def key(label: object) -> str:
    """A label without its case, blanks, punctuation or a unit, as in "Close (USD)"."""
    text = _PERCENT.sub("", unicodedata.normalize("NFKC", str(label)).casefold().strip())
    text = re.sub(rf"(?<=\w)\s*[(\[](?:{_UNITS})[)\]]$", "", text)
    return re.sub(r"[\W_]", "", text)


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
