"""One error for all that a table of quotes lacks, with arguments that would probably mend it."""

import re
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from zoo.data._schema import DataError, Unsettled
from zoo.data.quotes._contracts import by_delta, types_in
from zoo.data.quotes._expiries import Labels, has_expiry
from zoo.data.quotes._premiums import Measure
from zoo.data.quotes._spots import has_spot
from zoo.data.tables import KNOWN, UNNAMED, Table, dates_in, instants

_CALLED = {
    "date": "no dates",
    "expiry": "no 'expiry'",
    "strike": "no 'strike'",
    "type": "no 'type'",
    "price": "no option prices",
    "spot": "no 'spot'",
}
_ADVICE = {
    "date": "Give the quotes' date with supply={'date': 'YYYY-MM-DD'}.",
    "expiry": "Give dates of expiry, calendar 'days' or a 'tenor' such as 3M, or one date for all "
    "with supply={'expiry': 'YYYY-MM-DD'}.",
    "strike": "Name the strikes with columns={'strike': ...}, or give volatilities by 'delta'.",
    "type": "Give one type for all with supply={'type': 'call'}. If calls and puts stand side "
    "by side, name each with columns={'call_bid': ..., 'put_bid': ...} and so on.",
    "price": "Name the options' prices with columns={'price': ...}, or their volatilities, which "
    "need no strike or type, with columns={'implied_vol': ...}.",
    "spot": "For the underlying, pass prices.",
}
_HINTS = {
    "expiry": "exp|mat|verfall|fällig|venc|scad|éch|ech|到期",
    "strike": "stri|strk|exerc|basis|ejerc|eserc|行权|履約|moneyness",
    "bid": "bid|geld|buy|achat|compra",
    "ask": "ask|offer|brief|sell|vente|vend|venta",
    "last": "mid|mark|settl|clos|cls|last|schluss",
    "price": "prem|pri[cx]|prc|preis|prec|prez|px|kurs|^calls?$|^puts?$",
    "implied_vol": "impl?.*vol|^iv|iv$|volat|sigma|^vol$",
    "spot": "spot|und|stock|stk|index|subyac|sottost",
}
_SAMPLE, _MOST_MONTHS = 5000, 24


def require_columns(
    table: Table, labels: Labels | None, measure: Measure, has_prices: bool
) -> None:
    """Refuse a table that lacks any, and name all that it lacks."""
    has_strike = labels or table.find("strike") is not None
    is_placed = has_strike or (by_delta(table) is not None and "implied_vol" in measure)
    found = {
        "date": table.find_date() is not None,
        "expiry": (labels and labels.expiry is not None) or has_expiry(table),
        "strike": is_placed,
        "type": labels or table.candidates("type") or "implied_vol" in measure,
        "price": measure,
        "spot": has_prices or has_spot(table),
    }
    if not (missing := [role for role, is_there in found.items() if not is_there]):
        return
    # Among unknown names, a first column of dates may as well hold the expiries.
    if "expiry" in missing and "date" not in missing and table.find("date") is None:
        missing.insert(0, "date")
    guesses = _Guesses(table, missing).columns
    # A volatility needs no type, and without a strike it is at the forward.
    if "implied_vol" in measure or "implied_vol" in guesses:
        optional = {"type"} if "moneyness" in table.keys else {"type", "strike"}
        missing = [role for role in missing if role not in optional or role in guesses]
    if missing and (missing != ["spot"] or guesses):
        raise _error(table, missing, guesses)


def _error(table: Table, missing: list[str], guesses: dict[str, int]) -> DataError:
    *firsts, last = (_CALLED[role] for role in missing)
    lacks = f"{', '.join(firsts)} and {last}" if firsts else last
    stands_for = dict.fromkeys(["bid", "ask", "implied_vol"], "price")
    stands_for |= dict.fromkeys(["days", "maturity"], "expiry")
    left = [x for x in missing if x not in {stands_for.get(role, role) for role in guesses}]
    supply = {}
    if "date" in left and len(dates_in(table.name.rpartition("/")[2])) == 1:
        supply["date"] = "filename"
    side = table.keys[guesses["price"]].removesuffix("s") if "price" in guesses else ""
    if "type" in left and side in ("call", "put"):
        supply["type"] = side
    sentences = [f"Found {lacks} in {table.name}. Its columns are {table.listing()}."]
    sentences += [_ADVICE[role] for role in left if role not in supply]
    if not (guesses or supply):
        return DataError(" ".join(sentences))
    sentences.append("These seem to fit. If they are right, pass")
    columns = {role: table.label(column) for role, column in guesses.items()}
    return Unsettled(" ".join(sentences), columns=columns, supply=supply)


