"""Tenors and deltas as surfaces write them: "1M", "25D Put", "RR25", "EURUSD25B1M"."""

import re
from functools import lru_cache
from typing import NamedTuple

CURRENCIES = "usd|eur|gbp|jpy|chf|cad|aud|nzd|cn[yh]|hkd|twd|inr|krw|sgd|sek|nok|dkk|brl|mxn|zar"
CURRENCIES += "|pln|czk|huf|ils|rub|try|xa[ug]"

_KINDS = {
    "call": "calls?|c",
    "put": "puts?|p",
    "reversal": "risk ?reversals?|rr|r",
    "butterfly": "butterfly|strangle|bfly|fly|str|st|bf|b",
}
_KIND = "|".join(f"(?P<{kind}>{names})" for kind, names in _KINDS.items())
_DELTA = r"(?:delta|dlt|[dδ])"
_SIZE = r"(?P<size>(?<![\d.])\d\d?(?![\d.]))"
_PILLARS = [
    re.compile(rf"(?<![a-z])(?:{pattern})(?![a-z])")
    for pattern in (
        rf"{_SIZE} ?{_DELTA}? ?(?:{_KIND})",
        rf"(?:{_KIND}) ?{_DELTA}? ?{_SIZE} ?{_DELTA}?",
        rf"{_DELTA} ?{_SIZE} ?(?:{_KIND})",
        rf"{_SIZE} ?(?:delta|δ)",
        rf"(?:delta|dlt) ?{_SIZE}(?:iv)?",
        r"(?P<reversal>risk ?reversal|rr)|(?P<butterfly>butterfly|fly|bf)",
        r"(?P<forward>atm ?(?:forward|fwd|f))",
        r"(?P<money>at the money|atm(?:vol|iv)?|dns|v)",
    )
]
_UNITS = {"W": "weeks?|wks?|w", "M": "months?|mos?|mths?|m", "Y": "years?|yrs?|y"}
_LONG_TENOR = re.compile(
    r"(?<![\d.])(?P<count>\d+(?:\.\d+)?) ?(?:"
    + "|".join(f"(?P<{unit}>{names})" for unit, names in _UNITS.items())
    + r")(?![a-z])"
)
_SHORT_TENOR = re.compile(r"(?<![\d.])(\d+) ?(?:days?|d)(?![a-z])|^ *(?:o ?n|overnight)(?![a-z])")
_SIDES = {"bid": "bid", "ask": "ask", "offer": "ask", "mid": "mid", "spread": "spread"}
_FILLER = r"implied|volatility|vols?|ivol|iv|curncy|bgn|last|price|px|close|rate|yield|bc|in|pct"
_USUAL_DELTA = 25
_DAYS = {"D": 1, "W": 7, "M": 365 / 12, "Y": 365}


class Tenor(NamedTuple):
    """A time to expiry, in the unit "D", "W", "M" or "Y"."""

    length: float
    unit: str

    @property
    def days(self) -> float:
        """On average."""
        return self.length * _DAYS[self.unit]

    def __str__(self) -> str:
        return f"{self.length:g}{self.unit}"


class Pillar(NamedTuple):
    """A place on a smile, or a combination of two."""

    kind: str
    """One of "call", "put", "reversal", "butterfly", "money" (ATM) and "forward" (ATMF)."""
    delta: float = 0.0
    """In percent, without its sign."""

    def __str__(self) -> str:
        at_the_money = {"money": "ATM", "forward": "ATMF"}
        combined = {"reversal": "RR", "butterfly": "BF"}
        return (
            at_the_money.get(self.kind) or f"{self.delta:g}D {combined.get(self.kind, self.kind)}"
        )


class Heading(NamedTuple):
    """What a label says of the volatilities or rates under it."""

    tenor: Tenor | None
    pillar: Pillar | None
    side: str
    """One of "bid", "ask", "mid" and "spread"."""
    names_currency: bool


@lru_cache(4096)
def heading_of(label: str) -> Heading | None:
    """None unless the label has a tenor or a delta, and nothing of unknown meaning beside it."""
    text = re.sub(r"(?:[^\w.]|_)+", " ", label[:80].casefold())
    text, currencies = re.subn(rf"(?<![a-z])(?:{CURRENCIES}){{1,2}}(?![a-uw-z])", " ", text)
    tenor = pillar = None
    if found := _LONG_TENOR.search(text):
        tenor = Tenor(float(found["count"]), next(unit for unit in _UNITS if found[unit]))
        text = text.replace(found[0], " ", 1)
    if found := next(filter(None, (pattern.search(text) for pattern in _PILLARS)), None):
        groups = found.groupdict()
        kind = next((name for name, x in groups.items() if x and name != "size"), "call")
        usual = _USUAL_DELTA if kind in _KINDS else 0
        pillar = Pillar(kind, float(groups.get("size", usual)))
        text = f"{text[: found.start()]} {text[found.end() :]}"
    if not tenor and (found := _SHORT_TENOR.search(text)):
        tenor = Tenor(float(found[1] or 1), "D")
        text = text.replace(found[0], " ", 1)
    words = [word for word in text.split() if not re.fullmatch(_FILLER, word)]
    is_bare_v = label.strip().casefold() == "v"
    if not (tenor or pillar) or is_bare_v or len(words) > 1 or not set(words) <= _SIDES.keys():
        return None
    return Heading(tenor, pillar, _SIDES[words[0]] if words else "mid", bool(currencies))


def tenor_of(word: str) -> Tenor | None:
    heading = heading_of(word)
    return heading.tenor if heading and not heading.pillar else None


def pillar_of(word: str) -> Pillar | None:
    heading = heading_of(word)
    return heading.pillar if heading and not heading.tenor else None
