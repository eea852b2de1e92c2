"""The names that columns go by. In each list an earlier name wins over a later one."""

import re
import unicodedata

_DATE = "date quotedate tradedate tradingdate datadate pricedate observationdate asofdate asof"
_SPOT = "spot spotprice underlyingprice underlyinglast underlyingclose stockprice indexlevel"

SYNONYMS = {
    role: tuple(names.split())
    for role, names in {
        "date": f"{_DATE} dates datetime timestamp datum day time",
        "close": "close closeprice closingprice closelast price prices pxlast last lastprice",
        "adjusted": "adjclose adjustedclose closeadj adjprice adjustedprice",
        "vix": "vix vixclose vixcls",
        "spot": f"{_SPOT} underlying",
        "expiry": "expiry expiration expirydate expirationdate expiredate exdate expdate "
        "maturitydate maturity",
        "days": "days dte daystoexpiry daystoexpiration daystomaturity",
        "strike": "strike strikeprice exerciseprice k",
        "type": "optiontype callput putcall cpflag cp type right",
        "bid": "bid bidprice bestbid",
        "ask": "ask askprice bestask offer bestoffer",
        "premium": "mid midprice price optionprice premium mark settle settlement settlementprice "
        "close closeprice last lastprice",
        "implied_vol": "impliedvol impliedvolatility implvolatility implvol iv ivol",
        "forward": "forward forwardprice fwd",
        "discount": "discount discountfactor",
        "rate": "rate rates interestrate riskfreerate riskfree domesticrate r",
        "dividend": "dividend dividends amount cashamount",
        "dividend_yield": "dividendyield divyield foreignrate q",
    }.items()
}
KNOWN = frozenset(name for names in SYNONYMS.values() for name in names)

_PERCENT = re.compile(r"%|(?<![a-z])(?:in )?(?:percent|pct)$")


def key(label: object) -> str:
    """A label without its case, blanks, punctuation or a unit, as in "Close (USD)"."""
    text = _PERCENT.sub("", unicodedata.normalize("NFKC", str(label)).casefold().strip())
    text = re.sub(r"(?<=\w)\s*[(\[](?:[a-z]{3}|[$€£¥]|(?:in )?percent)[)\]]$", "", text)
    return re.sub(r"[\W_]", "", text)


def says_percent(label: object) -> bool:
    return bool(_PERCENT.search(str(label).casefold().strip(" )]")))