class _Guesses:
    """The likeliest of the unknown columns for each missing role, by its name and its content."""

    def __init__(self, table: Table, missing: list[str]) -> None:
        step = slice(None, None, 1 + len(table.cells) // _SAMPLE)
        # Nothing that a guess assumes is worth a note.
        self._table = replace(table, cells=table.cells.iloc[step], ledger=deepcopy(table.ledger))
        self.columns: dict[str, int] = {}
        self._guess_dates([role for role in ("date", "expiry") if role in missing])
        if "type" in missing:
            self._take("type", [x for x in self._free() if self._holds_types(x)])
        self._numbers = {x: y for x in self._free() if (y := self._positive(x)) is not None}
        if "strike" in missing:
            self._guess_strike()
        if "spot" in missing:
            self._guess_spot()
        if "price" in missing:
            self._guess_price()

    def _free(self) -> list[int]:
        table = self._table
        unknown = (i for i, name in enumerate(table.keys) if name not in KNOWN)
        return [i for i in unknown if not table.is_taken(i) and i not in self.columns.values()]

    def _take(self, role: str, columns: list[int]) -> bool:
        if columns:
            self.columns[role] = columns[0]
        return bool(columns)

    def _hinted(self, role: str, columns: list[int]) -> list[int]:
        return [x for x in columns if re.search(_HINTS[role], self._table.keys[x])]

    def _numeric(self) -> list[int]:
        return [x for x in self._free() if x in self._numbers]

    def _holds_types(self, column: int) -> bool:
        kinds = types_in(self._table, column)
        return kinds is not None and bool(pd.notna(kinds).mean() > 0.5)

    def _holds_dates(self, column: int) -> bool:
        is_unix = instants(self._table.words(column)[1]).notna().mean() > 0.9
        return bool(is_unix or self._table.has_dates(column))

    def _positive(self, column: int) -> pd.Series | None:
        try:
            has_numbers = self._table.has_numbers(column) and not self._table.has_dates(column)
            values = pd.Series(self._table.numbers(column) if has_numbers else [np.nan])
        except DataError:
            return None
        is_counter = re.fullmatch(UNNAMED, self._table.keys[column]) and values.min() <= 1
        return values.where(values > 0) if (values > 0).mean() > 0.5 and not is_counter else None

    def _guess_dates(self, roles: list[str]) -> None:
        table = self._table
        dated = [x for x in self._free() if self._holds_dates(x) and "last" not in table.keys[x]]
        expiries = self._hinted("expiry", dated)
        if roles == ["expiry"] or (len(dated) > 1 and not expiries):
            expiries = expiries or sorted(dated, key=self._usual_date, reverse=True)
        if "expiry" in roles and not self._take("expiry", expiries):
            self._guess_span()
        if "date" in roles:
            others = [x for x in dated if x not in expiries[:1] or "expiry" not in roles]
            self._take("date", sorted(others, key=self._usual_date))

    def _usual_date(self, column: int) -> pd.Timestamp:
        for dayfirst in (None, False):
            table = replace(self._table, options=replace(self._table.options, dayfirst=dayfirst))
            with suppress(DataError):
                return pd.Series(table.dates(column)[0]).median()
        return pd.Timestamp.min

    def _guess_span(self) -> None:
        """A time to expiry, in days or years. Small whole numbers could be months."""
        for column, name in enumerate(self._table.keys):
            is_hinted = re.search(r"days|^t$|tau|tt[me]|yte|years|matur|tenor|term", name)
            if is_hinted and (values := self._positive(column)) is not None:
                if values.max() > _MOST_MONTHS or "days" in name:
                    self.columns["days"] = column
                elif (values % 1 > 0).any():
                    self.columns["maturity"] = column
                return

    def _within_dates(self, column: int) -> float:
        """How widely a column's logs range on a usual date."""
        date = self.columns.get("date", self._table.find_date())
        groups = np.zeros(len(self._table.cells)) if date is None else self._table.words(date)[0]
        return float(np.log(self._numbers[column]).groupby(groups).std().median())

    def _guess_strike(self) -> None:
        """Strikes repeat, and differ within a date by less than prices or volumes do."""
        columns = self._numeric()
        if not self._take("strike", self._hinted("strike", columns)):
            repeating = [x for x in columns if self._numbers[x].dropna().duplicated().mean() > 0.3]
            spread = {x: self._within_dates(x) for x in repeating}
            fitting = [x for x in repeating if 0.002 < spread[x] < 0.7]
            self._take("strike", sorted(fitting, key=spread.__getitem__))

    def _strikes(self) -> pd.Series | None:
        column = self.columns.get("strike", self._table.find("strike"))
        return None if column is None else self._positive(column)

    def _guess_spot(self) -> None:
        if (strikes := self._strikes()) is None:
            return
        near = [x for x in self._numeric() if 0.5 < (self._numbers[x] / strikes).median() < 2]
        self._take("spot", self._hinted("spot", near) or [x for x in near if self._is_level(x)])

    def _is_level(self, column: int) -> bool:
        return self._within_dates(column) < 0.002

    def _guess_price(self) -> None:
        columns = [x for x in self._numeric() if not self._hinted("spot", [x])]
        pairs = [(x, y) for x in self._hinted("bid", columns) for y in self._hinted("ask", columns)]
        varied = [x for x in columns if self._within_dates(x) > 0.1]
        vols = self._hinted("implied_vol", columns)
        prices = self._hinted("last", columns) + self._hinted("price", columns)
        prices = [x for x in prices if x not in vols]
        # Beside a named price, two others are as likely to be its low and its high.
        for bid, ask in [*pairs, *combinations([] if prices else varied, 2)]:
            ratio = (self._numbers[bid] / self._numbers[ask]).dropna()
            if (ratio <= 1).mean() > 0.95 and 0.7 < ratio.median() < 1:
                self.columns |= {"bid": bid, "ask": ask}
                return
        if not (self._take("price", prices) or self._take("implied_vol", vols)):
            # Counts are whole numbers.
            self._take("price", [x for x in varied if (self._numbers[x] % 1 > 0).any()])
